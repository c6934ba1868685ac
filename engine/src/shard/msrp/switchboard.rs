//! The relays and legs of a shard, and forwarding among them.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbcast_signalling::msrp::Uri;
use rustc_hash::FxHashMap;

use super::leg::{Leg, LegSetup, SessionId};
use super::piece::Piece;
use super::relay::{Injection, Relay};
use crate::block::Shared;
use crate::config::MIN_BACKLOG;
use crate::counters::Refused;
use crate::shard::Home;
use crate::shard::egress::{Egress, GroupCommand};
use crate::window::Window;
use crate::{CloseReason, Config, Direction, EventKind, Priority};

/// The connections that need attention. One may be listed twice, or have gone.
#[derive(Default)]
pub(super) struct Agenda {
    pub(super) to_write: [VecDeque<u64>; Priority::COUNT],
    pub(super) to_read: VecDeque<u64>,
    /// Relays that may no longer be held back.
    pub(super) to_resume: VecDeque<u64>,
}

pub(super) struct Switchboard {
    pub(super) home: Arc<Home>,
    pub(super) now: Instant,
    pub(super) relays: FxHashMap<u64, Relay>,
    pub(super) legs: FxHashMap<u64, Leg>,
    sessions: HashMap<SessionId, u64>,
    pub(super) agenda: Agenda,
    /// All that waits for unicast members.
    backlog: Arc<Window>,
    leg_backlog: usize,
}

impl Switchboard {
    pub(super) fn new(home: Arc<Home>, config: &Config, shards: usize, now: Instant) -> Self {
        Self {
            home,
            now,
            relays: FxHashMap::default(),
            legs: FxHashMap::default(),
            sessions: HashMap::new(),
            agenda: Agenda::default(),
            backlog: Window::new(config.total_backlog_bytes / shards),
            leg_backlog: config.leg_backlog_bytes,
        }
    }

    /// The leg that a To-Path names.
    pub(super) fn find(&self, to_path: &str) -> Option<u64> {
        let session = Uri::parse(to_path)?.session.as_bytes();
        self.sessions.get(session.as_array()?).copied()
    }

    pub(super) fn priority_of(&self, leg: &Leg) -> Priority {
        let relay = self.relays.get(&leg.setup.relay);
        relay.map_or(Priority::Normal, |relay| relay.config.priority)
    }

    pub(super) fn emit(&mut self, id: u64, kind: impl FnOnce() -> EventKind) {
        if let Some(leg) = self.legs.get(&id).filter(|leg| !leg.closing)
            && let Some(relay) = self.relays.get_mut(&leg.setup.relay)
        {
            relay.emit(id, kind);
        }
    }

    pub(super) fn open_leg(&mut self, id: u64, setup: LegSetup) {
        let (session, unicast) = (setup.session, setup.unicast);
        let leg = Leg::new(setup, self.now);
        if let Some(relay) = self.relays.get_mut(&leg.setup.relay) {
            relay.legs.push(id);
            self.sessions.insert(session, id);
            self.legs.insert(id, leg);
            self.home.counters.legs.set(self.legs.len());
            self.set_unicast(id, unicast);
        }
    }

    pub(super) fn set_unicast(&mut self, id: u64, unicast: bool) {
        if let Some(leg) = self.legs.get(&id).filter(|leg| !leg.closing)
            && let Some(relay) = self.relays.get_mut(&leg.setup.relay)
        {
            relay.unicast.retain(|other| *other != id);
            if unicast && leg.setup.direction != Direction::SendOnly {
                relay.unicast.push(id);
            }
        }
    }

    /// Takes a leg out of its relay, and aborts the messages that it was sending.
    fn withdraw(&mut self, id: u64, egress: &mut Egress) {
        self.abort_all(id, egress);
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        leg.closing = true;
        if let Some(relay) = self.relays.get_mut(&leg.setup.relay) {
            relay.legs.retain(|other| *other != id);
            relay.unicast.retain(|other| *other != id);
            if std::mem::take(&mut leg.congested) {
                relay.congested -= 1;
                self.agenda.to_resume.push_back(leg.setup.relay);
            }
        }
    }

    /// Ends a leg at its owner's wish: a connected member still gets what is queued.
    pub(super) fn release(&mut self, id: u64, egress: &mut Egress) {
        self.withdraw(id, egress);
        if (self.legs.get(&id)).is_some_and(|leg| leg.is_empty() || leg.connection.is_none()) {
            self.remove(id);
        }
    }

    /// Ends a leg against its owner's wish, and says why.
    pub(super) fn fail(&mut self, id: u64, reason: CloseReason, egress: &mut Egress) {
        let Some(leg) = self.legs.get(&id) else {
            return;
        };
        let relay = Some(leg.setup.relay).filter(|_| !leg.closing);
        self.withdraw(id, egress);
        self.remove(id);
        if let Some(relay) = relay.and_then(|relay| self.relays.get_mut(&relay)) {
            relay.emit(id, || EventKind::Closed { reason });
        }
    }

    pub(super) fn remove(&mut self, id: u64) {
        if let Some(leg) = self.legs.remove(&id) {
            self.sessions.remove(&leg.setup.session);
            self.home.counters.legs.set(self.legs.len());
            // It may have been its connection's last leg, or what that was waiting for.
            self.agenda.to_write[Priority::File.index()].extend(leg.connection);
            self.agenda.to_read.extend(leg.connection);
        }
    }

