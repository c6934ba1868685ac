//! Sees a session's messages through to their recipients.
//!
//! A broadcast has no acknowledgement (TS 24.582 7.4), so a listener confirms with a disposition
//! or an MSRP REPORT. One who does not is sent a copy on its leg, and after that by SIP MESSAGE.

use std::time::Duration;

use futures_util::StreamExt;
use mbcast_engine::{Chunk, LegId};

use super::run::{Input, Session};
use crate::id::Id;
use crate::rules::Serial;

/// How long a copy on a leg has to be answered, and a slow link's rate that adds to it.
const LEG_PATIENCE: Duration = Duration::from_secs(2);
const SLOW_BYTES_PER_SECOND: f64 = 50_000.0;

/// How long a slow link takes over this many bytes.
pub(crate) fn slow_transfer(bytes: usize) -> Duration {
    Duration::from_secs_f64(bytes as f64 / SLOW_BYTES_PER_SECOND)
}

/// What happens next to a message, which its MSRP Message-ID names.
pub(super) enum Step {
    /// It is stored, or could not be.
    Stored(String, Option<Serial>),
    /// Listeners have had time to confirm.
    Resend(String),
    /// Legs have had time to answer.
    HandOver(String),
}

pub(super) struct Flight {
    pub(super) chunk: Chunk,
    /// Bytes of payload.
    pub(super) size: u64,
    pub(super) from: LegId,
    pub(super) forwarded: bool,
    /// `None` until it is stored. Confirmations that come sooner wait in `early`.
    pub(super) serial: Option<Serial>,
    pub(super) early: Vec<Id>,
}

impl Session {
    pub(super) fn confirm(&mut self, leg: LegId, name: &str) {
        let (Some(member), Some(flight)) =
            (self.members.get(&leg), self.media.flights.get_mut(name))
        else {
            return;
        };
        match flight.serial {
            Some(serial) => self
                .node
                .update(|state, now| state.confirm(now, serial, &member.user)),
            None if flight.early.len() < 2 * self.members.len() => {
                flight.early.push(member.user.clone())
            }
            None => {}
        }
    }

    pub(super) fn handle_sds_step(&mut self, step: Step) {
        match step {
            Step::Stored(name, Some(serial)) => self.handle_stored(name, serial),
            Step::Stored(name, None) => drop(self.media.flights.remove(&name)),
            Step::Resend(name) => self.resend(name),
            Step::HandOver(name) => {
                if let Some(serial) = self
                    .media
                    .flights
                    .remove(&name)
                    .and_then(|flight| flight.serial)
                {
                    self.node
                        .update(|state, now| state.release_held(now, serial, None));
                }
            }
        }
    }

    fn handle_stored(&mut self, name: String, serial: Serial) {
        let Some(flight) = self.media.flights.get_mut(&name) else {
            return;
        };
        flight.serial = Some(serial);
        let early = std::mem::take(&mut flight.early);
        let (chunk, from, forwarded, size) = (
            flight.chunk.clone(),
            flight.from,
            flight.forwarded,
            flight.size,
        );
        self.send_abroad(serial, &chunk);
        self.count_volume(size);
        self.node.update(|state, now| {
            early
                .iter()
                .for_each(|user| state.confirm(now, serial, user))
        });
        let listeners = self
            .members
            .iter()
            .filter(|(leg, member)| member.listening && **leg != from)
            .count();
        self.node
            .metrics
            .broadcast_deliveries
            .inc_by(listeners as u64);
        self.send_to_unconfirmed(serial, &chunk, |member| member.screened);
        let (relay, patience) = (self.relay.clone(), self.node.config.timers.confirm);
        self.wait(async move {
            // Whoever a failure here leaves out does not confirm, and so is sent another copy.
            if !forwarded {
                let _ = relay.send(chunk, Some(from)).await;
            }
            relay.flush().await;
            tokio::time::sleep(patience).await;
            Some(Input::Sds(Step::Resend(name)))
        });
    }

    fn resend(&mut self, name: String) {
        let Some(Flight {
            chunk,
            serial: Some(serial),
            ..
        }) = self.media.flights.get(&name)
        else {
            return;
        };
        let (chunk, serial) = (chunk.clone(), *serial);
        if !self.node.read(|state| state.is_held(serial)) {
            return drop(self.media.flights.remove(&name));
        }
        let resent = self.send_to_unconfirmed(serial, &chunk, |member| {
            member.has_listened && !member.screened
        });
        self.node.metrics.resends.inc_by(resent);
        let patience = LEG_PATIENCE + slow_transfer(chunk.body.len());
        self.after(patience, Input::Sds(Step::HandOver(name)));
    }

    fn send_to_unconfirmed(
        &self,
        serial: Serial,
        chunk: &Chunk,
        wanted: fn(&super::member::Member) -> bool,
    ) -> u64 {
        let mut members = self
            .members
            .iter()
            .filter(|(_, member)| wanted(member))
            .peekable();
        if members.peek().is_none() {
            return 0;
        }
        let unconfirmed = self.node.read(|state| state.unconfirmed(serial));
        let mut sent = 0;
        for (&id, member) in
            members.filter(|(_, member)| unconfirmed.binary_search(&member.user).is_ok())
        {
            let (leg, chunk) = (member.leg.clone(), chunk.clone());
            self.wait_for(id, async move { leg.send(chunk).await.ok().and(None) });
            sent += 1;
        }
        sent
    }

    /// Whether every message is confirmed, or has been handed over to SIP.
    pub(super) fn all_confirmed(&self) -> bool {
        let settled = |state: &crate::rules::State, flight: &Flight| {
            flight.serial.is_some_and(|serial| !state.is_held(serial))
        };
        self.node.read(|state| {
            self.media
                .flights
                .values()
                .all(|flight| settled(state, flight))
        })
    }

    /// At the session's end, leaves what is unconfirmed to delivery by SIP MESSAGE.
    pub(super) async fn hand_over(&mut self) {
        let mut flights = std::mem::take(&mut self.media.flights);
        while flights.values().any(|flight| flight.serial.is_none())
            && let Some(step) = self.steps.next().await
        {
            match step {
                Some(Input::Sds(Step::Stored(name, None))) => drop(flights.remove(&name)),
                Some(Input::Sds(Step::Stored(name, Some(serial)))) => {
                    if let Some(flight) = flights.get_mut(&name) {
                        flight.serial = Some(serial);
                        self.send_abroad(serial, &flight.chunk);
                    }
                }
                _ => {}
            }
        }
        let mut serials: Vec<_> = flights
            .values()
            .filter_map(|flight| flight.serial)
            .collect();
        serials.sort_unstable();
        self.node.update(|state, now| {
            serials
                .into_iter()
                .for_each(|serial| state.release_held(now, serial, None))
        });
    }
}
