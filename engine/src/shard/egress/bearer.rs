//! One bearer: its outlets, its pacer, and which of its lanes goes next.

use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use super::framing::Framing;
use super::lane::{Allowance, RUN_PACKETS};
use super::pacer::Pacer;
use crate::Priority;
use crate::block::Shared;
use crate::counters::{Count, Counters, Dropped};
use crate::path::{Outlet, Shape};
use crate::shard::batch::{Batch, DatagramSend, Run};

/// What a bearer's handle can see of it.
#[derive(Debug, Default)]
pub(crate) struct BearerShared {
    pub(crate) packets: Count,
    pub(crate) bytes: Count,
    pub(crate) dropped: Count,
    pub(crate) closed: AtomicBool,
    /// In bits a second; zero if it is not paced.
    pub(crate) rate: AtomicU64,
}

pub(crate) struct BearerSetup {
    pub(crate) shape: Shape,
    pub(crate) outlets: Vec<Outlet>,
    pub(crate) rate: Option<u64>,
    pub(crate) burst: Option<usize>,
    pub(crate) shared: Arc<BearerShared>,
}

pub(crate) enum BearerCommand {
    Open(Box<BearerSetup>),
    Close,
    SetRate(Option<u64>),
    SetOutlets(Vec<Outlet>),
    SetLoss(f64),
    OpenLane(u64, Priority, Framing),
    SetLanePriority(u64, Priority),
    /// Removes a lane once it has sent what it holds.
    EndLane(u64),
    /// Removes a lane and drops what it holds.
    AbortLane(u64),
    Enqueue(u64, Shared),
    /// Queues finished datagrams on a lane that is opened when it is first needed.
    Inject(u64, Priority, Shared),
    /// Queues a marker on every lane.
    Mark(Shared),
}

pub(super) struct Bearer {
    pub(super) shape: Shape,
    pub(super) outlets: Vec<Outlet>,
    pub(super) pacer: Option<Pacer>,
    burst: Option<usize>,
    /// The share of packets to drop on purpose.
    pub(super) loss: f64,
    /// Cleared for good when offload fails on this bearer's path.
    pub(super) offload: bool,
    pub(super) shared: Arc<BearerShared>,
    pub(super) lanes: Vec<u64>,
    /// The lanes that hold something, by priority, in the order of their turns.
    pub(super) active: [VecDeque<u64>; Priority::COUNT],
    /// Which of the shard's ready lists the bearer is in.
    pub(super) listed: [bool; Priority::COUNT],
    /// When its pacer lets it go on, if it is waiting for that.
    pub(super) due: Option<Instant>,
}

impl Bearer {
    pub(super) fn new(setup: BearerSetup, offload: bool, now: Instant) -> Self {
        let mut bearer = Self {
            shape: setup.shape,
            outlets: setup.outlets,
            pacer: None,
            burst: setup.burst,
            loss: 0.0,
            offload,
            shared: setup.shared,
            lanes: Vec::new(),
            active: Default::default(),
            listed: Default::default(),
            due: None,
        };
        bearer.set_rate(setup.rate, now);
        bearer
    }

    pub(super) fn set_rate(&mut self, rate: Option<u64>, now: Instant) {
        let mut pacer = rate.map(|rate| Pacer::new(rate, self.burst, self.shape.mtu, now));
        if let (Some(new), Some(old)) = (&mut pacer, &mut self.pacer) {
            new.succeed(old, now);
        }
        (self.pacer, self.due) = (pacer, None);
    }

    /// The index of the highest priority that has something to send.
    pub(super) fn top(&self) -> Option<usize> {
        self.active.iter().position(|lanes| !lanes.is_empty())
    }

    /// What the next run may be, if the pacer lets anything go.
    pub(super) fn allowance(&mut self, now: Instant, millis: u32) -> Option<Allowance> {
        let bytes = match &mut self.pacer {
            Some(pacer) => pacer.allowance(now)?,
            None => usize::MAX,
        };
        let offload = self.offload && self.outlets.first().is_none_or(|o| o.socket.offload);
        Some(Allowance {
            shape: self.shape,
            packets: match offload && self.loss == 0.0 {
                true => RUN_PACKETS,
                false => 1,
            },
            bytes,
            millis,
        })
    }

    /// The length of a run's IP packets as they go on air.
    pub(super) fn air_bytes(&self, run: &Run) -> usize {
        run.range.len() + run.packets * self.shape.counted(run.group)
    }

    pub(super) fn count_sent(&self, run: &Run) {
        self.shared.packets.add(run.packets);
        self.shared.bytes.add(self.air_bytes(run));
    }

    pub(super) fn count_dropped(&self, counters: &Counters, reason: Dropped, packets: usize) {
        self.shared.dropped.add(packets);
        counters.drop_packets(reason, packets);
    }

    /// Pays for a run and adds it to the batch, once for each address.
    pub(super) fn dispatch(&mut self, id: u64, run: Run, batch: &mut Batch, counters: &Counters) {
        let cost = self.air_bytes(&run);
        if let Some(pacer) = &mut self.pacer {
            pacer.spend(cost);
        }
        if self.loss > 0.0 && rand::random_bool(self.loss) {
            return self.count_dropped(counters, Dropped::Injected, run.packets);
        }
        let mut routed = false;
        for (index, outlet) in self.outlets.iter().enumerate() {
            let family = outlet.socket.local.is_ipv4();
            let Some(to) = outlet.to.or(run.group.filter(|to| to.is_ipv4() == family)) else {
                continue;
            };
            routed = true;
            batch.push_datagrams(DatagramSend {
                run: run.clone(),
                bearer: id,
                outlet: index,
                socket: outlet.socket.socket.as_raw_fd(),
                to,
                result: Err(libc::ECANCELED),
            });
        }
        match routed {
            true => {}
            // A downlink that nobody listens to is still on air.
            false if self.shape.is_tunnel() => self.count_sent(&run),
            false => self.count_dropped(counters, Dropped::NoRoute, run.packets),
        }
    }
}

impl Drop for Bearer {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
    }
}
