//! Getting each accepted communication to each of its recipients, however long that takes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ledger::{Entry, Stage};
use super::{
    Announcing, Communication, Effect, Event, Kind, Serial, Start, State, Stored, Timer, Urgency,
};
use crate::clock::Time;
use crate::id::Id;

/// Unanswered messages to one user. It keeps a stalled device from holding the server's memory.
const WINDOW: usize = 32;
/// A full window that has not moved for this long is a stalled device, not congestion.
const STALL: Duration = Duration::from_secs(2);
/// The pause after our own transport had no room.
const BUSY_PAUSE: Duration = Duration::from_millis(500);

/// Names what a MESSAGE was sent for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Ticket {
    Delivery {
        serial: Serial,
        index: u32,
        attempt: u8,
    },
    /// One of the messages that together carry a batch of reports.
    Reports {
        serial: Serial,
        round: u8,
        attempt: u8,
        message: u32,
    },
}

/// How a MESSAGE fared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    Delivered,
    /// The device will never take it.
    Refused,
    /// Worth trying again after TDP1.
    Failed,
    /// It never left this server.
    Busy,
}

/// What a user has yet to be sent: messages to them, and reports on messages from them.
#[derive(Default)]
pub(super) struct Mailbox {
    unanswered: usize,
    /// When the window last opened or moved.
    moved: Time,
    /// To be sent as the window allows.
    due: BTreeSet<Serial>,
    /// To be sent when the user returns, or the resend timer fires.
    resting: BTreeSet<Serial>,
    resend_at: Option<Time>,
    stalled: bool,
    recalling: bool,
}

impl Mailbox {
    pub(super) fn rests(&self, serial: Serial) -> bool {
        self.resting.contains(&serial)
    }
}

impl State {
    pub(super) fn start_delivery(
        &mut self,
        now: Time,
        communication: Arc<Communication>,
        start: Start,
    ) {
        let (serial, addressed) = (communication.serial, communication.addressed);
        self.metrics.accepted(communication.kind);
        if matches!(start, Start::Elsewhere) {
            return;
        }
        let stage = |index| {
            if index < addressed {
                Stage::Held
            } else {
                Stage::Done
            }
        };
        self.ledger.insert(Entry::new(communication, stage));
        match start {
            Start::Now => self.release_held(now, serial, None),
            Start::Announcing(first) => self.release_held(now, serial, Some(&first)),
            Start::Queued => {
                self.load.queue.push_back(serial);
                self.drain_queue(now);
            }
            Start::Relayed | Start::Elsewhere => {}
        }
    }

    pub(super) fn repeat_delivery(&mut self, now: Time, communication: &Arc<Communication>) {
        let serial = communication.serial;
        for (index, user) in communication.recipients[..communication.addressed]
            .iter()
            .enumerate()
        {
            if self.ledger.get(serial).is_none() {
                self.rest(serial, user);
                self.wake(now, user);
            } else {
                self.set_stage(now, serial, index, user, Stage::Held);
            }
        }
        self.release_held(now, serial, None);
    }

    /// Sends by SIP MESSAGE to everyone for whom a communication was held back.
    pub(crate) fn release_held(&mut self, now: Time, serial: Serial, first: Option<&Announcing>) {
        let Some(entry) = self.ledger.get(serial) else {
            return;
        };
        let communication = entry.communication.clone();
        let held: Vec<_> = (0..entry.slots.len())
            .filter(|&index| entry.slots[index].stage == Stage::Held)
            .filter(|&index| {
                !self.awaits_crossing(&communication, &communication.recipients[index])
            })
            .collect();
        for index in held {
            let user = &communication.recipients[index];
            let mailbox = self.mailbox(user);
            let full = mailbox.unanswered >= WINDOW;
            if communication.urgency != Urgency::Normal || (!full && mailbox.due.is_empty()) {
                self.send(now, &communication, index, first);
                continue;
            }
            if full && now - mailbox.moved > STALL {
                mailbox.stalled = true;
                self.rest_all(user);
                self.rest(serial, user);
            } else if mailbox.due.insert(serial) {
                self.load.active += 1;
            }
            self.ledger.set_stage(serial, index, Stage::Waiting);
        }
    }

