//! Why a sender refuses a setting or an object, or drops one.

use std::io;

use mbcast_fec::{Code, EncodeError, OtiError};

/// Why a [`SenderConfig`](crate::SenderConfig) was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The profile excludes the code.
    #[error(
        "{0} is outside the 3GPP download profile; choose the extended profile for receivers known to have it"
    )]
    CodeOutsideProfile(Code),
    /// A number does not fit its field or its purpose.
    #[error("{setting} must be from {min} to {max}, not {value}")]
    OutOfRange {
        /// The setting at fault.
        setting: &'static str,
        /// Its value.
        value: u64,
        /// The least allowed.
        min: u64,
        /// The most allowed.
        max: u64,
    },
    /// RFC 5053 §4.2 and RFC 6330 §4.3 recommend an alignment of 4, which the sender uses.
    #[error("symbol size {0} is not a multiple of 4, as Raptor and RaptorQ need")]
    UnalignedSymbol(u16),
    /// The code cannot work with the symbol or block size.
    #[error(transparent)]
    Fec(#[from] OtiError),
}

/// Why an object was not queued.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AdmitError {
    /// Too many objects are waiting.
    #[error("the queue is full")]
    QueueFull,
    /// The session was closed.
    #[error("the session is closed")]
    Closed,
    /// The named field cannot go into an FDT.
    #[error("{0} is empty, over 2048 bytes long, or holds a control character")]
    Text(&'static str),
    /// An object must be sent at least once.
    #[error("the number of rounds is 0")]
    NoRounds,
    /// The TOI asked for is 0, or that of a queued object.
    #[error("TOI {0} is not free")]
    ToiInUse(u16),
    /// Every TOI may still be described by an FDT Instance that has not expired.
    #[error("no TOI is free until an earlier FDT expires")]
    ToisExhausted,
    /// The code cannot carry an object of this size.
    #[error(transparent)]
    Fec(#[from] OtiError),
}

/// Why an object could not be sent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// Its source failed, or is shorter than it was.
    #[error("cannot read the file: {0}")]
    Read(#[from] io::Error),
    /// The encoder refused a block.
    #[error("cannot encode the file: {0}")]
    Encode(#[from] EncodeError),
}
