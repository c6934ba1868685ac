//! What a token admits its holder to.

/// A right that a token carries in its `scope` claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// The MCData service, as the user that the token names (TS 33.180 annex B).
    User,
    /// xMB, as the content provider that the token names.
    Xmb,
    /// Reading the admin API.
    Viewer,
    /// Reading the admin API and acting on traffic, but not changing users or groups.
    Operator,
    /// All of the admin API.
    Admin,
}

impl Scope {
    /// The word in the `scope` claim.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::User => "3gpp:mc:data_service",
            Self::Xmb => "mbcast:xmb",
            Self::Viewer => "mbcast:viewer",
            Self::Operator => "mbcast:operator",
            Self::Admin => "mbcast:admin",
        }
    }

    /// Whether a space-separated `scope` claim grants this right. An admin role includes those below it.
    pub(crate) fn is_granted_by(self, claim: &str) -> bool {
        let enough: &[Self] = match self {
            Self::Viewer => &[Self::Viewer, Self::Operator, Self::Admin],
            Self::Operator => &[Self::Operator, Self::Admin],
            _ => &[self],
        };
        (claim.split(' ')).any(|word| enough.iter().any(|scope| scope.as_str() == word))
    }
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.as_str())
    }
}
