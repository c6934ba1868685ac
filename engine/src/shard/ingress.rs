//! Datagrams from outside, checked and put on a bearer: the BM-SC's side of MB2-U.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use mbcast_mb2::{IpPacket, UdpPacket};
use rustc_hash::FxHashMap;

use super::egress::{BearerCommand, Egress, Framing, Target};
use super::{Interest, Request, Token};
use crate::counters::{Count, Dropped};
use crate::path::{Shape, headers_to};
use crate::sys::Udp;
use crate::window::Window;
use crate::{Flow, Priority};

/// What may wait for the bearer: as much as one turn can receive.
pub(super) const QUEUE_BYTES: usize = 4 << 20;
/// A policer's burst holds the largest datagram, or that could never pass.
const MIN_BURST: f64 = 65_535.0;

/// One receive: a datagram, or a run of them from one source.
pub(super) struct Datagrams<'a> {
    pub(super) from: SocketAddr,
    bytes: &'a [u8],
    segment: usize,
}

impl<'a> Datagrams<'a> {
    pub(super) fn new(from: SocketAddr, bytes: &'a [u8], segment: Option<usize>) -> Self {
        let segment = segment.unwrap_or(bytes.len()).max(1);
        Self {
            from,
            bytes,
            segment,
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &'a [u8]> {
        let empty = self.bytes.is_empty().then_some(self.bytes);
        self.bytes.chunks(self.segment).chain(empty)
    }
}

/// What an ingress's handle can see of it.
#[derive(Debug, Default)]
pub(crate) struct IngressShared {
    pub(crate) packets: Count,
    pub(crate) bytes: Count,
    pub(crate) dropped: [Count; Dropped::LABELS.len()],
}

pub(crate) struct IngressSetup {
    pub(crate) socket: Udp,
    pub(crate) bearer: u64,
    pub(crate) shape: Shape,
    /// The sources that are heard; if empty, all.
    pub(crate) allowed: Vec<IpAddr>,
    pub(crate) rate: Option<u64>,
    /// The flow to wrap each datagram in; with none, each is an IP packet already.
    pub(crate) opaque: Option<Flow>,
    pub(crate) shared: Arc<IngressShared>,
}

/// An ingress and its lane have the same number.
pub(crate) enum IngressCommand {
    Open(Box<IngressSetup>),
    SetRate(Option<u64>),
    SetOpen(bool),
    SetSources(Vec<IpAddr>),
    Close,
}

/// A token bucket that drops, and never delays.
struct Policer {
    bytes_per_second: f64,
    depth: f64,
    tokens: f64,
    updated: Instant,
}

impl Policer {
    fn new(rate: u64, now: Instant) -> Self {
        let bytes_per_second = rate as f64 / 8.0;
        let depth = bytes_per_second.max(MIN_BURST);
        Self {
            bytes_per_second,
            depth,
            tokens: depth,
            updated: now,
        }
    }

    fn admits(&mut self, bytes: usize, now: Instant) -> bool {
        let earned = (now - self.updated).as_secs_f64() * self.bytes_per_second;
        (self.tokens, self.updated) = ((self.tokens + earned).min(self.depth), now);
        // A packet larger than the whole bucket passes when that is full.
        let admitted = self.tokens >= self.depth.min(bytes as f64);
        if admitted {
            self.tokens -= bytes as f64;
        }
        admitted
    }
}

struct Ingress {
    setup: Box<IngressSetup>,
    policer: Option<Policer>,
    open: bool,
    window: Arc<Window>,
}

impl Ingress {
    fn set_rate(&mut self, rate: Option<u64>, now: Instant) {
        self.policer = rate.map(|rate| Policer::new(rate, now));
    }

