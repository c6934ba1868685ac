//! Getting a communication to the partner systems that serve some of its recipients.
//!
//! The copies for a partner's users stay held while the request or session that brought them makes
//! the first attempt. If that fails, one of the copies waits in its user's mailbox for them all, and
//! so is stored, bounded, sent again and given up as any other is.

use std::collections::BTreeSet;

use super::ledger::Stage;
use super::{Communication, Effect, Kind, Outcome, Serial, State, Ticket};
use crate::clock::Time;
use crate::id::Id;

impl State {
    /// Whether `user`'s copy is left to a first attempt that is not the ledger's to make.
    pub(super) fn awaits_crossing(&self, communication: &Communication, user: &Id) -> bool {
        matches!(communication.kind, Kind::Sds | Kind::File) && self.is_foreign(user)
    }

    /// The partners for which a communication is still held.
    pub(crate) fn awaited_partners(&self, serial: Serial) -> BTreeSet<usize> {
        self.partners_of(&self.unconfirmed(serial))
    }

    /// Sends by SIP MESSAGE what a session has not got to a partner.
    pub(crate) fn cross_held(&mut self, now: Time, serial: Serial, partner: usize) {
        if let Some((_, user, Stage::Held)) = self.copies(serial, partner).first() {
            self.send_abroad(now, serial, user);
        }
    }

    /// Sends a communication to the partner that serves `user`, unless it is on its way there.
    pub(super) fn send_abroad(&mut self, now: Time, serial: Serial, user: &Id) {
        let (Some(entry), Some(partner)) =
            (self.ledger.get(serial), self.directory.partner_of(user))
        else {
            return;
        };
        let (communication, copies) = (entry.communication.clone(), self.copies(serial, partner));
        let under_way = copies.iter().any(|(.., stage)| *stage == Stage::Sent);
        // A partner tells its own users that a file has gone.
        let wanted = !under_way && communication.kind != Kind::FileNotice;
        for (index, other, stage) in copies {
            if wanted && other == *user {
                self.set_stage(now, serial, index, user, Stage::Sent);
                self.effects
                    .push(Effect::Forward(communication.clone(), partner));
            } else if stage != Stage::Sent {
                self.set_stage(now, serial, index, &other, Stage::Done);
            }
        }
    }

    /// Takes the outcome of any attempt to get a communication to a partner.
    pub(crate) fn crossed(&mut self, now: Time, serial: Serial, partner: usize, outcome: Outcome) {
        let mut copies = self.copies(serial, partner).into_iter();
        let Some((index, user, _)) = copies.next() else {
            return;
        };
        for (index, other, _) in copies {
            self.set_stage(now, serial, index, &other, Stage::Done);
        }
        if matches!(outcome, Outcome::Delivered | Outcome::Refused) {
            self.confirm(now, serial, &user);
            // The partner is back, so what waits for it need not wait for TDP1.
            return self.wake(now, &user);
        }
        self.set_stage(now, serial, index, &user, Stage::Sent);
        if let Some(entry) = self.ledger.get(serial) {
            let ticket = Ticket::Delivery {
                serial,
                index: index as u32,
                attempt: entry.slots[index].attempt,
                log_ons: self.registry.log_ons(),
            };
            self.handle_outcome(now, ticket, outcome);
        }
    }

    /// The unfinished copies for a partner's users: the place, user and stage of each.
    fn copies(&self, serial: Serial, partner: usize) -> Vec<(usize, Id, Stage)> {
        let Some(entry) = self.ledger.get(serial) else {
            return Vec::new();
        };
        let slots = entry.slots.iter().zip(&entry.communication.recipients);
        slots
            .enumerate()
            .filter(|(_, (slot, user))| {
                slot.stage != Stage::Done && self.directory.partner_of(user) == Some(partner)
            })
            .map(|(index, (slot, user))| (index, user.clone(), slot.stage))
            .collect()
    }
}