    /// Whether a session still waits for someone to confirm.
    pub(crate) fn is_held(&self, serial: Serial) -> bool {
        self.ledger
            .get(serial)
            .is_some_and(|entry| entry.count(Stage::Held) > 0)
    }

    /// The recipients who have not confirmed a message that a session carries, in order.
    pub(crate) fn unconfirmed(&self, serial: Serial) -> Vec<Id> {
        let Some(entry) = self.ledger.get(serial) else {
            return Vec::new();
        };
        let slots = entry.slots.iter().zip(&entry.communication.recipients);
        slots
            .filter(|(slot, _)| slot.stage == Stage::Held)
            .map(|(_, user)| user.clone())
            .collect()
    }

    /// Notes that a recipient has a communication, or will not take it.
    pub(crate) fn confirm(&mut self, now: Time, serial: Serial, user: &Id) {
        if let Some(index) = self
            .ledger
            .get(serial)
            .and_then(|entry| entry.communication.position(user))
        {
            self.set_stage(now, serial, index, user, Stage::Done);
            self.catch_up(now, user);
            self.drain_queue(now);
        }
    }

    /// Confirms an offer for those who have answered it.
    pub(crate) fn confirm_answered(&mut self, now: Time, serial: Serial) {
        let Some(entry) = self.ledger.get(serial) else {
            return;
        };
        let slots = entry.slots.iter().zip(&entry.communication.recipients);
        let users: Vec<_> = slots
            .filter(|(slot, _)| slot.reported != 0)
            .map(|(_, user)| user.clone())
            .collect();
        users
            .iter()
            .for_each(|user| self.confirm(now, serial, user));
    }

    pub(super) fn withdraw(&mut self, now: Time, serial: Serial) {
        self.emit(Event::Withdrawn(serial));
        if let Some(communication) = self
            .ledger
            .get(serial)
            .map(|entry| entry.communication.clone())
        {
            for user in &communication.recipients {
                self.confirm(now, serial, user);
            }
        }
    }

    /// TS 24.282 12.2.2.1: after UNDELIVERED the message goes again when TDP1 expires.
    pub(super) fn deliver_later(&mut self, now: Time, serial: Serial, user: &Id) {
        if let Some(entry) = self.ledger.get(serial)
            && let Some(index) = entry.communication.position(user)
        {
            if entry.slots[index].reported != 0 {
                return;
            }
            self.set_stage(now, serial, index, user, Stage::Waiting);
        }
        self.retry(now, serial, user, Outcome::Failed);
        self.catch_up(now, user);
    }

    pub(crate) fn handle_outcome(&mut self, now: Time, ticket: Ticket, outcome: Outcome) {
        match ticket {
            Ticket::Delivery {
                serial,
                index,
                attempt,
            } => self.handle_answer(now, serial, index as usize, attempt, outcome),
            Ticket::Reports {
                serial,
                round,
                attempt,
                message,
            } => {
                self.handle_reports_answer(
                    now,
                    serial,
                    round.into(),
                    (attempt, message as usize),
                    outcome,
                );
            }
        }
        self.drain_queue(now);
    }

    fn handle_answer(
        &mut self,
        now: Time,
        serial: Serial,
        index: usize,
        attempt: u8,
        outcome: Outcome,
    ) {
        let Some(entry) = self.ledger.get_mut(serial) else {
            return;
        };
        let user = entry.communication.recipients[index].clone();
        let slot = &mut entry.slots[index];
        if slot.stage != Stage::Sent || slot.attempt != attempt {
            return;
        }
        slot.unanswered = slot.unanswered.saturating_sub(1);
        match outcome {
            Outcome::Delivered => self.metrics.unicast_deliveries.inc(),
            // Another of the user's devices may yet take it.
            _ if slot.unanswered > 0 => return,
            Outcome::Refused => self.give_up(serial, &user, "refused"),
            Outcome::Failed | Outcome::Busy => {
                self.set_stage(now, serial, index, &user, Stage::Waiting);
                self.rest_all(&user);
                return self.retry(now, serial, &user, outcome);
            }
        };
        self.set_stage(now, serial, index, &user, Stage::Done);
        if std::mem::take(&mut self.mailbox(&user).stalled) {
            self.wake(now, &user);
        } else {
            self.catch_up(now, &user);
        }
    }

