//! A shard: everything that one core decides. Input and time go in, batches of sends come out.

mod batch;
mod egress;
mod ingress;
mod io;
mod ip_relay;
mod msrp;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbcast_net::Tap;

pub use batch::{Batch, Transmit};
use egress::Egress;
pub(crate) use egress::{
    BearerCommand, BearerSetup, BearerShared, Framing, GroupCommand, RUN_BYTES, RUN_PACKETS, Route,
    Stream, Transport,
};
pub(crate) use ingress::{IngressCommand, IngressSetup, IngressShared};
pub use io::{Input, Interest, Request, Token};
pub(crate) use ip_relay::{DOWNLINK, EndpointSetup, EndpointShared, IpCommand, UPLINK};
pub(crate) use msrp::{
    Dial, Injection, LegSetup, LegShared, Listener, MAX_LENGTH, MAX_PIECE, MsrpCommand, Piece,
    Reply, SessionId,
};

use crate::Config;
use crate::block::Pool;
use crate::counters::Counters;
use crate::gate::Gate;
use crate::mailbox::Mailbox;

/// How often a shard that holds datagrams back looks whether the gate has opened.
const GATE_PAUSE: Duration = Duration::from_millis(5);

/// The part of a shard that other threads can reach.
pub(crate) struct Home {
    pub(crate) index: usize,
    pub(crate) mailbox: Mailbox<Command>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) counters: Counters,
    pub(crate) tap: Tap,
    pub(crate) gate: Gate,
}

impl Home {
    pub(crate) fn new(index: usize, tap: Tap) -> std::io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            index,
            mailbox: Mailbox::new()?,
            pool: Pool::new(index),
            counters: Counters::default(),
            tap,
            gate: Gate::new(),
        }))
    }
}

/// What a shard is asked to do. Things are named by numbers that are never used twice.
pub(crate) enum Command {
    Bearer(u64, BearerCommand),
    Group(u64, GroupCommand),
    Ingress(u64, IngressCommand),
    Ip(u64, IpCommand),
    Msrp(MsrpCommand),
    Stop,
}

/// The state machine of one shard. It never waits, and reads no clock but for a
/// [deadline on transmission](crate::Engine::transmit_until).
///
/// A turn is [`advance`](Self::advance); [`poll_transmit`](Self::poll_transmit) and
/// [`handle_sent`](Self::handle_sent); [`poll_request`](Self::poll_request) until it is empty; and
/// a wait, as long as [`poll_timeout`](Self::poll_timeout) says, for input to [`handle`](Self::handle).
pub struct Shard {
    home: Arc<Home>,
    busy_poll: bool,
    stopped: bool,
    now: Instant,
    batch: Batch,
    /// The datagrams of the batch, while the gate is shut. No more are made meanwhile.
    withheld: Vec<batch::DatagramSend>,
    requests: VecDeque<Request>,
    egress: Egress,
    ingresses: ingress::Ingresses,
    ip_relays: ip_relay::IpRelays,
    msrp: msrp::Msrp,
}

impl Shard {
    /// Shard `index` of those in `homes`.
    pub(crate) fn new(
        index: usize,
        homes: &[Arc<Home>],
        config: &Config,
        listeners: Vec<Listener>,
        now: Instant,
    ) -> Self {
        let home = homes[index].clone();
        Self {
            busy_poll: config.busy_poll,
            stopped: false,
            now,
            batch: Batch::new(),
            withheld: Vec::new(),
            requests: VecDeque::new(),
            egress: Egress::new(index, homes, config.offload, now),
            ingresses: ingress::Ingresses::default(),
            ip_relays: ip_relay::IpRelays::default(),
            msrp: msrp::Msrp::new(home.clone(), config, homes.len(), listeners, now),
            home,
        }
    }

    /// Takes what a watched socket has given.
    pub fn handle(&mut self, now: Instant, token: Token, input: Input<'_>) {
        self.set_time(now);
        // A call that was made before this input came must take effect before it.
        self.take_commands();
        match input {
            Input::Datagrams {
                from,
                bytes,
                segment,
            } => {
                let datagrams = ingress::Datagrams::new(from, bytes, segment);
                let count = datagrams.iter().count();
                self.home.counters.packets_received.add(count);
                (self.ingresses).receive(token.id(), &datagrams, &mut self.egress);
                (self.ip_relays).receive(token.id(), &datagrams, &mut self.egress);
            }
            input => self.msrp.handle(token, input, &mut self.egress),
        }
    }

    /// Obeys waiting commands and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.set_time(now);
        self.home.mailbox.wake_up();
        self.take_commands();
        self.msrp.advance(&mut self.egress);
        self.egress.seal();
    }

    fn set_time(&mut self, now: Instant) {
        self.now = now;
        self.egress.set_time(now);
        self.msrp.set_time(now);
    }

    /// Obeys the commands that are waiting now, and not those that come meanwhile.
    fn take_commands(&mut self) {
        for _ in 0..self.home.mailbox.len() {
            if let Some(command) = self.home.mailbox.receive() {
                self.obey(command);
            }
        }
    }

    fn obey(&mut self, command: Command) {
        let (egress, requests) = (&mut self.egress, &mut self.requests);
        match command {
            Command::Bearer(id, command) => egress.obey_bearer(id, command),
            Command::Group(id, command) => egress.obey_group(id, command),
            Command::Ingress(id, command) => self.ingresses.obey(id, command, egress, requests),
            Command::Ip(id, command) => _ = self.ip_relays.obey(id, command, egress, requests),
            Command::Msrp(command) => self.msrp.obey(command, egress),
            Command::Stop => self.stopped = true,
        }
    }

    /// What to send now. Try each send without blocking, set its result, and then call
    /// [`handle_sent`](Self::handle_sent) before anything else.
    pub fn poll_transmit(&mut self) -> Option<&mut Batch> {
        self.batch.datagrams.append(&mut self.withheld);
        self.egress.fill(&mut self.batch);
        self.msrp.fill(&mut self.batch);
        if !self.batch.datagrams.is_empty() && self.home.gate.is_shut() {
            self.withheld.append(&mut self.batch.datagrams);
        }
        (!self.batch.is_empty()).then_some(&mut self.batch)
    }

    /// Takes the results of the last batch.
    pub fn handle_sent(&mut self, now: Instant) {
        self.set_time(now);
        if self.withheld.is_empty() {
            self.egress.handle_sent(&mut self.batch);
        }
        self.msrp.handle_sent(&mut self.batch, &mut self.egress);
    }

    /// The next change to what is watched.
    pub fn poll_request(&mut self) -> Option<Request> {
        (self.requests.pop_front()).or_else(|| self.msrp.poll_request())
    }

    /// How long to wait for input or a command; `None` is for ever.
    pub fn poll_timeout(&mut self) -> Option<Duration> {
        let egress = match self.withheld.is_empty() {
            true => self.egress.deadline(&self.batch),
            false => Some(self.now + GATE_PAUSE),
        };
        let deadlines = [egress, self.msrp.deadline()];
        let deadline = deadlines.into_iter().flatten().min();
        let timeout = deadline.map(|at| at.saturating_duration_since(self.now));
        let busy = self.busy_poll || timeout == Some(Duration::ZERO);
        match busy || !self.home.mailbox.fall_asleep() {
            true => Some(Duration::ZERO),
            false => timeout,
        }
    }

    /// Whether the engine has been shut down.
    pub fn is_stopped(&self) -> bool {
        self.stopped
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        // First, or the blocks dropped with the mailbox would seem to have been sent.
        self.egress.close_all();
        self.home.mailbox.close();
    }
}