    pub(super) fn close_relay(&mut self, id: u64, egress: &mut Egress) {
        let Some(relay) = self.relays.get_mut(&id) else {
            return;
        };
        relay.config.on_event = None;
        let (injections, legs) = (std::mem::take(&mut relay.injections), relay.legs.clone());
        for injection in injections {
            self.forward_injection(id, injection, egress);
        }
        for leg in &legs {
            self.abort_all(*leg, egress);
        }
        let waiting = self.relays.remove(&id).into_iter().flat_map(|r| r.waiting);
        self.agenda.to_read.extend(waiting);
        self.home.counters.relays.set(self.relays.len());
        for leg in legs {
            self.release(leg, egress);
        }
        egress.close_group(id);
    }

    /// Sends a piece once onto the relay's bearers, and to each of its unicast legs but one
    /// (TS 24.582 6.5).
    pub(super) fn forward(
        &mut self,
        id: u64,
        piece: Piece<'_>,
        except: Option<u64>,
        out: &mut Egress,
    ) {
        let Some(relay) = self.relays.get_mut(&id) else {
            return;
        };
        relay.forwarded += 1;
        if let Some(room) = out.room(id) {
            piece.broadcast(&mut relay.transaction, (id, room), &relay.air, out);
        }
        let limit = match self.backlog.is_full() {
            true => MIN_BACKLOG,
            false => self.leg_backlog,
        };
        let mut block: Option<Shared> = None;
        for leg in relay.unicast.iter().filter(|leg| Some(**leg) != except) {
            let Some(leg) = self.legs.get_mut(leg) else {
                continue;
            };
            let store = || piece.store(&self.home.pool, self.backlog.hold(piece.cost()));
            let block = block.get_or_insert_with(store).clone();
            self.agenda.queue(leg, relay.config.priority, block);
            leg.fed = relay.forwarded;
            if leg.backlog > limit && !std::mem::replace(&mut leg.congested, true) {
                relay.congested += 1;
            }
        }
    }

    /// Queues a piece that the owner sends to one leg.
    pub(super) fn send_to(&mut self, id: u64, block: Shared) {
        let priority = self.legs.get(&id).map(|leg| self.priority_of(leg));
        if let (Some(leg), Some(priority)) = (self.legs.get_mut(&id), priority) {
            // Sending a message again from its start is a new offer of it.
            let piece = Piece::stored_in(&block);
            if piece.is_some_and(|p| p.offset == 0 && p.message_id == &leg.refused) {
                leg.refused.clear();
            }
            self.agenda.queue(leg, priority, block);
        }
    }

    fn forward_injection(&mut self, id: u64, injection: Injection, egress: &mut Egress) {
        match Piece::stored_in(&injection.block) {
            Some(piece) => self.forward(id, piece, injection.except, egress),
            None => egress.obey_group(id, GroupCommand::Deliver(injection.block)),
        }
    }

    /// Lets go on whatever waited for a relay, as far as it now can.
    pub(super) fn resume(&mut self, id: u64, egress: &mut Egress) {
        while let Some(relay) = self.relays.get_mut(&id) {
            let marker = (relay.injections.front()).is_some_and(|i| i.block.label.piece.is_none());
            if (marker || !relay.outputs_block())
                && let Some(injection) = relay.injections.pop_front()
            {
                self.forward_injection(id, injection, egress);
            } else {
                return self.agenda.to_read.extend(relay.waiting.drain(..));
            }
        }
    }

    /// Writes a leg's next SEND.
    pub(super) fn write_next(&mut self, id: u64, out: &mut Vec<u8>) {
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        leg.write_next(out);
        let eased = match self.backlog.is_full() {
            true => leg.backlog <= MIN_BACKLOG / 2,
            false => leg.backlog <= self.leg_backlog - MIN_BACKLOG / 2,
        };
        if eased
            && std::mem::take(&mut leg.congested)
            && let Some(relay) = self.relays.get_mut(&leg.setup.relay)
        {
            relay.congested -= 1;
            self.agenda.to_resume.push_back(leg.setup.relay);
        }
        if leg.closing && leg.is_empty() {
            self.remove(id);
        }
    }

    /// Ends the legs that never connected, and those that have kept others waiting too long.
    pub(super) fn sweep(&mut self, elapsed: Duration, config: &Config, egress: &mut Egress) {
        let mut failed = Vec::new();
        for (id, relay) in self.relays.iter().filter(|(_, relay)| relay.congested > 0) {
            let mut unicast = relay.unicast.iter().filter_map(|leg| self.legs.get(leg));
            let starved = (egress.room(*id).is_some() && relay.air.used() == 0)
                || unicast.any(|leg| leg.fed == relay.forwarded && leg.is_empty());
            for id in relay.legs.iter().filter(|_| starved) {
                if let Some(leg) = self.legs.get_mut(id).filter(|leg| leg.congested) {
                    leg.held += elapsed;
                    if leg.held > config.patience {
                        failed.push((*id, CloseReason::Stalled, Refused::Stalled));
                    }
                }
            }
        }
        for (id, leg) in &self.legs {
            if !leg.connected && self.now - leg.created > config.bind_timeout {
                failed.push((*id, CloseReason::NeverConnected, Refused::NeverConnected));
            }
        }
        for (id, reason, counted) in failed {
            self.home.counters.refuse(counted);
            self.fail(id, reason, egress);
        }
    }
}

impl Agenda {
    fn queue(&mut self, leg: &mut Leg, priority: Priority, block: Shared) {
        if leg.is_empty() {
            self.to_write[priority.index()].extend(leg.connection);
        }
        leg.push(block);
    }
}
