//! The identities of users, groups and functional aliases.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A group ID has to fit the one-octet length of its MCDM field (TS 24.582 11.2.3).
const MAX_BYTES: usize = 255;

/// A URI in the form that is compared: no parameters, scheme and host in lower case (RFC 3261 19.1.4).
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Id(Arc<str>);

impl Id {
    /// Returns `None` for text that is not a URI, or that could break out of a header.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once(':')?;
        let (user, host) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        let host = host.split([';', '?']).next()?;
        let unfit = |c: char| c.is_whitespace() || c.is_control() || "<>\"\\".contains(c);
        if scheme.is_empty()
            || !scheme.bytes().all(|b| b.is_ascii_alphabetic())
            || host.is_empty()
            || user == "@"
            || user.contains(unfit)
            || host.contains(unfit)
        {
            return None;
        }
        let mut id = format!("{scheme}:{user}{host}");
        id[..scheme.len()].make_ascii_lowercase();
        id[scheme.len() + 1 + user.len()..].make_ascii_lowercase();
        (id.len() <= MAX_BYTES).then(|| Self(id.into()))
    }

    /// Takes text that came from an `Id`, such as a stored one.
    pub(crate) fn trusted(text: &str) -> Self {
        Self(text.into())
    }

    /// The user part of a SIP URI.
    pub(crate) fn user_part(&self) -> Option<&str> {
        Some(self.split_once(':')?.1.split_once('@')?.0)
    }

    /// The host of a SIP URI.
    pub(crate) fn host(&self) -> &str {
        let rest = self.split_once(':').map_or(&**self, |(_, rest)| rest);
        rest.split_once('@').map_or(rest, |(_, host)| host)
    }
}

impl Deref for Id {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl AsRef<str> for Id {
    fn as_ref(&self) -> &str {
        self
    }
}

impl Borrow<str> for Id {
    fn borrow(&self) -> &str {
        self
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_user_part_keeps_its_case() {
        let id = Id::parse(" SIP:Unit7@Fire.Example;transport=tcp ").unwrap();
        assert_eq!(&*id, "sip:Unit7@fire.example");
        assert_eq!((id.user_part(), id.host()), (Some("Unit7"), "fire.example"));
        assert_eq!(&*Id::parse("tel:+15550100").unwrap(), "tel:+15550100");
    }

    #[test]
    fn text_that_is_no_uri_is_refused() {
        let long = format!("sip:{}@x", "a".repeat(MAX_BYTES));
        for text in [
            "",
            "a@x",
            "sip:",
            "sip:a@",
            "sip:@x",
            "sip:a\r\nb@x",
            "sip:a>@x",
            &long,
        ] {
            assert_eq!(Id::parse(text), None, "{text:?}");
        }
    }
}