    /// Forwards one datagram, and gives the length of its IP packet.
    fn forward(&mut self, lane: u64, datagram: &[u8], out: &mut Egress) -> Result<usize, Dropped> {
        let (shape, flow) = (self.setup.shape, self.setup.opaque.as_ref());
        let (payload, to, length) = match flow {
            Some(flow) if datagram.len() > flow.max_payload() => return Err(Dropped::TooLarge),
            Some(flow) => {
                let to = flow.destination();
                (datagram, Some(to), headers_to(to) + datagram.len())
            }
            None if shape.is_tunnel() => {
                IpPacket::parse(datagram).map_err(|_| Dropped::Malformed)?;
                (datagram, None, datagram.len())
            }
            None => {
                let packet = UdpPacket::parse(datagram).map_err(|_| Dropped::Malformed)?;
                (packet.payload, Some(packet.destination), datagram.len())
            }
        };
        let inner = flow.map_or(0, |flow| shape.inner(flow));
        if inner + payload.len() > super::egress::RUN_BYTES {
            return Err(Dropped::TooLarge);
        } else if !to.is_none_or(|to| shape.reaches(to)) {
            return Err(Dropped::Malformed);
        } else if self.window.is_full() {
            return Err(Dropped::Overflow);
        } else if (self.policer.as_mut()).is_some_and(|p| !p.admits(length, out.now())) {
            return Err(Dropped::OverRate);
        }
        let target = Target::Lane(lane, to);
        out.append(target, &self.window, inner + payload.len(), |bytes| {
            bytes[inner..].copy_from_slice(payload);
            flow.inspect(|flow| shape.finish(flow, bytes));
        });
        Ok(length)
    }
}

#[derive(Default)]
pub(super) struct Ingresses(FxHashMap<u64, Ingress>);

impl Ingresses {
    pub(super) fn obey(
        &mut self,
        id: u64,
        command: IngressCommand,
        egress: &mut Egress,
        requests: &mut VecDeque<Request>,
    ) {
        let token = Token::new(Interest::Datagrams, id);
        match (command, self.0.get_mut(&id)) {
            (IngressCommand::Open(setup), _) => {
                let lane = BearerCommand::OpenLane(id, Priority::Normal, Framing::Finished);
                egress.obey_bearer(setup.bearer, lane);
                requests.push_back(Request::Watch(token, setup.socket.socket.clone()));
                let mut ingress = Ingress {
                    setup,
                    policer: None,
                    open: true,
                    window: Window::new(QUEUE_BYTES),
                };
                ingress.set_rate(ingress.setup.rate, egress.now());
                self.0.insert(id, ingress);
            }
            (IngressCommand::SetRate(rate), Some(ingress)) => ingress.set_rate(rate, egress.now()),
            (IngressCommand::SetOpen(open), Some(ingress)) => ingress.open = open,
            (IngressCommand::SetSources(sources), Some(ingress)) => ingress.setup.allowed = sources,
            (IngressCommand::Close, Some(ingress)) => {
                egress.obey_bearer(ingress.setup.bearer, BearerCommand::EndLane(id));
                requests.push_back(Request::Forget(token));
                self.0.remove(&id);
            }
            (_, None) => {}
        }
    }

    pub(super) fn receive(&mut self, id: u64, datagrams: &Datagrams<'_>, egress: &mut Egress) {
        let Some(ingress) = self.0.get_mut(&id) else {
            return;
        };
        let (from, allowed) = (datagrams.from, &ingress.setup.allowed);
        let heard = allowed.is_empty() || allowed.contains(&from.ip());
        for datagram in datagrams.iter() {
            (egress.home().tap).udp_received(from, ingress.setup.socket.local, datagram);
            let forwarded = match (heard, ingress.open) {
                (false, _) => Err(Dropped::WrongSource),
                (_, false) => Err(Dropped::Closed),
                _ => ingress.forward(id, datagram, egress),
            };
            let shared = &ingress.setup.shared;
            match forwarded {
                Ok(length) => {
                    shared.packets.add(1);
                    shared.bytes.add(length);
                }
                Err(reason) => {
                    shared.dropped[reason as usize].add(1);
                    egress.home().counters.drop_packets(reason, 1);
                }
            }
        }
    }
}
