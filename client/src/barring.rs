use crate::Origin;

/// Whose requests for IP connectivity a client refuses (TS 23.282 5.11).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Barring {
    /// Everyone's.
    #[default]
    All,
    /// Those from these MCData IDs, functional aliases or groups. An empty list bars nobody.
    Origins(Vec<String>),
}

impl Barring {
    pub(crate) fn bars(&self, origin: &Origin) -> bool {
        let Self::Origins(barred) = self else {
            return true;
        };
        let mut names = [
            Some(&origin.sender),
            origin.alias.as_ref(),
            origin.group.as_ref(),
        ]
        .into_iter()
        .flatten();
        names.any(|name| {
            barred
                .iter()
                .any(|barred| barred.eq_ignore_ascii_case(name))
        })
    }
}
