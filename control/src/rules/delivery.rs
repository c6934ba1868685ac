//! Getting each accepted communication to each of its recipients, however long that takes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ledger::{Entry, Stage};
use super::{Announcing, Communication, Effect, Event, Kind, Serial, Start, State, Urgency};
use crate::clock::Time;
use crate::id::Id;

/// Names what a MESSAGE was sent for. `log_ons` is the registry's count at the time.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Ticket {
    Delivery {
        serial: Serial,
        index: u32,
        attempt: u8,
        log_ons: u64,
    },
    /// One of the messages that together carry a batch of reports.
    Reports {
        serial: Serial,
        round: u8,
        attempt: u8,
        message: u32,
        log_ons: u64,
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
    /// It never left this server, or went by a way that has since been replaced.
    Busy,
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
            if communication.urgency == Urgency::Normal && self.line_up(now, serial, user) {
                self.ledger.set_stage(serial, index, Stage::Waiting);
            } else {
                self.send(now, &communication, index, first);
            }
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
            self.move_on(now, user);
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
        // The log-on would have had it sent again, had the failure been known by then.
        let outcome = match outcome {
            Outcome::Failed if self.has_returned(ticket) => Outcome::Busy,
            other => other,
        };
        match ticket {
            Ticket::Delivery {
                serial,
                index,
                attempt,
                ..
            } => self.handle_answer(now, serial, index as usize, attempt, outcome),
            Ticket::Reports {
                serial,
                round,
                attempt,
                message,
                ..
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

    /// Whether the user that a MESSAGE went to has logged on since it was sent.
    fn has_returned(&self, ticket: Ticket) -> bool {
        let (Ticket::Delivery {
            serial, log_ons, ..
        }
        | Ticket::Reports {
            serial, log_ons, ..
        }) = ticket;
        self.ledger.get(serial).is_some_and(|entry| {
            let user = match ticket {
                Ticket::Delivery { index, .. } => &entry.communication.recipients[index as usize],
                Ticket::Reports { .. } => &entry.communication.sender,
            };
            self.registry.has_returned(user, log_ons)
        })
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
            Outcome::Delivered => _ = self.metrics.unicast_deliveries.inc(),
            // Another of the user's devices may yet take it.
            _ if slot.unanswered > 0 => return,
            Outcome::Refused => self.give_up(serial, &user, "refused"),
            Outcome::Failed | Outcome::Busy => {
                self.set_stage(now, serial, index, &user, Stage::Waiting);
                self.rest_all(&user);
                return self.retry(now, serial, &user, outcome);
            }
        }
        self.set_stage(now, serial, index, &user, Stage::Done);
        self.move_on(now, &user);
    }

    /// Sends one recipient's copy to each device that takes it, or leaves it to wait.
    pub(super) fn send(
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
                    log_ons: self.registry.log_ons(),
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

    pub(super) fn give_up(&self, serial: Serial, user: &Id, reason: &'static str) {
        let entry = self.ledger.get(serial);
        crate::trail::abandoned(
            entry.and_then(|entry| entry.communication.ids),
            user,
            reason,
        );
        self.metrics.abandoned(reason);
    }
}
