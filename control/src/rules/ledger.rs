//! The communications held in memory, with how far each has come. Storage holds them all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mbcast_signalling::Ids;

use super::communication::{bitmap, is_set};
use super::forwarding::Round;
use super::{Communication, Report, Serial};

/// What idle entries may weigh. Older ones are read back from storage when they are needed.
const BUDGET_BYTES: usize = 32 << 20;

/// How far one recipient's copy has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Delivered or given up.
    Done,
    /// Listed in the recipient's mailbox.
    Waiting,
    /// Queued by congestion control, or carried by a session and not confirmed.
    Held,
    /// Sent by SIP MESSAGE, and not answered.
    Sent,
}

#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) stage: Stage,
    /// The bits of each `Disposition` that the recipient has reported.
    pub(super) reported: u8,
    /// Tells the current attempt's answers from an earlier one's.
    pub(super) attempt: u8,
    /// Devices that have not answered the current attempt.
    pub(super) unanswered: u8,
}

pub(crate) struct Entry {
    pub(crate) communication: Arc<Communication>,
    pub(super) slots: Vec<Slot>,
    /// How many slots are at each stage.
    counts: [usize; 4],
    pub(super) rounds: [Round; 2],
    /// The places of a partner's users whom it did not reach. No aggregate waits for them.
    pub(super) excused: BTreeSet<usize>,
}

/// A communication as storage has it.
pub(crate) struct Stored {
    pub(crate) communication: Arc<Communication>,
    /// A bit for each recipient still to be reached.
    pub(crate) pending: Vec<u8>,
    /// In order of arrival.
    pub(crate) reports: Vec<Report>,
}

impl Stored {
    /// Each recipient's set of dispositions.
    pub(crate) fn reported(&self) -> Vec<u8> {
        let mut sets = vec![0; self.communication.recipients.len()];
        for report in &self.reports {
            if let Some(index) = self.communication.position(&report.user) {
                sets[index] |= report.disposition as u8;
            }
        }
        sets
    }

    pub(crate) fn is_pending(&self, index: usize) -> bool {
        is_set(&self.pending, index)
    }
}

/// What changed without a request to acknowledge. It is stored lazily: losing it only repeats a delivery.
#[derive(Clone)]
pub(crate) enum Progress {
    /// Who is still to be reached; `None` for nobody.
    Pending(Serial, Option<Vec<u8>>),
    /// The sender has a round's reports up to this number.
    Forwarded(Serial, usize, Serial),
}

impl Entry {
    pub(super) fn new(communication: Arc<Communication>, stage: impl Fn(usize) -> Stage) -> Self {
        let mut counts = [0; 4];
        let slot = |index| {
            let stage = stage(index);
            counts[stage as usize] += 1;
            Slot {
                stage,
                reported: 0,
                attempt: 0,
                unanswered: 0,
            }
        };
        let slots = (0..communication.recipients.len()).map(slot).collect();
        Self {
            communication,
            slots,
            counts,
            rounds: Default::default(),
            excused: Default::default(),
        }
    }

    pub(super) fn count(&self, stage: Stage) -> usize {
        self.counts[stage as usize]
    }

    pub(crate) fn pending(&self) -> usize {
        self.slots.len() - self.count(Stage::Done)
    }

    /// A stored report shows that a delivery succeeded, even if that was never stored.
    pub(super) fn restore_delivered(&mut self, index: usize) {
        self.counts[std::mem::replace(&mut self.slots[index].stage, Stage::Done) as usize] -= 1;
        self.counts[Stage::Done as usize] += 1;
    }

    pub(super) fn pending_map(&self, also: Option<usize>) -> Vec<u8> {
        bitmap(
            (self.slots.iter().enumerate())
                .map(|(index, slot)| slot.stage != Stage::Done || also == Some(index)),
        )
    }

    fn weight(&self) -> usize {
        512 + self.communication.template.len() + 32 * self.slots.len()
    }

