/// Why a body, message or packet was not understood or could not be built.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The data ends inside the named field.
    #[error("the data ends inside {0}")]
    Truncated(&'static str),
    /// A required field is absent.
    #[error("{0} is missing")]
    Missing(&'static str),
    /// A field cannot be read.
    #[error("{0} is malformed")]
    Malformed(&'static str),
    /// A field holds a value that the specification reserves.
    #[error("{field} has the reserved value {value}")]
    #[non_exhaustive]
    Reserved {
        /// The field.
        field: &'static str,
        /// Its value.
        value: u8,
    },
    /// Something is larger or more numerous than its limit.
    #[error("{what} exceeds the limit of {limit}")]
    #[non_exhaustive]
    Limit {
        /// What was measured.
        what: &'static str,
        /// The most that is allowed.
        limit: usize,
    },
    /// An XML or SDP document breaks its grammar.
    #[error("bad {format}: {detail}")]
    #[non_exhaustive]
    Syntax {
        /// The grammar.
        format: &'static str,
        /// The fault and its position.
        detail: String,
    },
    /// The named XML element holds XML Encryption data.
    #[error("{0} is encrypted")]
    Encrypted(&'static str),
}
