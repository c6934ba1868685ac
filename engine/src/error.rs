//! Why a call on the engine failed.

use std::io;

/// Why a call on the engine failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting or argument cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The operating system refused something.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Os {
        /// What was tried.
        action: String,
        /// What the system said.
        cause: io::Error,
    },
    /// io_uring was demanded and is not to be had.
    #[error("{0}; choose the back end `auto` or `sockets` to run without io_uring")]
    UringUnavailable(String),
    /// The payload does not fit the bearer's MTU.
    #[error("a payload of {size} bytes does not fit the {room} bytes left in a packet")]
    #[non_exhaustive]
    TooLarge {
        /// The length given.
        size: usize,
        /// The longest that fits.
        room: usize,
    },
    /// The file session does not take the file.
    #[error(transparent)]
    Admit(#[from] mbcast_flute::AdmitError),
    /// A packet cannot be protected, or is forged, damaged or replayed.
    #[error("SRTP: {0}")]
    Srtp(String),
    /// The queue has no room just now.
    #[error("the queue is full")]
    Full,
    /// The bearer, leg or engine has been closed.
    #[error("closed")]
    Closed,
}

impl Error {
    pub(crate) fn os<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        |cause| Self::Os {
            action: action.into(),
            cause: cause.into(),
        }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(message.into())
    }
}
