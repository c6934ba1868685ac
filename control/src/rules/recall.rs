//! Communications that come back from storage: after a start, or when their turn has come.

use super::ledger::{Entry, Stage};
use super::mailbox::WINDOW;
use super::{Effect, Outcome, Serial, State, Stored};
use crate::clock::Time;
use crate::id::Id;

impl State {
    /// Has the next communications that are due to `user` read back, unless some are being read.
    ///
    /// The members of a group fall behind together, so each is read once for all who wait for it.
    pub(super) fn recall(&mut self, user: &Id) {
        let Some(mailbox) = self
            .mailboxes
            .get_mut(user)
            .filter(|mailbox| mailbox.recalling == 0)
        else {
            return;
        };
        let mut serials = Vec::new();
        for &serial in mailbox.due.iter().take(WINDOW) {
            if self.ledger.get(serial).is_none() {
                let waiting = self.recalls.entry(serial).or_default();
                serials.extend(waiting.is_empty().then_some(serial));
                waiting.push(user.clone());
                mailbox.recalling += 1;
            }
        }
        if !serials.is_empty() {
            self.effects.push(Effect::Recall(serials));
        }
    }

    /// Takes the answer to [`Effect::Recall`]: what was found, or `None` if storage failed.
    pub(crate) fn handle_recalled(
        &mut self,
        now: Time,
        serials: &[Serial],
        found: Option<Vec<Stored>>,
    ) {
        let failed = found.is_none();
        for stored in found.unwrap_or_default() {
            self.restore(stored);
        }
        for &serial in serials {
            let gone = self.ledger.get(serial).is_none();
            for user in self.recalls.remove(&serial).unwrap_or_default() {
                let mailbox = self.mailbox(&user);
                mailbox.recalling -= 1;
                if failed {
                    self.rest_all(&user);
                    self.retry(now, serial, &user, Outcome::Busy);
                    continue;
                }
                if gone && mailbox.due.remove(&serial) {
                    self.load.active -= 1;
                }
                self.catch_up(now, &user);
            }
        }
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
}
