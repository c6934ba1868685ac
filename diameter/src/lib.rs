//! The Diameter base protocol (RFC 6733), for any one application.
//!
//! - [`Message`] and [`Avps`] are the wire format. An application declares its AVPs with
//!   [`attributes!`], and reading one that is missing, repeated or malformed gives the
//!   [`Violation`] to answer with.
//! - [`Peer`] is one connection's state machine. It has no socket and no clock.
//! - [`Endpoint`] runs peers over TCP or TLS: it listens, dials and dials again.

pub mod base;
mod codec;
mod endpoint;
mod node;
mod peer;
mod timers;

pub use codec::{
    Attribute, Avp, Avps, Definition, Dictionary, FramingError, Group, Header, Message, Refusal,
    ResultCode, Value, Violation,
};
pub use endpoint::{Connection, Endpoint, Incoming, LinkState, Target};
pub use node::{Application, Identity, Node};
pub use peer::{Capabilities, CloseReason, Peer, PeerEvent, RequestError, RequestId};
pub use timers::Timers;
