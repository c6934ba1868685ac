//! Communications that come back from storage: after a start, or when their turn has come.

use super::ledger::{Entry, Stage};
use super::{Outcome, Serial, State, Stored};
use crate::clock::Time;
use crate::id::Id;

impl State {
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
}
