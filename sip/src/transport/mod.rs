//! Moves messages over UDP, TCP and TLS (RFC 3261 §18).

mod connection;
mod driver;
mod local;
mod pool;
mod udp;

pub(crate) use connection::{Budget, Connection};
pub(crate) use local::LocalAddresses;
pub(crate) use pool::{Connections, accept, connect};
pub(crate) use udp::Udp;

use std::net::SocketAddr;
use std::sync::Arc;

use crate::{ConnectionId, Error, Transport};

/// The socket and address that a message goes by.
#[derive(Clone, Debug)]
pub(crate) enum Link {
    Datagram(Arc<Udp>, SocketAddr),
    Stream(Arc<Connection>),
}

impl Link {
    pub(crate) fn transport(&self) -> Transport {
        match self {
            Self::Datagram(..) => Transport::Udp,
            Self::Stream(connection) => connection.transport,
        }
    }

    pub(crate) fn connection_id(&self) -> Option<ConnectionId> {
        match self {
            Self::Datagram(..) => None,
            Self::Stream(connection) => Some(connection.id),
        }
    }

    /// Sends a response, an ACK or a repeat: something that no queue limit refuses.
    pub(crate) fn send(&self, bytes: &[u8]) -> Result<(), Error> {
        match self {
            Self::Datagram(udp, to) => udp.send(bytes, *to),
            Self::Stream(connection) => connection.send(bytes),
        }
    }
}

/// Where a message came from.
#[derive(Debug)]
pub(crate) struct Origin {
    /// Leads to `source`.
    pub(crate) link: Link,
    pub(crate) source: SocketAddr,
    /// The address to name in `Via` and `Contact` on a connection.
    pub(crate) local: SocketAddr,
    /// The names in the peer's verified certificate.
    pub(crate) names: Arc<[String]>,
    /// The other end of a connection.
    pub(crate) peer: Option<mbcast_net::Peer>,
}
