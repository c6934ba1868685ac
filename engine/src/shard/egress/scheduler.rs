//! Which bearer sends next: strict priority, then turns, each within its rate.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::bearer::{Bearer, BearerCommand};
use super::framing::{Framing, Transport};
use super::lane::Lane;
use crate::Priority;
use crate::block::Shared;
use crate::counters::Dropped;
use crate::shard::Home;
use crate::shard::batch::Batch;
use crate::srtp::Protector;

/// Bounds a turn in which runs go nowhere, and so never fill the batch.
const RUNS_PER_TURN: usize = 256;

/// The bearers that have something to send. Entries may be stale, and are checked when taken.
#[derive(Default)]
struct Agenda {
    ready: [VecDeque<u64>; Priority::COUNT],
    paced: BinaryHeap<Reverse<(Instant, u64)>>,
}

impl Agenda {
    /// Puts a bearer where it belongs: nowhere if it is idle or already waits for its pacer.
    #[inline]
    fn enter(&mut self, id: u64, bearer: &mut Bearer) {
        let (Some(top), None) = (bearer.top(), bearer.due) else {
            return;
        };
        bearer.due = bearer.pacer.as_ref().and_then(|pacer| pacer.due());
        if let Some(due) = bearer.due {
            self.paced.push(Reverse((due, id)));
        } else if !std::mem::replace(&mut bearer.listed[top], true) {
            self.ready[top].push_back(id);
        }
    }

    fn next(&mut self) -> Option<(usize, u64)> {
        let mut lists = self.ready.iter_mut().enumerate();
        lists.find_map(|(priority, list)| Some((priority, list.pop_front()?)))
    }
}

pub(super) struct Scheduler {
    pub(super) home: Arc<Home>,
    pub(super) now: Instant,
    epoch: Instant,
    offload: bool,
    pub(super) bearers: FxHashMap<u64, Bearer>,
    lanes: FxHashMap<u64, Lane>,
    agenda: Agenda,
}

impl Scheduler {
    pub(super) fn new(home: Arc<Home>, offload: bool, now: Instant) -> Self {
        Self {
            home,
            now,
            epoch: now,
            offload,
            bearers: FxHashMap::default(),
            lanes: FxHashMap::default(),
            agenda: Agenda::default(),
        }
    }

    pub(super) fn obey(&mut self, id: u64, command: BearerCommand) {
        match command {
            BearerCommand::Open(setup) => {
                let bearer = Bearer::new(*setup, self.offload, self.now);
                self.bearers.insert(id, bearer);
                self.home.counters.bearers.set(self.bearers.len());
            }
            BearerCommand::Close => self.close(id),
            BearerCommand::SetRate(rate) => self.change(id, |b, now| b.set_rate(rate, now)),
            BearerCommand::SetOutlets(outlets) => self.change(id, |b, _| b.outlets = outlets),
            BearerCommand::SetLoss(loss) => self.change(id, |b, _| b.loss = loss),
            BearerCommand::OpenLane(lane, priority, framing) => {
                self.open_lane(lane, Lane::new(id, priority, framing));
            }
            BearerCommand::SetLanePriority(lane, priority) => self.set_priority(lane, priority),
            BearerCommand::EndLane(lane) => self.end_lane(lane),
            BearerCommand::AbortLane(lane) => self.remove_lane(lane),
            BearerCommand::Enqueue(lane, block) => self.enqueue(lane, block),
            BearerCommand::Inject(lane, priority, block) => {
                if !self.lanes.contains_key(&lane) {
                    self.open_lane(lane, Lane::new(id, priority, Framing::Finished));
                }
                self.enqueue(lane, block);
            }
            BearerCommand::Mark(marker) => {
                for lane in self.bearers.get(&id).map_or(&[][..], |b| &b.lanes) {
                    (self.lanes.entry(*lane)).and_modify(|lane| lane.push(marker.clone()));
                }
            }
        }
    }

    fn change(&mut self, id: u64, change: impl FnOnce(&mut Bearer, Instant)) {
        if let Some(bearer) = self.bearers.get_mut(&id) {
            change(bearer, self.now);
            self.agenda.enter(id, bearer);
        }
    }

    fn close(&mut self, id: u64) {
        let Some(bearer) = self.bearers.remove(&id) else {
            return;
        };
        let lanes: Vec<Lane> = (bearer.lanes.iter())
            .filter_map(|lane| self.lanes.remove(lane))
            .collect();
        let queued = lanes.iter().map(Lane::queued_packets).sum();
        bearer.count_dropped(&self.home.counters, Dropped::Closed, queued);
        self.home.counters.bearers.set(self.bearers.len());
        // Before the lanes, so that whoever their blocks wake sees that the bearer has closed.
        drop(bearer);
    }

