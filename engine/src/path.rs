//! Where a bearer's packets go, and in what wrapping.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};

use mbcast_mb2::{IPV4_UDP_HEADER_LEN, IPV6_UDP_HEADER_LEN};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::sys::{Multicast, Udp};
use crate::{Error, Flow};

/// Each address of a tunnel costs a send for every packet.
const MAX_TUNNEL_ADDRESSES: usize = 4096;

/// Where a bearer's packets go.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// Bare UDP payloads to one address. Flows are ignored.
    Udp(SocketAddr),
    /// Whole IP packets inside UDP, to each address: MB2-U (TS 29.468 clause 7), or a downlink
    /// for receivers without multicast.
    Tunnel(Vec<SocketAddr>),
    /// Native multicast, to each flow's destination. The source is this host.
    #[non_exhaustive]
    Multicast {
        /// The name of the network interface.
        interface: String,
        /// The time to live, or hop limit.
        ttl: u8,
    },
}

impl Destination {
    /// Native multicast on the network interface of this name.
    pub fn multicast(interface: impl Into<String>, ttl: u8) -> Self {
        let interface = interface.into();
        Self::Multicast { interface, ttl }
    }
}

/// The IP and UDP headers of a datagram to `address`.
pub(crate) fn headers_to(address: SocketAddr) -> usize {
    match address {
        SocketAddr::V4(_) => IPV4_UDP_HEADER_LEN,
        SocketAddr::V6(_) => IPV6_UDP_HEADER_LEN,
    }
}

/// How a bearer wraps a payload. The number is the length of the headers that the kernel adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wrapping {
    Bare(usize),
    Tunnel(usize),
    Native,
}

impl Wrapping {
    /// Whether packets that were made for `self` can be sent with `other`.
    pub(crate) fn admits(self, other: Self) -> bool {
        match (self, other) {
            (Self::Tunnel(room), Self::Tunnel(needed)) => needed <= room,
            _ => self == other,
        }
    }
}

/// What those who make packets for a bearer must know of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) wrapping: Wrapping,
    pub(crate) mtu: usize,
}

impl Shape {
    pub(crate) fn is_tunnel(self) -> bool {
        matches!(self.wrapping, Wrapping::Tunnel(_))
    }

    /// The headers that the kernel puts before a datagram for the group `to`.
    pub(crate) fn outer(self, to: Option<SocketAddr>) -> usize {
        match self.wrapping {
            Wrapping::Bare(outer) | Wrapping::Tunnel(outer) => outer,
            Wrapping::Native => to.map_or(0, headers_to),
        }
    }

    /// Those of the [`outer`](Self::outer) headers that go on air, and so count towards the rate.
    pub(crate) fn counted(self, to: Option<SocketAddr>) -> usize {
        match self.is_tunnel() {
            true => 0,
            false => self.outer(to),
        }
    }

    /// The headers that the engine puts before a payload on `flow`.
    pub(crate) fn inner(self, flow: &Flow) -> usize {
        match self.is_tunnel() {
            true => flow.header_len(),
            false => 0,
        }
    }

    pub(crate) fn max_payload(self, flow: &Flow) -> usize {
        self.mtu - self.outer(Some(flow.destination())) - self.inner(flow)
    }

    /// Whether packets may be addressed to `to`. Native bearers send to groups only, lest a
    /// packet from outside make this host send to another.
    pub(crate) fn reaches(self, to: SocketAddr) -> bool {
        self.wrapping != Wrapping::Native || to.ip().is_multicast()
    }

    pub(crate) fn check(self, flow: &Flow) -> Result<(), Error> {
        let to = flow.destination();
        match self.reaches(to) {
            true => Ok(()),
            false => Err(Error::invalid(format!("{to} is not a multicast group"))),
        }
    }

    /// Finishes a datagram that is [`inner`](Self::inner) bytes of room and then a payload.
    pub(crate) fn finish(self, flow: &Flow, datagram: &mut [u8]) {
        if self.is_tunnel() {
            let fitted = flow.write_headers(datagram);
            debug_assert!(fitted.is_ok(), "callers keep within the MTU");
        }
    }
}

/// A socket and the address that it sends to; with none, the packets' own group.
#[derive(Clone)]
pub(crate) struct Outlet {
    pub(crate) socket: Arc<Udp>,
    pub(crate) to: Option<SocketAddr>,
}

type SocketKey = (SocketAddr, Option<Multicast>);

/// The sending sockets of one shard. Bearers share them, so ten thousand need no more descriptors
/// than one.
#[derive(Default)]
pub(crate) struct Sockets(Mutex<FxHashMap<SocketKey, Weak<Udp>>>);

impl Sockets {
    fn get(&self, local: SocketAddr, multicast: Option<Multicast>) -> Result<Arc<Udp>, Error> {
        let mut open = self.0.lock();
        if let Some(socket) = open.get(&(local, multicast)).and_then(Weak::upgrade) {
            return Ok(socket);
        }
        let socket = Arc::new(Udp::sender(local, multicast)?);
        open.retain(|_, socket| socket.strong_count() > 0);
        open.insert((local, multicast), Arc::downgrade(&socket));
        Ok(socket)
    }

    /// Opens the way to `destination`.
    pub(crate) fn open(&self, destination: &Destination) -> Result<(Wrapping, Vec<Outlet>), Error> {
        let unicast = |to: &SocketAddr| {
            if to.port() == 0 {
                return Err(Error::invalid(format!("cannot send to {to}")));
            }
            let socket = self.get(source_for(to.ip()), None)?;
            let to = Some(*to);
            Ok(Outlet { socket, to })
        };
        match destination {
            Destination::Udp(to) => Ok((Wrapping::Bare(headers_to(*to)), vec![unicast(to)?])),
            Destination::Tunnel(all) if all.len() > MAX_TUNNEL_ADDRESSES => Err(Error::invalid(
                format!("a tunnel has at most {MAX_TUNNEL_ADDRESSES} addresses"),
            )),
            Destination::Tunnel(all) => {
                let outer = all.iter().copied().map(headers_to).max();
                let outlets = all.iter().map(unicast).collect::<Result<_, _>>()?;
                let wrapping = Wrapping::Tunnel(outer.unwrap_or(IPV4_UDP_HEADER_LEN));
                Ok((wrapping, outlets))
            }
            Destination::Multicast { interface, ttl } => {
                let multicast = Some(Multicast::on(interface, *ttl)?);
                let native = |local| {
                    let socket = self.get(local, multicast)?;
                    Ok::<_, Error>(Outlet { socket, to: None })
                };
                let mut outlets = vec![native((Ipv4Addr::UNSPECIFIED, 0).into())?];
                // A host without IPv6 still serves IPv4; its IPv6 packets count as unroutable.
                outlets.extend(native((Ipv6Addr::UNSPECIFIED, 0).into()).ok());
                Ok((Wrapping::Native, outlets))
            }
        }
    }
}

/// Loopback for a loopback destination, so that no port is opened to the network for it.
fn source_for(to: IpAddr) -> SocketAddr {
    let ip: IpAddr = match (to, to.is_loopback()) {
        (IpAddr::V4(_), true) => Ipv4Addr::LOCALHOST.into(),
        (IpAddr::V4(_), false) => Ipv4Addr::UNSPECIFIED.into(),
        (IpAddr::V6(_), true) => Ipv6Addr::LOCALHOST.into(),
        (IpAddr::V6(_), false) => Ipv6Addr::UNSPECIFIED.into(),
    };
    (ip, 0).into()
}
