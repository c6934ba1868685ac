//! IP connectivity: GRE in UDP between the endpoints of a communication (TS 24.582 13).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;
use mbcast_mb2::{IPV6_UDP_HEADER_LEN, IpPacket};
use mbcast_signalling::gre;
use rustc_hash::FxHashMap;

use super::egress::{BearerCommand, BearerSetup, Egress, Framing, GroupCommand, RUN_BYTES, Target};
use super::ingress::{Datagrams, QUEUE_BYTES};
use super::{Interest, Request, Token};
use crate::counters::{Count, Dropped};
use crate::path::{Outlet, Shape, Wrapping, headers_to};
use crate::sys::Udp;
use crate::window::Window;
use crate::{EndpointId, IpEvent, IpRelayConfig, Priority};

/// What may wait for a group's bearers. IP has no way to slow its source but loss, and a longer
/// queue would only add delay.
const BROADCAST_BYTES: usize = 256 << 10;
/// Larger datagrams are still relayed, one at a time.
const MTU: usize = 1500;

/// What an endpoint's handle can see of it.
#[derive(Debug, Default)]
pub(crate) struct EndpointShared {
    /// For the uplink and the downlink.
    pub(crate) packets: [Count; 2],
    pub(crate) bytes: [Count; 2],
    pub(crate) dropped: [Count; Dropped::LABELS.len()],
}

pub(crate) const UPLINK: usize = 0;
pub(crate) const DOWNLINK: usize = 1;

pub(crate) struct EndpointSetup {
    pub(crate) relay: u64,
    pub(crate) socket: Arc<Udp>,
    pub(crate) networks: Vec<IpNet>,
    pub(crate) limits: [u64; 2],
    pub(crate) shared: Arc<EndpointShared>,
}

/// An endpoint's downlink is a bearer with one lane, and both have the endpoint's number.
pub(crate) enum IpCommand {
    OpenRelay(Box<IpRelayConfig>),
    SetPriority(Priority),
    CloseRelay,
    OpenEndpoint(Box<EndpointSetup>),
    /// Where to send, and whom to hear.
    SetPeer(Box<[SocketAddr; 2]>),
    SetUnicast(bool),
    CloseEndpoint,
}

struct Endpoint {
    id: u64,
    setup: Box<EndpointSetup>,
    source: Option<SocketAddr>,
    unicast: bool,
    exhausted: [bool; 2],
}

impl Endpoint {
    fn fits(&self, way: usize, len: usize) -> bool {
        let used = self.setup.shared.bytes[way].get();
        !self.exhausted[way] && used + len as u64 <= self.setup.limits[way]
    }

    fn count(&self, way: usize, len: usize) {
        self.setup.shared.packets[way].add(1);
        self.setup.shared.bytes[way].add(len);
    }

    /// Checks a packet against a volume limit. The first that does not fit ends that direction.
    fn allow(
        &mut self,
        way: usize,
        len: usize,
        config: &mut IpRelayConfig,
        out: &mut Egress,
    ) -> bool {
        let fits = self.fits(way, len);
        if !fits && !std::mem::replace(&mut self.exhausted[way], true) {
            self.update_membership(out);
            let endpoint = EndpointId(self.id);
            if let Some(on_event) = &mut config.on_event {
                on_event(match way {
                    UPLINK => IpEvent::UplinkLimit { endpoint },
                    _ => IpEvent::DownlinkLimit { endpoint },
                });
            }
        }
        fits
    }

    /// Has the endpoint get the group's packets by unicast, or not, as is now due.
    fn update_membership(&self, egress: &mut Egress) {
        let member = self.unicast && self.source.is_some() && !self.exhausted[DOWNLINK];
        egress.set_member(self.setup.relay, self.id, member);
    }

    fn owns(&self, address: std::net::IpAddr) -> bool {
        self.setup.networks.iter().any(|net| net.contains(&address))
    }

    fn close(&self, egress: &mut Egress, requests: &mut VecDeque<Request>) {
        egress.set_member(self.setup.relay, self.id, false);
        egress.obey_bearer(self.id, BearerCommand::Close);
        requests.push_back(Request::Forget(Token::new(Interest::Datagrams, self.id)));
    }
}

struct Relay {
    id: u64,
    config: IpRelayConfig,
    endpoints: Vec<Endpoint>,
    unicast: Arc<Window>,
    broadcast: Arc<Window>,
}

