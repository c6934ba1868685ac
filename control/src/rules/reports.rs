//! Dispositions and download reports: each is matched to its communication and counted once (TS 24.282 12.2).

use std::sync::Arc;

use bytes::Bytes;
use mbcast_signalling::{Format, Ids, Message, Warning};

use super::disposition::is_final;
use super::forwarding::Window;
use super::ledger::{Entry, Stage};
use super::{Change, Communication, Disposition, Effect, Event, Kind, Serial, State, Timer};
use crate::clock::Time;
use crate::id::Id;
use crate::refusal::{Refusal, require};

fn names_another(notification: &[u8], user: &str) -> bool {
    let named = match Message::decode(notification) {
        Ok(Message::SdsNotification(report)) => report.sender,
        Ok(Message::FdNotification(report)) => report.sender,
        _ => None,
    };
    named.is_some_and(|named| named != user)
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

    pub(super) fn awaited(&self) -> usize {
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
}
