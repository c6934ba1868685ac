//! Getting reports to the sender, singly or together (TS 24.282 12.2.3).

use std::sync::Arc;

use mbcast_signalling::{Info, OutcomeList, Part, mime};

use super::ledger::Entry;
use super::{Disposition, Effect, Outcome, Report, Serial, State, Template, Ticket, Timer};
use crate::clock::Time;
use crate::id::Id;

/// Notifications in one MESSAGE, which keeps it within a UDP datagram.
const PARTS_PER_MESSAGE: usize = 200;
/// Notifications sent to one sender before any is answered.
const BATCH: usize = 2000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Window {
    #[default]
    Unopened,
    /// TDC1 runs.
    Open(Time),
    /// Reports now leave as they come.
    Closed,
}

/// Reports that are aggregated together.
#[derive(Default)]
pub(super) struct Round {
    pub(super) window: Window,
    /// Present recipients who have had their say in this round.
    pub(super) heard: usize,
    pub(super) untold: Vec<Report>,
    /// Whether the next batch carries the aggregate.
    pub(super) summarise: bool,
    batch: Option<Batch>,
    attempt: u8,
}

/// The first `reports` of a round's untold ones, on their way to the sender.
struct Batch {
    reports: usize,
    /// For each MESSAGE, the devices that may yet take it; 0 once one has.
    unanswered: Vec<usize>,
    messages_left: usize,
}

impl Round {
    pub(super) fn is_idle(&self) -> bool {
        self.batch.is_none() && !matches!(self.window, Window::Open(_))
    }
}

impl Entry {
    pub(super) fn has_untold_reports(&self) -> bool {
        self.rounds.iter().any(|round| !round.untold.is_empty())
    }

    /// The bodies that carry `reports` to the sender (12.2.3).
    fn messages(&self, reports: &[Report], summarise: bool) -> Vec<Arc<Template>> {
        let communication = &self.communication;
        let summary = (communication.aggregate && summarise)
            .then(|| self.summary())
            .flatten();
        let chunks = reports.chunks(if communication.aggregate {
            PARTS_PER_MESSAGE
        } else {
            1
        });
        let last = chunks.len() - 1;
        let message = |(index, chunk): (usize, &[Report])| {
            let mut info = Info::default();
            info.calling_group = communication.group.as_ref().map(Id::to_string);
            if let [only] = chunk {
                info.calling_user = Some(only.user.to_string());
            }
            let parts = chunk
                .iter()
                .filter_map(|report| Some(Part::new(mime::SIGNALLING, report.part.clone()?)));
            Arc::new(Template::new(
                info,
                parts.chain(summary.clone().filter(|_| index == last)),
            ))
        };
        chunks.enumerate().map(message).collect()
    }

    /// The aggregate, with partial lists where full ones would outgrow a MESSAGE.
    fn summary(&self) -> Option<Part> {
        let mut aggregate = Disposition::aggregate(
            &self.communication,
            self.slots.iter().map(|slot| slot.reported),
        )?;
        aggregate.recipients = Some(self.awaited() as u32);
        aggregate.read_list.truncate(PARTS_PER_MESSAGE / 2);
        aggregate.delivered_list.truncate(PARTS_PER_MESSAGE / 2);
        if let Some(OutcomeList::Successful(list) | OutcomeList::Unsuccessful(list)) =
            &mut aggregate.outcome_list
        {
            list.truncate(PARTS_PER_MESSAGE);
        }
        Some(Part::of(&aggregate))
    }
}

impl State {
    pub(super) fn close_round(&mut self, serial: Serial, number: usize) {
        let Some(entry) = self.ledger.get_mut(serial) else {
            return;
        };
        let round = &mut entry.rounds[number];
        if let Window::Open(closes) = round.window {
            self.timers
                .remove(&(closes, Timer::Aggregate(serial, number)));
            round.window = Window::Closed;
        }
        round.summarise |= !round.untold.is_empty();
        self.forward_reports(serial);
    }

    /// Sends the sender what each closed round has for them, one batch at a time.
    pub(super) fn forward_reports(&mut self, serial: Serial) {
        for number in 0..2 {
            let Some(entry) = self.ledger.get_mut(serial) else {
                return;
            };
            let round = &entry.rounds[number];
            let sender = entry.communication.sender.clone();
            let resting = self
                .mailboxes
                .get(&sender)
                .is_some_and(|mailbox| mailbox.rests(serial));
            if round.window != Window::Closed
                || round.batch.is_some()
                || round.untold.is_empty()
                || resting
            {
                continue;
            }
            let targets: Vec<_> = self
                .registry
                .of_user(&sender)
                .filter_map(|device| device.target())
                .collect();
            let partner = self.directory.partner_of(&sender);
            if targets.is_empty() && partner.is_none() {
                return self.rest(serial, &sender);
            }
            let reports = round.untold.len().min(BATCH);
            let messages = entry.messages(
                &round.untold[..reports],
                round.summarise && reports == round.untold.len(),
            );
            let round = &mut entry.rounds[number];
            round.attempt = round.attempt.wrapping_add(1);
            round.batch = Some(Batch {
                reports,
                unanswered: vec![targets.len().max(1); messages.len()],
                messages_left: messages.len(),
            });
            for (message, template) in (0..).zip(messages) {
                let service = entry.communication.kind.service();
                let ticket = Ticket::Reports {
                    serial,
                    round: number as u8,
                    attempt: round.attempt,
                    message,
                    log_ons: self.registry.log_ons(),
                };
                self.effects
                    .extend(targets.iter().map(|target| Effect::Send {
                        target: target.clone(),
                        service,
                        template: template.clone(),
                        ticket: Some(ticket),
                    }));
                self.effects.extend(partner.map(|partner| Effect::Cross {
                    partner,
                    user: sender.clone(),
                    service,
                    template,
                    ticket,
                }));
            }
        }
    }

    pub(super) fn handle_reports_answer(
        &mut self,
        now: Time,
        serial: Serial,
        number: usize,
        (attempt, message): (u8, usize),
        outcome: Outcome,
    ) {
        let Some(entry) = self.ledger.get_mut(serial) else {
            return;
        };
        let round = &mut entry.rounds[number];
        let Some(batch) = round.batch.as_mut().filter(|_| round.attempt == attempt) else {
            return;
        };
        let Some(unanswered) = batch.unanswered.get_mut(message).filter(|left| **left > 0) else {
            return;
        };
        *unanswered = if outcome == Outcome::Delivered {
            0
        } else {
            *unanswered - 1
        };
        if *unanswered > 0 {
            return;
        }
        if matches!(outcome, Outcome::Failed | Outcome::Busy) {
            round.batch = None;
            let sender = entry.communication.sender.clone();
            return self.retry(now, serial, &sender, outcome);
        }
        batch.messages_left -= 1;
        if batch.messages_left == 0 {
            let through = round
                .untold
                .drain(..batch.reports)
                .next_back()
                .map(|report| report.number);
            round.batch = None;
            if round.untold.is_empty() {
                (round.untold, round.summarise) = (Vec::new(), false);
            }
            self.ledger
                .note_forwarded(serial, number, through.unwrap_or_default());
            self.forward_reports(serial);
        }
    }
}
