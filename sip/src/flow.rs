use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use crate::Headers;
use crate::transport::Connection;

/// What carries SIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Transport {
    /// Datagrams, with retransmission.
    Udp,
    /// A connection in clear.
    Tcp,
    /// A connection with TLS.
    Tls,
}

impl Transport {
    /// The name in a `Via`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }
}

/// Names a connection. An endpoint never uses one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(crate) u64);

/// A way to a peer. Cheap to clone.
///
/// Flows are equal when they use the same connection or, having none, the same transport and address.
#[derive(Clone, Debug)]
pub struct Flow {
    pub(crate) transport: Transport,
    /// Where to send or dial.
    pub(crate) remote: SocketAddr,
    /// The connection to use while it is open.
    pub(crate) open: Option<OpenConnection>,
    pub(crate) server_name: Option<Arc<str>>,
    pub(crate) path: Option<Arc<Path>>,
    pub(crate) beyond: Option<Arc<Beyond>>,
}

/// The peer that a back-to-back user agent at the next hop stands for.
#[derive(Debug)]
pub(crate) struct Beyond {
    pub(crate) transport: Transport,
    pub(crate) remote: SocketAddr,
    /// What tells that agent whom a request is for.
    pub(crate) headers: Headers,
}

#[derive(Clone, Debug)]
pub(crate) struct OpenConnection {
    pub(crate) id: ConnectionId,
    pub(crate) connection: Weak<Connection>,
    /// This end's address, for `Via` and `Contact`.
    pub(crate) local: SocketAddr,
    /// Whether the flow ends with the connection, rather than dialling again.
    pub(crate) tied: bool,
}

/// How a registration said that its contact is reached (RFC 3327 §5.4).
#[derive(Debug)]
pub(crate) struct Path {
    pub(crate) contact: String,
    pub(crate) routes: Vec<String>,
}

impl Flow {
    pub(crate) fn new(transport: Transport, remote: SocketAddr) -> Self {
        Self {
            transport,
            remote,
            open: None,
            server_name: None,
            path: None,
            beyond: None,
        }
    }

    /// Datagrams from the endpoint's UDP socket. A request over 1300 bytes tries TCP first.
    pub fn udp(remote: SocketAddr) -> Self {
        Self::new(Transport::Udp, remote)
    }

    /// A shared connection, dialled whenever there is none.
    pub fn tcp(remote: SocketAddr) -> Self {
        Self::new(Transport::Tcp, remote)
    }

    /// As [`tcp`](Self::tcp), to a peer whose certificate is for `server_name`.
    pub fn tls(remote: SocketAddr, server_name: &str) -> Self {
        Self {
            server_name: Some(server_name.into()),
            ..Self::new(Transport::Tls, remote)
        }
    }

    /// A way through the back-to-back user agent at the end of this flow, which reaches the real
    /// peer at `remote` by `transport`. Each request outside a dialog gets `headers`.
    ///
    /// The agent is taken to have this endpoint's limits. A request past them fails with
    /// [`Error::TooLarge`](crate::Error::TooLarge), as it would cost the connection that others share.
    #[must_use]
    pub fn onward_to(&self, transport: Transport, remote: SocketAddr, headers: Headers) -> Self {
        let beyond = Beyond {
            transport,
            remote,
            headers,
        };
        Self {
            beyond: Some(Arc::new(beyond)),
            ..self.clone()
        }
    }

    /// The transport, or after [`onward_to`](Self::onward_to) the real peer's.
    pub fn transport(&self) -> Transport {
        (self.beyond.as_ref()).map_or(self.transport, |beyond| beyond.transport)
    }

    /// The next hop, or after [`onward_to`](Self::onward_to) the real peer.
    pub fn remote(&self) -> SocketAddr {
        (self.beyond.as_ref()).map_or(self.remote, |beyond| beyond.remote)
    }

    /// The connection that this flow lives and dies with. There is none over UDP or through a proxy.
    pub fn connection(&self) -> Option<ConnectionId> {
        self.open
            .as_ref()
            .filter(|open| open.tied)
            .map(|open| open.id)
    }

    /// Text from which [`from_stored`](Self::from_stored) remakes the flow after a restart, unless
    /// it has a [`connection`](Self::connection) or leads [onward](Self::onward_to).
    pub fn to_stored(&self) -> Option<String> {
        if self.connection().is_some() || self.beyond.is_some() {
            return None;
        }
        let name = self.server_name.as_deref().unwrap_or_default();
        let mut lines = vec![format!(
            "{} {} {name}",
            self.transport.as_str(),
            self.remote
        )];
        if let Some(path) = &self.path {
            lines.push(path.contact.clone());
            lines.extend_from_slice(&path.routes);
        }
        Some(lines.join("\n"))
    }

    /// Reads what [`to_stored`](Self::to_stored) wrote.
    pub fn from_stored(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        let mut words = lines.next()?.split_whitespace();
        let name = words.next()?;
        let transport = [Transport::Udp, Transport::Tcp, Transport::Tls]
            .into_iter()
            .find(|t| t.as_str() == name)?;
        let mut flow = Self::new(transport, words.next()?.parse().ok()?);
        flow.server_name = words.next().map(Arc::from);
        flow.path = lines.next().map(|contact| {
            Arc::new(Path {
                contact: contact.into(),
                routes: lines.map(String::from).collect(),
            })
        });
        Some(flow)
    }

    fn identity(&self) -> (Transport, [SocketAddr; 2], Option<ConnectionId>) {
        let hops = [self.remote, self.remote()];
        (self.transport(), hops, self.connection())
    }
}

impl PartialEq for Flow {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Flow {}

impl Hash for Flow {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