    fn is_idle(&self) -> bool {
        self.count(Stage::Held) + self.count(Stage::Sent) == 0
            && self.rounds.iter().all(Round::is_idle)
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    entries: BTreeMap<Serial, Entry>,
    by_ids: BTreeSet<(Ids, Serial)>,
    /// Entries whose pending recipients differ from those stored.
    dirty: BTreeSet<Serial>,
    forwarded: Vec<Progress>,
    weight: usize,
}

impl Ledger {
    pub(crate) fn get(&self, serial: Serial) -> Option<&Entry> {
        self.entries.get(&serial)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub(super) fn get_mut(&mut self, serial: Serial) -> Option<&mut Entry> {
        self.entries.get_mut(&serial)
    }

    /// The communications that have these identifiers, newest first.
    pub(crate) fn with_ids(&self, ids: Ids) -> impl Iterator<Item = &Arc<Communication>> {
        let serials = self.by_ids.range((ids, 0)..=(ids, Serial::MAX)).rev();
        serials.filter_map(|(_, serial)| Some(&self.entries.get(serial)?.communication))
    }

    pub(super) fn insert(&mut self, entry: Entry) {
        let serial = entry.communication.serial;
        self.by_ids
            .extend(entry.communication.ids.map(|ids| (ids, serial)));
        self.weight += entry.weight();
        self.entries.insert(serial, entry);
    }

    /// Forgets an entry, with whatever of its progress is not stored.
    pub(super) fn remove(&mut self, serial: Serial) {
        if let Some(entry) = self.entries.remove(&serial) {
            self.weight -= entry.weight();
            self.dirty.remove(&serial);
            if let Some(ids) = entry.communication.ids {
                self.by_ids.remove(&(ids, serial));
            }
        }
    }

    /// Moves a slot, and returns the stage that it had.
    pub(super) fn set_stage(
        &mut self,
        serial: Serial,
        index: usize,
        stage: Stage,
    ) -> Option<Stage> {
        let entry = self.entries.get_mut(&serial)?;
        let before = std::mem::replace(&mut entry.slots[index].stage, stage);
        entry.counts[before as usize] -= 1;
        entry.counts[stage as usize] += 1;
        if (before == Stage::Done) != (stage == Stage::Done) {
            self.dirty.insert(serial);
        }
        Some(before)
    }

    pub(super) fn note_forwarded(&mut self, serial: Serial, round: usize, through: Serial) {
        self.forwarded
            .push(Progress::Forwarded(serial, round, through));
    }

    /// Lets go of what is over budget, then takes what has to be stored. In that order, an entry
    /// stays in memory until the call after the one that handed out its progress.
    pub(crate) fn poll_progress(&mut self) -> Vec<Progress> {
        self.trim();
        let mut progress = std::mem::take(&mut self.forwarded);
        for serial in std::mem::take(&mut self.dirty) {
            if let Some(entry) = self.entries.get(&serial) {
                progress.push(Progress::Pending(
                    serial,
                    (entry.pending() > 0).then(|| entry.pending_map(None)),
                ));
            }
        }
        progress
    }

    /// Takes back progress that could not be stored, for the communications that are still held.
    pub(crate) fn handle_unstored(&mut self, progress: Vec<Progress>) {
        for step in progress {
            let (Progress::Pending(serial, _) | Progress::Forwarded(serial, ..)) = step;
            match step {
                _ if !self.entries.contains_key(&serial) => {}
                Progress::Pending(..) => _ = self.dirty.insert(serial),
                Progress::Forwarded(..) => self.forwarded.push(step),
            }
        }
    }

    pub(crate) fn trim(&mut self) {
        self.evict(BUDGET_BYTES);
    }

    pub(super) fn evict(&mut self, budget: usize) {
        let (mut evicted, mut weight) = (Vec::new(), self.weight);
        for (serial, entry) in &self.entries {
            if weight <= budget {
                break;
            }
            if entry.is_idle() && !self.dirty.contains(serial) {
                weight -= entry.weight();
                evicted.push(*serial);
            }
        }
        evicted.into_iter().for_each(|serial| self.remove(serial));
    }
}
