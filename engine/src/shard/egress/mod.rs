//! The way out onto bearers: packets are gathered into blocks, blocks wait in lanes, and lanes
//! take turns.

mod bearer;
mod framing;
mod group;
mod lane;
mod outcome;
mod pacer;
mod scheduler;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use rustc_hash::FxHashMap;

pub(crate) use bearer::{BearerCommand, BearerSetup, BearerShared};
pub(crate) use framing::{Framing, Stream, Transport};
pub(crate) use group::{GroupCommand, Route};
pub(crate) use lane::{RUN_BYTES, RUN_PACKETS};

use super::Home;
use super::batch::Batch;
use crate::block::{LARGEST, Packet, Pool};
use crate::window::Window;

/// Whom packets are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    /// Finished datagrams for one lane, with their group if the bearer is native.
    Lane(u64, Option<SocketAddr>),
    /// Payloads for every lane of a group, but for the one named.
    Group(u64, Option<u64>),
}

/// The packets of this turn that have the same target. They become one block, and so one run.
struct Gathering {
    target: Target,
    window: Arc<Window>,
    since: Instant,
}

pub(super) struct Egress {
    peers: Vec<Arc<Home>>,
    scheduler: scheduler::Scheduler,
    outcomes: outcome::Outcomes,
    groups: FxHashMap<u64, group::Group>,
    gathering: Option<Gathering>,
    bytes: Box<[u8]>,
    used: usize,
    packets: Vec<Packet>,
}

impl Egress {
    pub(super) fn new(index: usize, homes: &[Arc<Home>], offload: bool, now: Instant) -> Self {
        Self {
            peers: homes.to_vec(),
            scheduler: scheduler::Scheduler::new(homes[index].clone(), offload, now),
            outcomes: outcome::Outcomes::default(),
            groups: FxHashMap::default(),
            gathering: None,
            bytes: vec![0; LARGEST].into(),
            used: 0,
            packets: Vec::with_capacity(lane::RUN_PACKETS),
        }
    }

    pub(super) fn home(&self) -> &Home {
        &self.scheduler.home
    }

    pub(super) fn now(&self) -> Instant {
        self.scheduler.now
    }

    pub(super) fn set_time(&mut self, now: Instant) {
        self.scheduler.now = now;
    }

    pub(super) fn obey_bearer(&mut self, id: u64, command: BearerCommand) {
        self.seal();
        self.scheduler.obey(id, command);
    }

    pub(super) fn close_all(&mut self) {
        self.scheduler.bearers.clear();
    }

    /// Adds a packet of `len` bytes, at most 65,535, which `write` fills in. It counts against
    /// `window` from when its block is sealed.
    #[inline]
    pub(super) fn append(
        &mut self,
        target: Target,
        window: &Arc<Window>,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) {
        // What RTP in an IPv4 tunnel adds to a payload, so that there a full block is one run.
        const FRAMING: usize = 40;
        let framed = match target {
            Target::Lane(..) => 0,
            Target::Group(..) => FRAMING * (self.packets.len() + 1),
        };
        let joins = self.gathering.as_ref().is_some_and(|g| g.target == target);
        if !joins || self.packets.len() == lane::RUN_PACKETS || self.used + len + framed > RUN_BYTES
        {
            self.seal();
            self.gathering = Some(Gathering {
                target,
                window: window.clone(),
                since: self.now(),
            });
        }
        let bytes = &mut self.bytes[self.used..][..len];
        write(bytes);
        self.used += len;
        self.packets.push(match target {
            Target::Lane(..) => Packet::finished(len),
            Target::Group(..) => Packet::payload(bytes),
        });
    }

    /// Queues what has been gathered.
    pub(super) fn seal(&mut self) {
        let Some(gathering) = self.gathering.take() else {
            return;
        };
        let used = std::mem::take(&mut self.used);
        let block = self.scheduler.home.pool.make(used, |block| {
            block.bytes[..used].copy_from_slice(&self.bytes[..used]);
            block.packets.append(&mut self.packets);
            block.label.hold = Some(gathering.window.hold(Pool::size_for(used)));
            block.label.arrived = Some(gathering.since);
            if let Target::Lane(_, to) = gathering.target {
                block.label.to = to;
            }
        });
        match gathering.target {
            Target::Lane(lane, _) => self.scheduler.enqueue(lane, block),
            Target::Group(group, except) => self.deliver(group, except, &block),
        }
    }

    pub(super) fn fill(&mut self, batch: &mut Batch) {
        self.outcomes.weed(&self.scheduler, batch);
        if batch.datagrams.is_empty() {
            self.scheduler.fill(batch);
            if batch.datagrams.is_empty() {
                batch.finish_datagrams();
            }
        }
    }

    pub(super) fn handle_sent(&mut self, batch: &mut Batch) {
        self.outcomes.settle(&mut self.scheduler, batch);
    }

    pub(super) fn deadline(&self, batch: &Batch) -> Option<Instant> {
        if !batch.datagrams.is_empty() {
            Some(self.outcomes.retry_at(self.now()))
        } else if self.gathering.is_some() {
            Some(self.now())
        } else {
            self.scheduler.deadline()
        }
    }
}
