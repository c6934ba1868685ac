//! What a peer tells its driver.

use super::Capabilities;
use crate::{FramingError, Message, Refusal, Violation};

/// Names a request until its answer comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId(pub(super) u32);

/// Something that happened on a connection.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PeerEvent {
    /// The capabilities exchange succeeded, and requests may be sent.
    Opened(Capabilities),
    /// A request of the node's application, to be answered.
    Request(Message),
    /// The end of a request. Each one that was sent gets exactly one.
    Answer(RequestId, Result<Message, RequestError>),
    /// A request was answered with an error here and does not reach the application.
    Rejected(Violation),
    /// An answer matched no request, perhaps because it came too late.
    StrayAnswer,
    /// The last event. Send what is still to be transmitted, then close the socket.
    Closed(CloseReason),
}

/// Why a request got no usable answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// There is no open connection, so it was not sent.
    #[error("not connected")]
    NotConnected,
    /// Too many requests await their answers, so it was not sent.
    #[error("too many requests are outstanding")]
    Busy,
    /// It cannot be encoded, so it was not sent.
    #[error(transparent)]
    Framing(#[from] FramingError),
    /// It may or may not have been carried out.
    #[error("no answer in time")]
    Timeout,
    /// It may or may not have been carried out.
    #[error("the connection closed before the answer came")]
    Closed,
    /// The answer cannot be read.
    #[error("malformed answer: {0}")]
    Malformed(#[from] Violation),
    /// The answer reports a failure. [`Connection::request`](crate::Connection::request) leaves
    /// it to the application to find that out, with [`Message::outcome`].
    #[error("refused with {0}")]
    Refused(#[from] Refusal),
}

/// Why a connection ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CloseReason {
    /// This end asked to disconnect and the other agreed.
    #[error("disconnected")]
    Disconnected,
    /// The other end asked to disconnect, with this Disconnect-Cause.
    #[error("the peer disconnected with cause {0}")]
    PeerDisconnected(u32),
    /// The socket closed or failed.
    #[error("{0}")]
    Transport(String),
    /// The watchdog, the capabilities exchange or the disconnection got no answer.
    #[error("the peer does not answer")]
    Silent,
    /// The byte stream is not Diameter.
    #[error(transparent)]
    Framing(FramingError),
    /// This end does not accept the other's capabilities or identity.
    #[error("peer not accepted: {0}")]
    NotAccepted(Violation),
    /// The other end does not accept this one.
    #[error("the peer refused the connection with {0}")]
    Refused(Refusal),
}

impl CloseReason {
    pub(crate) const fn label(&self) -> &'static str {
        match self {
            Self::Disconnected => "disconnected",
            Self::PeerDisconnected(_) => "peer_disconnected",
            Self::Transport(_) => "transport",
            Self::Silent => "silent",
            Self::Framing(_) => "framing",
            Self::NotAccepted(_) => "not_accepted",
            Self::Refused(_) => "refused",
        }
    }
}
