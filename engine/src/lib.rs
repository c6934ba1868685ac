//! The data plane of mbcast: one pinned thread a core, on io_uring or on plain sockets.
//!
//! A [`Bearer`] is a paced way out for packets. It is fed by [`Relay`]s, which forward MSRP among
//! [`Leg`]s, by [`Ingress`]es, which take MB2-U, by [`FileSession`]s, by
//! [`IpRelay`]s, and by its handle.
//!
//! ```
//! use std::net::UdpSocket;
//! use mbcast_engine::{BearerConfig, Config, Destination, Engine, Flow, Priority};
//!
//! let receiver = UdpSocket::bind("127.0.0.1:0")?;
//! let engine = Engine::start(Config::unpinned())?;
//! let tunnel = Destination::Tunnel(vec![receiver.local_addr()?]);
//! let bearer = engine.bearer(BearerConfig::new(tunnel).rate(1_000_000))?;
//! let flow = Flow::new("192.0.2.1:4000".parse()?, "232.1.1.1:4000".parse()?)?;
//! bearer.try_send(&flow, Priority::Emergency, b"evacuate")?;
//!
//! let mut packet = [0; 1500];
//! let len = receiver.recv(&mut packet)?;
//! assert_eq!(&packet[28..len], b"evacuate");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Calls that carry data are `async`, because they wait for room. Their futures need no runtime;
//! [`block_on`] runs one on the calling thread.

mod block;
mod blocking;
mod config;
mod counters;
mod engine;
mod error;
mod file_thread;
mod gate;
mod handle;
mod mailbox;
mod message;
mod path;
mod priority;
// Some of it is public as `driver`.
#[cfg_attr(not(feature = "unstable-driver"), allow(unreachable_pub))]
mod shard;
mod srtp;
mod status;
mod sys;
mod window;

pub use blocking::block_on;
pub use config::{BackendChoice, Config};
pub use engine::{Engine, EngineBuilder};
pub use error::Error;
pub use handle::{
    Attachment, Bearer, BearerConfig, BearerStats, Collect, Direction, Endpoint, EndpointConfig,
    EndpointId, EndpointStats, FileEvent, FileSession, Ingress, IngressConfig, IngressStats,
    IpEvent, IpRelay, IpRelayConfig, Leg, LegConfig, LegStats, Oversize, Relay, RelayConfig,
    Subchannel,
};
pub use mbcast_mb2::UdpFlow as Flow;
pub use message::{Chunk, CloseReason, End, Event, EventKind, LegId, Receipt};
pub use path::Destination;
pub use priority::Priority;
pub use srtp::{Srtp, SrtpKey};
pub use status::{Backend, LatencyBucket, Status};

/// A shard's side of its back end, for the tests and benchmarks that drive it themselves. It is no
/// part of the stable API.
#[cfg(feature = "unstable-driver")]
#[doc(hidden)]
pub mod driver {
    pub use crate::shard::{Batch, Input, Interest, Request, Shard, Token, Transmit};
}