    /// Sends one recipient's copy to each device that takes it, or leaves it to wait.
    fn send(
        &mut self,
        now: Time,
        communication: &Communication,
        index: usize,
        first: Option<&Announcing>,
    ) {
        let (serial, user) = (communication.serial, &communication.recipients[index]);
        if now >= communication.expires {
            self.give_up(serial, user, "expired");
            return self.set_stage(now, serial, index, user, Stage::Done);
        }
        // A partner system gets one copy for all its users, and does their delivering.
        if self.is_foreign(user) {
            return self.send_abroad(now, serial, user);
        }
        let Some(entry) = self.ledger.get_mut(serial) else {
            return;
        };
        let slot = &mut entry.slots[index];
        let attempt = slot.attempt.wrapping_add(1);
        let before = self.effects.len();
        let first = first.filter(|first| first.users.binary_search(user).is_ok());
        let template = first.map_or(&communication.template, |first| &first.template);
        // The server's word about a file follows the user, affiliated or not.
        let group = communication
            .group
            .as_ref()
            .filter(|_| communication.kind != Kind::FileNotice);
        let targets = self
            .registry
            .serving(user, group)
            .filter_map(|device| device.target());
        self.effects
            .extend(targets.take(u8::MAX.into()).map(|target| Effect::Send {
                target,
                service: communication.kind.service(),
                template: template.clone(),
                ticket: Some(Ticket::Delivery {
                    serial,
                    index: index as u32,
                    attempt,
                }),
            }));
        slot.unanswered = (self.effects.len() - before) as u8;
        if slot.unanswered == 0 {
            self.set_stage(now, serial, index, user, Stage::Waiting);
            return self.rest(serial, user);
        }
        if std::mem::replace(&mut slot.attempt, attempt) != 0 {
            self.metrics.resends.inc();
        }
        self.set_stage(now, serial, index, user, Stage::Sent);
    }

    /// Moves a slot, keeping the user's mailbox and the server's load in step.
    pub(super) fn set_stage(
        &mut self,
        now: Time,
        serial: Serial,
        index: usize,
        user: &Id,
        stage: Stage,
    ) {
        let before = self.ledger.set_stage(serial, index, stage);
        if stage == Stage::Sent && before != Some(Stage::Sent) {
            self.load.active += 1;
            let mailbox = self.mailbox(user);
            if mailbox.unanswered == 0 {
                mailbox.moved = now;
            }
            mailbox.unanswered += 1;
        } else if stage != Stage::Sent && before == Some(Stage::Sent) {
            self.load.active -= 1;
            let mailbox = self.mailbox(user);
            mailbox.unanswered -= 1;
            mailbox.moved = now;
        }
        if before == Some(Stage::Waiting) && stage != Stage::Waiting {
            let mailbox = self.mailbox(user);
            mailbox.resting.remove(&serial);
            self.load.active -= usize::from(mailbox.due.remove(&serial));
        }
    }

    fn mailbox(&mut self, user: &Id) -> &mut Mailbox {
        self.mailboxes.entry(user.clone()).or_default()
    }

    pub(super) fn is_waiting(&self, user: &Id, serial: Serial) -> bool {
        (self.mailboxes.get(user)).is_some_and(|mailbox| {
            mailbox.resting.contains(&serial) || mailbox.due.contains(&serial)
        })
    }

