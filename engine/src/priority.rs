//! The order in which traffic gets a bearer.

/// The order in which traffic is sent. A lower class waits while a higher one has anything to
/// send; sources of the same class take turns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Priority {
    /// Goes before everything else.
    Emergency,
    /// Goes before ordinary traffic.
    ImminentPeril,
    /// Short data and bearer control.
    #[default]
    Normal,
    /// Takes what the others leave.
    File,
}

impl Priority {
    pub(crate) const COUNT: usize = 4;

    pub(crate) const fn index(self) -> usize {
        self as usize
    }
}
