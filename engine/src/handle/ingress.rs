//! Ingresses: UDP ports whose datagrams go onto a bearer.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::check_rate;
use crate::counters::Dropped;
use crate::shard::{Command, IngressCommand, IngressSetup, IngressShared};
use crate::sys::Udp;
use crate::{Bearer, Error, Flow};

/// The settings of an [`Ingress`].
#[derive(Clone, Debug)]
#[must_use]
pub struct IngressConfig {
    listen: SocketAddr,
    allowed: Vec<IpAddr>,
    rate: Option<u64>,
    opaque: Option<Flow>,
}

impl IngressConfig {
    /// Takes MB2-U, a whole IP packet in each datagram (TS 29.468 clause 7), from anyone and at
    /// any rate.
    pub fn new(listen: SocketAddr) -> Self {
        Self {
            listen,
            allowed: Vec::new(),
            rate: None,
            opaque: None,
        }
    }

    /// Hears only the sources that are named by this.
    pub fn allow(mut self, source: IpAddr) -> Self {
        self.allowed.push(source.to_canonical());
        self
    }

    /// Drops what exceeds this rate of inner IP packets. A source may run ahead of it by one
    /// second, or by 64 KiB if that is more.
    pub fn police(mut self, bits_per_second: u64) -> Self {
        self.rate = Some(bits_per_second);
        self
    }

    /// Takes each datagram as a UDP payload to put on `flow`, and not as an IP packet.
    pub fn opaque(mut self, flow: Flow) -> Self {
        self.opaque = Some(flow);
        self
    }
}

/// What an ingress has forwarded and dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IngressStats {
    /// Packets put on the bearer.
    pub packets: u64,
    /// Their length as IP packets.
    pub bytes: u64,
    /// Dropped for their source.
    pub wrong_source: u64,
    /// Dropped by the policer.
    pub over_rate: u64,
    /// Dropped as not being a packet that the bearer can carry.
    pub malformed: u64,
    /// Dropped because the bearer was too far behind.
    pub overflow: u64,
    /// Dropped while the ingress was not open.
    pub closed: u64,
}

/// A UDP port whose datagrams are checked and put on a bearer at normal priority, until this is
/// dropped.
#[derive(Debug)]
pub struct Ingress {
    bearer: Bearer,
    id: u64,
    local: SocketAddr,
    shared: Arc<IngressShared>,
}

impl Bearer {
    /// Opens an ingress that feeds this bearer.
    pub fn ingress(&self, config: IngressConfig) -> Result<Ingress, Error> {
        let bearer = &*self.0;
        check_rate(config.rate)?;
        bearer.check_open()?;
        (config.opaque.iter()).try_for_each(|flow| bearer.shape.check(flow))?;
        let socket = Udp::receiver(config.listen)?;
        let ingress = Ingress {
            bearer: self.clone(),
            id: bearer.place.engine.new_ids(1),
            local: socket.local,
            shared: Arc::default(),
        };
        let open = IngressCommand::Open(Box::new(IngressSetup {
            socket,
            bearer: bearer.id,
            shape: bearer.shape,
            allowed: config.allowed,
            rate: config.rate,
            opaque: config.opaque,
            shared: ingress.shared.clone(),
        }));
        bearer.place.send(Command::Ingress(ingress.id, open))?;
        Ok(ingress)
    }
}

impl Ingress {
    /// Where it listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Changes the policed rate; `None` stops policing.
    pub fn set_rate(&self, bits_per_second: Option<u64>) {
        self.post(IngressCommand::SetRate(bits_per_second));
    }

    /// Changes the sources that it hears; with none, it hears all.
    pub fn set_sources(&self, sources: &[IpAddr]) {
        let sources = sources.iter().map(IpAddr::to_canonical).collect();
        self.post(IngressCommand::SetSources(sources));
    }

    /// While it is not open, datagrams are dropped and counted. It starts open.
    pub fn set_open(&self, open: bool) {
        self.post(IngressCommand::SetOpen(open));
    }

    /// What it has done so far.
    pub fn stats(&self) -> IngressStats {
        let dropped = |reason: Dropped| self.shared.dropped[reason as usize].get();
        IngressStats {
            packets: self.shared.packets.get(),
            bytes: self.shared.bytes.get(),
            wrong_source: dropped(Dropped::WrongSource),
            over_rate: dropped(Dropped::OverRate),
            malformed: dropped(Dropped::Malformed) + dropped(Dropped::TooLarge),
            overflow: dropped(Dropped::Overflow),
            closed: dropped(Dropped::Closed),
        }
    }

    fn post(&self, command: IngressCommand) {
        self.bearer.0.place.post(Command::Ingress(self.id, command));
    }
}

impl Drop for Ingress {
    fn drop(&mut self) {
        self.post(IngressCommand::Close);
    }
}
