//! IP relays: the tunnels of one IP connectivity communication.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::counters::Dropped;
use crate::engine::{Place, Tenant};
use crate::shard::{
    Command, DOWNLINK, EndpointSetup, EndpointShared, IpCommand, Stream, Transport, UPLINK,
};
use crate::sys::Udp;
use crate::{Attachment, Bearer, Engine, Error, Flow, Priority};

/// Names an [`Endpoint`] within its engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EndpointId(pub(crate) u64);

/// A volume limit has been reached. It is said once, and that direction then carries no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IpEvent {
    /// The endpoint has sent all that it may.
    #[non_exhaustive]
    UplinkLimit {
        /// Which.
        endpoint: EndpointId,
    },
    /// The endpoint has been sent all that it may. One that listens to a bearer still hears that.
    #[non_exhaustive]
    DownlinkLimit {
        /// Which.
        endpoint: EndpointId,
    },
}

/// The settings of an [`IpRelay`].
#[derive(Default)]
#[must_use]
pub struct IpRelayConfig {
    pub(crate) priority: Priority,
    pub(crate) on_event: Option<Box<dyn FnMut(IpEvent) + Send>>,
}

impl IpRelayConfig {
    /// A relay of normal priority.
    pub fn new() -> Self {
        Self::default()
    }

    /// The priority on its shard and its bearers.
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }

    /// Takes the relay's events, on a shard. It must not block.
    pub fn on_event(mut self, on_event: impl FnMut(IpEvent) + Send + 'static) -> Self {
        self.on_event = Some(Box::new(on_event));
        self
    }
}

impl fmt::Debug for IpRelayConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "IpRelayConfig({:?})", self.priority)
    }
}

/// The settings of an [`Endpoint`].
#[derive(Clone, Debug)]
#[must_use]
pub struct EndpointConfig {
    listen: SocketAddr,
    networks: Vec<IpNet>,
    limits: [u64; 2],
}

impl EndpointConfig {
    /// An endpoint on a UDP port of its own, without limits, that may send from any inner address.
    pub fn new(listen: SocketAddr) -> Self {
        Self {
            listen,
            networks: Vec::new(),
            limits: [u64::MAX; 2],
        }
    }

    /// Gives the endpoint an inner address or network. It may then send only from those that it
    /// has been given, and what is addressed to them goes to it alone.
    pub fn address(mut self, address: impl Into<IpNet>) -> Self {
        self.networks.push(address.into());
        self
    }

    /// The most bytes of inner IP packets that it may send.
    pub fn uplink_limit(mut self, bytes: u64) -> Self {
        self.limits[UPLINK] = bytes;
        self
    }

    /// The most that it may be sent.
    pub fn downlink_limit(mut self, bytes: u64) -> Self {
        self.limits[DOWNLINK] = bytes;
        self
    }
}

/// What an endpoint has carried, in inner IP packets, and what of its own was dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct EndpointStats {
    /// Packets from it that were relayed.
    pub uplink_packets: u64,
    /// Their bytes.
    pub uplink_bytes: u64,
    /// Packets for it, by unicast or on a bearer.
    pub downlink_packets: u64,
    /// Their bytes.
    pub downlink_bytes: u64,
    /// Dropped for their outer or inner source.
    pub wrong_source: u64,
    /// Dropped as not being an IP packet in GRE.
    pub malformed: u64,
    /// Dropped for a limit, a full queue, or having nowhere to go.
    pub dropped: u64,
}

/// Relays GRE in UDP among endpoints (TS 24.582 13). Dropping it closes them.
///
/// A packet goes to the endpoint that has its inner destination. If none has, it goes to all the
/// others that take unicast, and onto the attached bearers.
#[derive(Debug)]
pub struct IpRelay {
    place: Place,
    id: u64,
}

/// One member's end of an [`IpRelay`], until this is dropped.
#[derive(Debug)]
pub struct Endpoint {
    place: Place,
    id: u64,
    local: SocketAddr,
    shared: Arc<EndpointShared>,
}

