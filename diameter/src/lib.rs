//! The Diameter base protocol (RFC 6733), for any one application.
//!
//! - [`Message`] and [`Avps`] are the wire format. An application declares its AVPs with
//!   [`attributes!`], and reading one that is missing, repeated or malformed gives the
//!   [`Violation`] to answer with.
//! - [`Peer`] is one connection's state machine. It has no socket and no clock.
//! - [`Endpoint`] runs peers over TCP or TLS: it listens, dials and dials again.
//!
//! ```
//! use mbcast_diameter::{Avps, Message, base};
//!
//! let avps = Avps::new().with(base::SESSION_ID, &"gcs.example;1;2".to_owned());
//! let frame = Message::request(16_777_335, 8_388_662, avps).encode()?;
//! let (message, violation) = Message::decode(frame)?;
//! assert_eq!(violation, None);
//! assert_eq!(message.avps.required(base::SESSION_ID), Ok("gcs.example;1;2".to_owned()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod base;
mod check;
mod codec;
mod endpoint;
mod node;
mod peer;
mod timers;

pub use check::{ConfigCheck, ConfigError};
pub use codec::{
    Attribute, Avp, Avps, Definition, Dictionary, FramingError, Group, Header, Message, Refusal,
    ResultCode, Value, Violation,
};
pub use endpoint::{Connection, Endpoint, Incoming, LinkState, Target, TargetError};
pub use node::{Application, Identity, Node};
pub use peer::{Capabilities, CloseReason, Peer, PeerEvent, RequestError, RequestId};
pub use timers::Timers;
