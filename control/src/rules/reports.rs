//! Dispositions and download reports: counted once, then forwarded singly or together (TS 24.282 12.2).

use std::sync::Arc;

use bytes::Bytes;
use mbcast_signalling::{
    Aggregate, FdDisposition, Format, Ids, Info, Message, OutcomeList, Part, SdsDisposition, Tally,
    Warning, mime,
};
use serde::Serialize;

use super::ledger::{Entry, Stage};
use super::{
    Change, Communication, Effect, Event, Kind, Outcome, Serial, State, Template, Ticket, Timer,
};
use crate::clock::Time;
use crate::id::Id;
use crate::refusal::{Refusal, require};

/// Notifications in one MESSAGE, which keeps it within a UDP datagram.
const PARTS_PER_MESSAGE: usize = 200;
/// Notifications sent to one sender before any is answered.
const BATCH: usize = 2000;

/// What a recipient reports. The numbers are bits of a set, and are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[repr(u8)]
pub(crate) enum Disposition {
    Delivered = 1,
    Read = 2,
    DeliveredAndRead = 3,
    Prevented = 4,
    Accepted = 8,
    Rejected = 16,
    Deferred = 32,
    Completed = 64,
}

impl Disposition {
    const ALL: [Self; 8] = {
        use Disposition::*;
        [
            Delivered,
            Read,
            DeliveredAndRead,
            Prevented,
            Accepted,
            Rejected,
            Deferred,
            Completed,
        ]
    };

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|&disposition| disposition as u8 == code)
    }

    /// `None` for UNDELIVERED, which is not a report but a request to send again.
    pub(crate) fn of_sds(kind: SdsDisposition) -> Option<Self> {
        match kind {
            SdsDisposition::Delivered => Some(Self::Delivered),
            SdsDisposition::Read => Some(Self::Read),
            SdsDisposition::DeliveredAndRead => Some(Self::DeliveredAndRead),
            SdsDisposition::Prevented => Some(Self::Prevented),
            _ => None,
        }
    }

    pub(crate) fn of_file(kind: FdDisposition) -> Self {
        match kind {
            FdDisposition::Accepted => Self::Accepted,
            FdDisposition::Completed => Self::Completed,
            FdDisposition::Deferred => Self::Deferred,
            _ => Self::Rejected,
        }
    }

    pub(crate) fn is_in(self, set: u8) -> bool {
        set & self as u8 == self as u8
    }

    fn count(self, user: &str, tally: &mut Tally) {
        match self {
            Self::Delivered => tally.record_sds(user, SdsDisposition::Delivered),
            Self::Read => tally.record_sds(user, SdsDisposition::Read),
            Self::DeliveredAndRead => tally.record_sds(user, SdsDisposition::DeliveredAndRead),
            Self::Prevented => tally.record_sds(user, SdsDisposition::Prevented),
            Self::Accepted => tally.record_fd(user, FdDisposition::Accepted),
            Self::Rejected => tally.record_fd(user, FdDisposition::Rejected),
            Self::Deferred => tally.record_fd(user, FdDisposition::Deferred),
            Self::Completed => tally.record_fd(user, FdDisposition::Completed),
        };
    }

    /// Tables 7.4.2.1.9A-1 and 7.5.2.1.7A-1 of TS 23.282, from each recipient's set of reports.
    pub(crate) fn aggregate(
        communication: &Communication,
        sets: impl Iterator<Item = u8>,
    ) -> Option<Aggregate> {
        let mut tally = Tally::default();
        for (user, set) in communication.recipients.iter().zip(sets) {
            let reported = Self::ALL
                .into_iter()
                .filter(|disposition| disposition.is_in(set));
            reported.for_each(|disposition| disposition.count(user, &mut tally));
        }
        let mut aggregate = tally.aggregate(communication.ids?);
        aggregate.recipients = Some(communication.present as u32);
        Some(aggregate)
    }
}

