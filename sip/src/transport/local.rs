use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use parking_lot::Mutex;

use crate::{Flow, Transport};

/// The port to name when nothing listens: "discard", as in RFC 4145 §4.
const NO_PORT: u16 = 9;
/// The cache of source addresses is emptied at this size.
const MAX_ROUTES: usize = 65_536;

/// The addresses that an endpoint names in `Via` and `Contact`.
#[derive(Debug)]
pub(crate) struct LocalAddresses {
    /// Of both UDP and TCP.
    clear: Option<SocketAddr>,
    tls: Option<SocketAddr>,
    routes: Mutex<HashMap<IpAddr, IpAddr>>,
}

impl LocalAddresses {
    pub(crate) fn new(clear: Option<SocketAddr>, tls: Option<SocketAddr>) -> Self {
        Self {
            clear,
            tls,
            routes: Mutex::default(),
        }
    }

    pub(crate) fn listener(&self, transport: Transport) -> Option<SocketAddr> {
        match transport {
            Transport::Udp | Transport::Tcp => self.clear,
            Transport::Tls => self.tls,
        }
    }

    /// This end's address as the peer of `flow` can reach it.
    pub(crate) fn of(&self, flow: &Flow) -> SocketAddr {
        match (&flow.open, self.listener(flow.transport)) {
            (Some(open), _) => open.local,
            (None, Some(listener)) if !listener.ip().is_unspecified() => listener,
            (None, listener) => SocketAddr::new(
                self.source_for(flow.remote),
                listener.map_or(NO_PORT, |addr| addr.port()),
            ),
        }
    }

    /// Asks the routing table, once for each host.
    fn source_for(&self, remote: SocketAddr) -> IpAddr {
        let mut routes = self.routes.lock();
        if routes.len() >= MAX_ROUTES {
            routes.clear();
        }
        if let Some(known) = routes.get(&remote.ip()) {
            return *known;
        }
        match mbcast_net::source_address(remote) {
            Ok(local) => *routes.entry(remote.ip()).or_insert(local.to_canonical()),
            Err(_) if remote.is_ipv4() => Ipv4Addr::UNSPECIFIED.into(),
            Err(_) => Ipv6Addr::UNSPECIFIED.into(),
        }
    }
}