impl Relay {
    /// Relays a datagram that the endpoint at `from` has sent.
    fn forward(&mut self, from: usize, datagram: &[u8], out: &mut Egress) -> Result<(), Dropped> {
        let packet = gre::payload(datagram).map_err(|_| Dropped::Malformed)?;
        let header = IpPacket::parse(packet).map_err(|_| Dropped::Malformed)?;
        let (sender, len) = (&self.endpoints[from], packet.len());
        if !sender.setup.networks.is_empty() && !sender.owns(header.source) {
            return Err(Dropped::WrongSource);
        } else if datagram.len() + IPV6_UDP_HEADER_LEN > RUN_BYTES {
            return Err(Dropped::TooLarge);
        }
        let to = (self.endpoints.iter()).position(|other| other.owns(header.destination));
        let on_air = to.is_none() && out.room(self.id).is_some();
        let window = if on_air {
            &self.broadcast
        } else {
            &self.unicast
        };
        if window.is_full() {
            return Err(Dropped::Overflow);
        } else if !self.endpoints[from].allow(UPLINK, len, &mut self.config, out) {
            return Err(Dropped::OverVolume);
        }
        let mut outcome = if on_air {
            Ok(())
        } else {
            Err(Dropped::NoRoute)
        };
        for (at, other) in self.endpoints.iter_mut().enumerate() {
            let reached = to.map_or(other.unicast || on_air, |to| to == at);
            if at == from || !reached || other.source.is_none() {
                continue;
            } else if other.allow(DOWNLINK, len, &mut self.config, out) {
                other.count(DOWNLINK, len);
                outcome = Ok(());
            } else {
                outcome = outcome.or(Err(Dropped::OverVolume));
            }
        }
        outcome?;
        let sender = &self.endpoints[from];
        sender.count(UPLINK, len);
        let target = match to {
            Some(to) => Target::Lane(self.endpoints[to].id, None),
            None => Target::Group(self.id, Some(sender.id)),
        };
        let copy = |bytes: &mut [u8]| bytes.copy_from_slice(datagram);
        out.append(target, window, datagram.len(), copy);
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct IpRelays {
    relays: FxHashMap<u64, Relay>,
    /// The relay of each endpoint.
    endpoints: FxHashMap<u64, u64>,
}

impl IpRelays {
    /// The relay of an endpoint, and the endpoint's place in it.
    fn find(&mut self, id: u64) -> Option<(&mut Relay, usize)> {
        let relay = self.relays.get_mut(self.endpoints.get(&id)?)?;
        let at = relay.endpoints.iter().position(|other| other.id == id)?;
        Some((relay, at))
    }

    /// Gives `None` if what the command names has gone.
    pub(super) fn obey(
        &mut self,
        id: u64,
        command: IpCommand,
        egress: &mut Egress,
        requests: &mut VecDeque<Request>,
    ) -> Option<()> {
        match command {
            IpCommand::OpenRelay(config) => {
                egress.open_group(id, config.priority);
                let relay = Relay {
                    id,
                    config: *config,
                    endpoints: Vec::new(),
                    unicast: Window::new(QUEUE_BYTES),
                    broadcast: Window::new(BROADCAST_BYTES),
                };
                self.relays.insert(id, relay);
            }
            IpCommand::SetPriority(priority) => {
                let relay = self.relays.get_mut(&id)?;
                relay.config.priority = priority;
                egress.obey_group(id, GroupCommand::SetPriority(priority));
                for Endpoint { id, .. } in &relay.endpoints {
                    egress.obey_bearer(*id, BearerCommand::SetLanePriority(*id, priority));
                }
            }
            IpCommand::CloseRelay => {
                for endpoint in self.relays.remove(&id)?.endpoints {
                    self.endpoints.remove(&endpoint.id);
                    endpoint.close(egress, requests);
                }
                egress.close_group(id);
            }
            IpCommand::OpenEndpoint(setup) => {
                let relay = self.relays.get_mut(&setup.relay)?;
                open_downlink(id, setup.socket.local, relay.config.priority, egress);
                let token = Token::new(Interest::Datagrams, id);
                requests.push_back(Request::Watch(token, setup.socket.socket.clone()));
                self.endpoints.insert(id, setup.relay);
                relay.endpoints.push(Endpoint {
                    id,
                    setup,
                    source: None,
                    unicast: true,
                    exhausted: [false; 2],
                });
            }
            IpCommand::SetPeer(peer) => {
                let (relay, at) = self.find(id)?;
                let endpoint = &mut relay.endpoints[at];
                let (socket, to) = (endpoint.setup.socket.clone(), Some(peer[0]));
                egress.obey_bearer(id, BearerCommand::SetOutlets(vec![Outlet { socket, to }]));
                endpoint.source = Some(peer[1]);
                endpoint.update_membership(egress);
            }
            IpCommand::SetUnicast(unicast) => {
                let (relay, at) = self.find(id)?;
                relay.endpoints[at].unicast = unicast;
                relay.endpoints[at].update_membership(egress);
            }
            IpCommand::CloseEndpoint => {
                let (relay, at) = self.find(id)?;
                relay.endpoints.remove(at).close(egress, requests);
                self.endpoints.remove(&id);
            }
        }
        Some(())
    }

    pub(super) fn receive(&mut self, id: u64, datagrams: &Datagrams<'_>, egress: &mut Egress) {
        let Some((relay, at)) = self.find(id) else {
            return;
        };
        let (from, local) = (datagrams.from, relay.endpoints[at].setup.socket.local);
        let heard = relay.endpoints[at].source == Some(from);
        for datagram in datagrams.iter() {
            egress.home().tap.udp_received(from, local, datagram);
            let forwarded = match heard {
                true => relay.forward(at, datagram, egress),
                false => Err(Dropped::WrongSource),
            };
            if let Err(reason) = forwarded {
                relay.endpoints[at].setup.shared.dropped[reason as usize].add(1);
                egress.home().counters.drop_packets(reason, 1);
            }
        }
    }
}

fn open_downlink(id: u64, local: SocketAddr, priority: Priority, egress: &mut Egress) {
    let wrapping = Wrapping::Bare(headers_to(local));
    let bearer = BearerSetup {
        shape: Shape { wrapping, mtu: MTU },
        outlets: Vec::new(),
        rate: None,
        burst: None,
        shared: Arc::default(),
    };
    egress.obey_bearer(id, BearerCommand::Open(Box::new(bearer)));
    egress.obey_bearer(id, BearerCommand::OpenLane(id, priority, Framing::Finished));
}