fn names_another(notification: &[u8], user: &str) -> bool {
    let named = match Message::decode(notification) {
        Ok(Message::SdsNotification(report)) => report.sender,
        Ok(Message::FdNotification(report)) => report.sender,
        _ => None,
    };
    named.is_some_and(|named| named != user)
}

/// Whether a recipient has nothing more to report.
fn is_final(set: u8) -> bool {
    use Disposition::*;
    [Read, Prevented, Rejected, Completed]
        .iter()
        .any(|last| last.is_in(set))
}

#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub(crate) serial: Serial,
    /// Rises in the order that reports are stored.
    pub(crate) number: Serial,
    pub(crate) user: Id,
    pub(crate) disposition: Disposition,
    pub(crate) time: Time,
    /// 0 for a recipient's first word, 1 for what follows it: READ, or the end of a download.
    pub(crate) round: usize,
    /// The signalling part for the sender; `None` if it is not to be forwarded, or has been.
    pub(crate) part: Option<Bytes>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Window {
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
    window: Window,
    /// Present recipients who have had their say in this round.
    heard: usize,
    untold: Vec<Report>,
    /// Whether the next batch carries the aggregate.
    summarise: bool,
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
    /// Whether each of `users` has reported at least once.
    pub(crate) fn have_answered(&self, users: &[Id]) -> bool {
        let answered = |user: &Id| {
            self.communication
                .position(user)
                .is_none_or(|index| self.slots[index].reported != 0)
        };
        self.rounds[0].heard >= users.len() && users.iter().all(answered)
    }

    fn awaited(&self) -> usize {
        self.communication.present - self.excused.len()
    }

    /// Whether every present recipient has reported at least once.
    fn all_answered(&self) -> bool {
        self.rounds[0].heard == self.awaited()
    }

    /// Whether every present recipient has reported for the last time.
    fn all_finished(&self) -> bool {
        self.rounds[1].heard == self.awaited()
    }

    /// How many recipients have made a report.
    pub(crate) fn reported(&self, disposition: Disposition) -> usize {
        self.slots
            .iter()
            .filter(|slot| disposition.is_in(slot.reported))
            .count()
    }

    pub(super) fn has_untold_reports(&self) -> bool {
        self.rounds.iter().any(|round| !round.untold.is_empty())
    }

    /// Counts a report, and returns its recipient's place unless it is a repeat.
    fn count_report(&mut self, report: Report) -> Option<usize> {
        let index = self.communication.position(&report.user)?;
        let before = self.slots[index].reported;
        if report.disposition.is_in(before) {
            return None;
        }
        let after = before | report.disposition as u8;
        self.slots[index].reported = after;
        self.excused.remove(&index);
        if index < self.communication.present {
            self.rounds[0].heard += usize::from(before == 0);
            self.rounds[1].heard += usize::from(is_final(after) && !is_final(before));
        }
        if report.part.is_some() {
            self.rounds[report.round].untold.push(report);
        }
        Some(index)
    }

    pub(super) fn restore_reports(&mut self, reports: Vec<Report>) {
        for report in reports {
            let round = &mut self.rounds[report.round];
            round.window = Window::Closed;
            round.summarise |= report.part.is_some();
            // One who accepted a file on the media plane may still lack it.
            let settles = report.disposition != Disposition::Accepted;
            if let Some(index) = self.count_report(report).filter(|_| settles) {
                self.restore_delivered(index);
            }
        }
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
    /// The newest communication in memory that `user` may report on.
    pub(crate) fn correlate(
        &self,
        kind: Kind,
        ids: Ids,
        user: &Id,
        sender: Option<&Id>,
    ) -> Option<Serial> {
        let matches = |communication: &&Arc<Communication>| {
            communication.kind == kind
                && sender.is_none_or(|sender| communication.sender == *sender)
                && communication.position(user).is_some()
        };
        self.ledger
            .with_ids(ids)
            .find(matches)
            .map(|communication| communication.serial)
    }

    /// Decides a notification whose signalling part is `part`. A repeat changes nothing.
    pub(crate) fn report(
        &mut self,
        now: Time,
        serial: Serial,
        user: &Id,
        disposition: Option<Disposition>,
        part: Bytes,
    ) -> Result<Vec<Change>, Refusal> {
        let number = self.next_number(now);
        let entry = self.ledger.get(serial).ok_or(Warning::W216)?;
        let communication = &entry.communication;
        let index = communication.position(user).ok_or(Warning::W216)?;
        require(
            communication
                .group
                .as_ref()
                .is_none_or(|group| self.directory.is_member(user, group)),
            Warning::W116,
        )?;
        require(
            communication.wants_reports || communication.kind == Kind::File,
            Warning::W216,
        )?;
        let before = entry.slots[index].reported;
        let disposition = match disposition {
            Some(disposition) if !disposition.is_in(before) => disposition,
            None if before == 0 => {
                let pending = entry.pending_map(Some(index));
                return Ok(vec![Change::Undelivered {
                    serial,
                    user: user.clone(),
                    pending,
                }]);
            }
            _ => return Ok(Vec::new()),
        };
        let completed = disposition == Disposition::Completed;
        let has_reader = self.directory.knows(&communication.sender);
        let part = if (completed && !communication.wants_reports) || !has_reader {
            // 12.2.2.1: a completion that nobody asked for is only recorded.
            None
        } else if communication.aggregate || names_another(&part, user) {
            // Among several notifications, only this element tells whose each is.
            Some(mbcast_signalling::set_sender(&part, user)?)
        } else {
            Some(part)
        };
        let follows = completed || (before != 0 && disposition != Disposition::Accepted);
        let round = usize::from(follows);
        Ok(vec![Change::Reported(Report {
            serial,
            number,
            user: user.clone(),
            disposition,
            time: now,
            round,
            part,
        })])
    }

    pub(super) fn record_report(&mut self, now: Time, report: Report) {
        let (serial, number, user) = (report.serial, report.round, report.user.clone());
        let accepts = report.disposition == Disposition::Accepted;
        let Some(entry) = self.ledger.get_mut(serial) else {
            // It left memory while the report was being stored, and comes back with the report.
            return self.effects.push(Effect::Resume(serial));
        };
        let Some(index) = entry.count_report(report) else {
            return;
        };
        self.metrics.reports.inc();
        let round = &mut entry.rounds[number];
        if round.window == Window::Unopened {
            let closes = now + self.config.timers.aggregation;
            round.window = if entry.communication.aggregate {
                Window::Open(closes)
            } else {
                Window::Closed
            };
            self.timers.extend(
                entry
                    .communication
                    .aggregate
                    .then_some((closes, Timer::Aggregate(serial, number))),
            );
        }
        let complete = [entry.all_answered(), entry.all_finished()];
        let finished = complete[1] && entry.communication.kind == Kind::File;
        // One who accepts a file on the media plane does not have it yet.
        if !(accepts && entry.slots[index].stage == Stage::Held) {
            self.confirm(now, serial, &user);
        }
        self.effects
            .extend(finished.then_some(Effect::Event(Event::Finished(serial))));
        for round in (0..2).filter(|&round| complete[round]) {
            self.close_round(serial, round);
        }
        self.forward_reports(serial);
    }

    /// Stops waiting for the reports of `users`, whom their partner system did not reach.
    pub(crate) fn excuse<'a>(&mut self, serial: Serial, users: impl Iterator<Item = &'a Id>) {
        let Some(entry) = self.ledger.get_mut(serial) else {
            return;
        };
        let places = users.filter_map(|user| entry.communication.position(user));
        let silent = |&index: &usize| {
            index < entry.communication.present && entry.slots[index].reported == 0
        };
        entry.excused.extend(places.filter(silent));
        let complete = [entry.all_answered(), entry.all_finished()];
        for round in (0..2).filter(|&round| complete[round]) {
            self.close_round(serial, round);
        }
    }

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
