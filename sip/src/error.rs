use std::io;
use std::sync::Arc;

use crate::Response;

/// Why a request got no answer, or no dialog was made.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No final response came in time.
    #[error("no response in time")]
    Timeout,
    /// The connection or the endpoint is closed.
    #[error("the connection is closed")]
    Closed,
    /// The peer could not be reached.
    #[error("{0}")]
    Connect(Arc<io::Error>),
    /// One of the endpoint's [`Limits`](crate::Limits) is reached.
    #[error("too much is waiting to be sent or answered")]
    Overloaded,
    /// The request fits no datagram and the peer takes no TCP, or it is past the next hop's limits.
    #[error("the request is too large to send")]
    TooLarge,
    /// The dialog is over, or the INVITE was cancelled.
    #[error("the dialog has ended")]
    DialogEnded,
    /// The request or response is not of a kind that starts a dialog.
    #[error("only a 2xx to an initial INVITE or SUBSCRIBE starts a dialog")]
    NotADialog,
    /// An INVITE or SUBSCRIBE got this final response.
    #[error("refused with {} {}", .0.status(), .0.warning().as_deref().unwrap_or(.0.reason()))]
    Rejected(Box<Response>),
}

impl Error {
    /// The status that stands for this failure (RFC 3261 §8.1.3.1).
    pub fn status(&self) -> u16 {
        match self {
            Self::Timeout => 408,
            Self::Closed | Self::Connect(_) | Self::Overloaded => 503,
            Self::TooLarge => 513,
            Self::DialogEnded => 481,
            Self::NotADialog => 500,
            Self::Rejected(response) => response.status(),
        }
    }

    pub(crate) fn connect(error: io::Error) -> Self {
        Self::Connect(Arc::new(error))
    }
}