    pub(super) fn rest(&mut self, serial: Serial, user: &Id) {
        let limit = self.config.limits.waiting_messages as usize;
        let resting = &mut self.mailbox(user).resting;
        resting.insert(serial);
        if resting.len() > limit
            && let Some(oldest) = resting.pop_first()
        {
            self.give_up(oldest, user, "too_many_waiting");
        }
    }

    fn give_up(&self, serial: Serial, user: &Id, reason: &'static str) -> u64 {
        let entry = self.ledger.get(serial);
        crate::trail::abandoned(
            entry.and_then(|entry| entry.communication.ids),
            user,
            reason,
        );
        self.metrics.abandoned(reason)
    }

    /// Stops counting as load what is due to stalled devices. A new message for one does that too,
    /// but a congested server takes no new messages.
    pub(super) fn rest_stalled(&mut self, now: Time) {
        let mut users = Vec::new();
        for (user, mailbox) in &mut self.mailboxes {
            if mailbox.unanswered >= WINDOW
                && now - mailbox.moved > STALL
                && !mailbox.due.is_empty()
            {
                mailbox.stalled = true;
                users.push(user.clone());
            }
        }
        users.iter().for_each(|user| self.rest_all(user));
    }

    fn rest_all(&mut self, user: &Id) {
        let due = std::mem::take(&mut self.mailbox(user).due);
        self.load.active -= due.len();
        due.into_iter().for_each(|serial| self.rest(serial, user));
    }

    pub(super) fn retry(&mut self, now: Time, serial: Serial, user: &Id, outcome: Outcome) {
        self.rest(serial, user);
        let resend = self.config.timers.resend;
        let at = now
            + if outcome == Outcome::Busy {
                BUSY_PAUSE.min(resend)
            } else {
                resend
            };
        let resend_at = &mut self.mailbox(user).resend_at;
        if resend_at.is_none_or(|planned| at < planned) {
            if let Some(planned) = resend_at.replace(at) {
                self.timers.remove(&(planned, Timer::Resend(user.clone())));
            }
            self.timers.insert((at, Timer::Resend(user.clone())));
        }
    }

    pub(super) fn resend(&mut self, now: Time, user: &Id) {
        self.mailbox(user).resend_at = None;
        self.wake(now, user);
    }

    /// Offers a user all that rests in their mailbox.
    pub(super) fn wake(&mut self, now: Time, user: &Id) {
        let reachable = self.is_foreign(user)
            || self
                .registry
                .of_user(user)
                .any(|device| device.binding.flow.is_some());
        if let Some(mailbox) = self.mailboxes.get_mut(user).filter(|_| reachable) {
            let before = mailbox.due.len();
            mailbox.due.append(&mut mailbox.resting);
            self.load.active += mailbox.due.len() - before;
            self.catch_up(now, user);
        }
    }

    /// Sends what is due, oldest first, until the window is full or an entry has to be read back.
    fn catch_up(&mut self, now: Time, user: &Id) {
        while let Some(mailbox) = self.mailboxes.get_mut(user)
            && mailbox.unanswered < WINDOW
            && !mailbox.recalling
            && let Some(&serial) = mailbox.due.first()
        {
            let Some(entry) = self.ledger.get(serial) else {
                mailbox.recalling = true;
                let serials = mailbox.due.iter().copied().take(WINDOW).collect();
                return self.effects.push(Effect::Recall {
                    serials,
                    user: user.clone(),
                });
            };
            mailbox.due.pop_first();
            self.load.active -= 1;
            let communication = entry.communication.clone();
            let waiting = communication
                .position(user)
                .filter(|&index| entry.slots[index].stage == Stage::Waiting);
            match waiting {
                Some(index) if self.has_left(user, &communication) => {
                    self.give_up(serial, user, "not_a_member");
                    self.set_stage(now, serial, index, user, Stage::Done);
                }
                Some(index) => self.send(now, &communication, index, None),
                None => {}
            }
            if communication.sender == *user {
                self.forward_reports(serial);
            }
        }
    }