impl Engine {
    /// Opens an IP relay on the next shard in turn.
    pub fn ip_relay(&self, config: IpRelayConfig) -> Result<IpRelay, Error> {
        let (place, id) = (self.place(Tenant::Relay), self.new_ids(1));
        place.send(Command::Ip(id, IpCommand::OpenRelay(Box::new(config))))?;
        Ok(IpRelay { place, id })
    }
}

impl IpRelay {
    /// Adds an endpoint. Nothing passes it before [`Endpoint::set_peer`].
    pub fn endpoint(&self, config: EndpointConfig) -> Result<Endpoint, Error> {
        let socket = Arc::new(Udp::receiver(config.listen)?);
        let endpoint = Endpoint {
            place: self.place.clone(),
            id: self.place.engine.new_ids(1),
            local: socket.local,
            shared: Arc::default(),
        };
        let open = IpCommand::OpenEndpoint(Box::new(EndpointSetup {
            relay: self.id,
            socket,
            networks: config.networks,
            limits: config.limits,
            shared: endpoint.shared.clone(),
        }));
        self.place.send(Command::Ip(endpoint.id, open))?;
        Ok(endpoint)
    }

    /// Broadcasts the group's packets on `flow`, each as a UDP payload of GRE and IP. One that is
    /// longer than [`Bearer::max_payload`] is sent all the same, and may be fragmented.
    pub fn attach(&self, bearer: &Bearer, flow: Flow) -> Result<Attachment, Error> {
        let transport = Transport::None;
        Attachment::new(&self.place, self.id, bearer, Stream { flow, transport })
    }

    /// Changes its priority, for what is queued too.
    pub fn set_priority(&self, priority: Priority) {
        (self.place).post(Command::Ip(self.id, IpCommand::SetPriority(priority)));
    }
}

impl Drop for IpRelay {
    fn drop(&mut self) {
        self.place.post(Command::Ip(self.id, IpCommand::CloseRelay));
    }
}

impl Endpoint {
    /// The name by which events know it.
    pub fn id(&self) -> EndpointId {
        EndpointId(self.id)
    }

    /// Where its member is to send, and where its packets come from.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Says where the member receives, and the one address and port that it is heard from.
    pub fn set_peer(&self, send_to: SocketAddr, accept_from: SocketAddr) -> Result<(), Error> {
        let dual_stack = self.local.is_ipv6() && self.local.ip().is_unspecified();
        let (ip, local) = (send_to.ip(), self.local);
        if send_to.port() == 0
            || ip.is_multicast()
            || ip.is_unspecified()
            || ip.is_ipv4() != local.is_ipv4() && !dual_stack
        {
            return Err(Error::invalid(format!(
                "cannot tunnel from {local} to {send_to}"
            )));
        }
        let mut source = accept_from;
        source.set_ip(accept_from.ip().to_canonical());
        let peer = IpCommand::SetPeer(Box::new([send_to, source]));
        self.place.send(Command::Ip(self.id, peer))
    }

    /// Whether the group's packets go to it by unicast. Those for its own addresses always do.
    pub fn set_unicast(&self, unicast: bool) {
        (self.place).post(Command::Ip(self.id, IpCommand::SetUnicast(unicast)));
    }

    /// What it has carried so far.
    pub fn stats(&self) -> EndpointStats {
        let EndpointShared {
            packets,
            bytes,
            dropped,
        } = &*self.shared;
        let count = |reason: Dropped| dropped[reason as usize].get();
        let others = [
            Dropped::OverVolume,
            Dropped::Overflow,
            Dropped::NoRoute,
            Dropped::TooLarge,
        ];
        EndpointStats {
            uplink_packets: packets[UPLINK].get(),
            uplink_bytes: bytes[UPLINK].get(),
            downlink_packets: packets[DOWNLINK].get(),
            downlink_bytes: bytes[DOWNLINK].get(),
            wrong_source: count(Dropped::WrongSource),
            malformed: count(Dropped::Malformed),
            dropped: others.map(count).iter().sum(),
        }
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        (self.place).post(Command::Ip(self.id, IpCommand::CloseEndpoint));
    }
}