    pub(super) fn open_lane(&mut self, id: u64, lane: Lane) {
        if let Some(bearer) = self.bearers.get_mut(&lane.bearer) {
            bearer.lanes.push(id);
            self.lanes.insert(id, lane);
        }
    }

    pub(super) fn end_lane(&mut self, id: u64) {
        match self.lanes.get_mut(&id) {
            Some(lane) if !lane.is_empty() => lane.ending = true,
            _ => self.remove_lane(id),
        }
    }

    fn remove_lane(&mut self, id: u64) {
        if let Some(lane) = self.lanes.remove(&id)
            && let Some(bearer) = self.bearers.get_mut(&lane.bearer)
        {
            bearer.lanes.retain(|other| *other != id);
            bearer.active[lane.priority.index()].retain(|other| *other != id);
            bearer.count_dropped(&self.home.counters, Dropped::Closed, lane.queued_packets());
        }
    }

    /// Changes a lane's priority, for what it holds already too.
    pub(super) fn set_priority(&mut self, id: u64, priority: Priority) {
        let Some(lane) = self.lanes.get_mut(&id) else {
            return;
        };
        let old = std::mem::replace(&mut lane.priority, priority);
        if !lane.is_empty() {
            let bearer = lane.bearer;
            self.change(bearer, |bearer, _| {
                bearer.active[old.index()].retain(|other| *other != id);
                bearer.active[priority.index()].push_back(id);
            });
        }
    }

    pub(super) fn rekey(&mut self, id: u64, protector: Box<Protector>) {
        if let Some(Framing::Flow(stream)) = self.lanes.get_mut(&id).map(|lane| &mut lane.framing) {
            stream.transport = Transport::Srtp(protector);
        }
    }

    #[inline]
    pub(super) fn enqueue(&mut self, id: u64, block: Shared) {
        let Some(lane) = self.lanes.get_mut(&id) else {
            let packets = block.packets.len();
            return self.home.counters.drop_packets(Dropped::Closed, packets);
        };
        let was_empty = lane.is_empty();
        lane.push(block);
        if was_empty
            && !lane.is_empty()
            && let Some(bearer) = self.bearers.get_mut(&lane.bearer)
        {
            if let (None, Some(pacer)) = (bearer.top(), &mut bearer.pacer) {
                pacer.resume(self.now);
            }
            bearer.active[lane.priority.index()].push_back(id);
            self.agenda.enter(lane.bearer, bearer);
        }
    }

    /// Adds runs to the batch until it is full or no bearer may send.
    pub(super) fn fill(&mut self, batch: &mut Batch) {
        while let Some(&Reverse((due, id))) = self.agenda.paced.peek()
            && due <= self.now
        {
            self.agenda.paced.pop();
            self.change(id, |bearer, now| {
                if bearer.due == Some(due) {
                    bearer.due = None;
                    bearer.pacer.iter_mut().for_each(|pacer| pacer.refill(now));
                }
            });
        }
        let millis = (self.now - self.epoch).as_millis() as u32;
        for _ in 0..RUNS_PER_TURN {
            if !batch.takes_datagrams() {
                break;
            }
            match self.agenda.next() {
                Some((listed, id)) => self.serve(id, listed, millis, batch),
                None => break,
            }
        }
    }

    /// Takes one run from the bearer's most urgent lane.
    fn serve(&mut self, id: u64, listed: usize, millis: u32, batch: &mut Batch) {
        let Some(bearer) = self.bearers.get_mut(&id) else {
            return;
        };
        bearer.listed[listed] = false;
        let mut ended = None;
        if let (Some(top), None) = (bearer.top(), bearer.due)
            && let Some(allowance) = bearer.allowance(self.now, millis)
            && let Some(lane_id) = bearer.active[top].pop_front()
            && let Some(lane) = self.lanes.get_mut(&lane_id)
            && let Some(run) = lane.take(allowance, batch)
        {
            bearer.dispatch(id, run, batch, &self.home.counters);
            match lane.is_empty() {
                true => ended = lane.ending.then_some(lane_id),
                false => bearer.active[top].push_back(lane_id),
            }
        }
        self.agenda.enter(id, bearer);
        if let Some(lane) = ended {
            self.remove_lane(lane);
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.agenda.ready.iter().all(VecDeque::is_empty) {
            true => self.agenda.paced.peek().map(|Reverse((due, _))| *due),
            false => Some(self.now),
        }
    }
}