    fn has_left(&self, user: &Id, communication: &Communication) -> bool {
        communication
            .group
            .as_ref()
            .is_some_and(|group| !self.directory.is_member(user, group) && !self.is_foreign(user))
    }

    /// Takes the answer to [`Effect::Recall`]: what was found, or `None` if storage failed.
    pub(crate) fn handle_recalled(
        &mut self,
        now: Time,
        user: &Id,
        serials: &[Serial],
        found: Option<Vec<Stored>>,
    ) {
        self.mailbox(user).recalling = false;
        let Some(found) = found else {
            self.rest_all(user);
            return serials
                .iter()
                .for_each(|&serial| self.retry(now, serial, user, Outcome::Busy));
        };
        found.into_iter().for_each(|stored| self.restore(stored));
        for serial in serials {
            if self.ledger.get(*serial).is_none() {
                self.load.active -= usize::from(self.mailbox(user).due.remove(serial));
            }
        }
        self.catch_up(now, user);
        self.drain_queue(now);
    }

    /// Puts a stored communication back in memory, unless it is there or another node owns it.
    pub(crate) fn restore(&mut self, stored: Stored) {
        let serial = stored.communication.serial;
        self.serials_above(stored.reports.last().map_or(serial, |report| report.number));
        if self.ledger.get(serial).is_none()
            && self.owns(self.share_of_communication(&stored.communication))
        {
            let stage = |index| {
                if stored.is_pending(index) {
                    Stage::Waiting
                } else {
                    Stage::Done
                }
            };
            let mut entry = Entry::new(stored.communication.clone(), stage);
            entry.restore_reports(stored.reports);
            self.ledger.insert(entry);
        }
    }

    /// After a start: lists an unfinished communication in the mailboxes of those who wait for it.
    pub(crate) fn resume(&mut self, stored: Stored) {
        let communication = stored.communication.clone();
        let serial = communication.serial;
        self.restore(stored);
        let Some(entry) = self.ledger.get(serial) else {
            return;
        };
        let slots = entry.slots.iter().zip(&communication.recipients);
        let waiting = slots
            .filter(|(slot, _)| slot.stage == Stage::Waiting)
            .map(|(_, user)| user);
        let sender = entry.has_untold_reports().then_some(&communication.sender);
        for user in waiting.chain(sender).collect::<Vec<_>>() {
            self.rest(serial, user);
        }
    }

    /// Takes the answer to [`Effect::Resume`].
    pub(crate) fn resume_now(&mut self, now: Time, stored: Option<Stored>) {
        if let Some(stored) = stored {
            let communication = stored.communication.clone();
            self.resume(stored);
            for user in communication
                .recipients
                .iter()
                .chain([&communication.sender])
            {
                self.wake(now, user);
            }
        }
    }

    /// After the last [`resume`](Self::resume): sends to those whose flows outlived the restart.
    pub(crate) fn wake_all(&mut self, now: Time) {
        let mut users: Vec<_> = self.mailboxes.keys().cloned().collect();
        users.sort();
        users.iter().for_each(|user| self.wake(now, user));
    }

    pub(super) fn catch_up_all(&mut self, now: Time) {
        let users: Vec<_> = self.mailboxes.keys().cloned().collect();
        users.iter().for_each(|user| self.catch_up(now, user));
        self.drain_queue(now);
    }

    /// Forgets waiting communications that storage no longer has, and mailboxes with nothing in them.
    pub(crate) fn forget_before(&mut self, oldest: Serial) {
        self.mailboxes.retain(|_, mailbox| {
            mailbox.resting = mailbox.resting.split_off(&oldest);
            mailbox.unanswered + mailbox.due.len() + mailbox.resting.len() > 0 || mailbox.recalling
        });
    }

    /// Deliveries and batches of reports that are on their way or waiting.
    pub(crate) fn pending_deliveries(&self) -> usize {
        self.load.active
            + self
                .mailboxes
                .values()
                .map(|mailbox| mailbox.resting.len())
                .sum::<usize>()
    }
}
