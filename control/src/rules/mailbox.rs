//! What each user has yet to be sent, and the window that paces it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::ledger::Stage;
use super::{Communication, Outcome, Serial, State, Timer};
use crate::clock::Time;
use crate::id::Id;

/// Unanswered messages to one user. It keeps a stalled device from holding the server's memory.
pub(super) const WINDOW: usize = 32;
/// A full window that has not moved for this long is a stalled device, not congestion.
const STALL: Duration = Duration::from_secs(2);
/// The pause after our own transport had no room.
const BUSY_PAUSE: Duration = Duration::from_millis(500);

/// What a user has yet to be sent: messages to them, and reports on messages from them.
#[derive(Default)]
pub(super) struct Mailbox {
    unanswered: usize,
    /// When the window last opened or moved.
    moved: Time,
    /// To be sent as the window allows.
    pub(super) due: BTreeSet<Serial>,
    /// To be sent when the user returns, or the resend timer fires.
    resting: BTreeSet<Serial>,
    resend_at: Option<Time>,
    stalled: bool,
    /// How many of those that are due are being read back from storage.
    pub(super) recalling: usize,
}

impl Mailbox {
    pub(super) fn rests(&self, serial: Serial) -> bool {
        self.resting.contains(&serial)
    }

    fn is_stuck(&self, now: Time) -> bool {
        self.unanswered >= WINDOW && now - self.moved > STALL
    }
}

impl State {
    pub(super) fn mailbox(&mut self, user: &Id) -> &mut Mailbox {
        self.mailboxes.entry(user.clone()).or_default()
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

    /// Puts a communication behind those that `user` waits for. Returns false if it may go at once.
    pub(super) fn line_up(&mut self, now: Time, serial: Serial, user: &Id) -> bool {
        let mailbox = self.mailbox(user);
        if mailbox.unanswered < WINDOW && mailbox.due.is_empty() {
            return false;
        }
        if mailbox.is_stuck(now) {
            mailbox.stalled = true;
            self.rest_all(user);
            self.rest(serial, user);
        } else if mailbox.due.insert(serial) {
            self.load.active += 1;
        }
        true
    }

    /// Fills the window after an answer. What rested only because of a stall is due again.
    pub(super) fn move_on(&mut self, now: Time, user: &Id) {
        if (self.mailboxes.get_mut(user))
            .is_some_and(|mailbox| std::mem::take(&mut mailbox.stalled))
        {
            self.wake(now, user);
        } else {
            self.catch_up(now, user);
        }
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

    /// Stops counting as load what is due to stalled devices. A new message for one does that too,
    /// but a congested server takes no new messages.
    pub(super) fn rest_stalled(&mut self, now: Time) {
        let mut users = Vec::new();
        for (user, mailbox) in &mut self.mailboxes {
            if mailbox.is_stuck(now) && !mailbox.due.is_empty() {
                mailbox.stalled = true;
                users.push(user.clone());
            }
        }
        users.iter().for_each(|user| self.rest_all(user));
    }

    pub(super) fn rest_all(&mut self, user: &Id) {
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

    /// After the last [`resume`](Self::resume): sends to those whose flows outlived the restart.
    pub(crate) fn wake_all(&mut self, now: Time) {
        let mut users: Vec<_> = self.mailboxes.keys().cloned().collect();
        users.sort();
        users.iter().for_each(|user| self.wake(now, user));
    }

    /// Sends what is due, oldest first, until the window is full or an entry has to be read back.
    pub(super) fn catch_up(&mut self, now: Time, user: &Id) {
        while let Some(mailbox) = self.mailboxes.get_mut(user)
            && mailbox.unanswered < WINDOW
            && let Some(&serial) = mailbox.due.first()
        {
            let Some(entry) = self.ledger.get(serial) else {
                return self.recall(user);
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

    pub(super) fn catch_up_all(&mut self, now: Time) {
        let users: Vec<_> = self.mailboxes.keys().cloned().collect();
        users.iter().for_each(|user| self.catch_up(now, user));
        self.drain_queue(now);
    }

    fn has_left(&self, user: &Id, communication: &Communication) -> bool {
        communication
            .group
            .as_ref()
            .is_some_and(|group| !self.directory.is_member(user, group) && !self.is_foreign(user))
    }

    /// Forgets waiting communications that storage no longer has, and mailboxes with nothing in them.
    pub(crate) fn forget_before(&mut self, oldest: Serial) {
        self.mailboxes.retain(|_, mailbox| {
            mailbox.resting = mailbox.resting.split_off(&oldest);
            mailbox.unanswered + mailbox.due.len() + mailbox.resting.len() + mailbox.recalling > 0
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
