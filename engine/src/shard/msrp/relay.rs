//! A relay: the legs and bearers among which messages are forwarded, and what holds it back.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::block::Shared;
use crate::shard::{Command, Home, MsrpCommand};
use crate::window::{Hold, Window};
use crate::{Event, EventKind, LegId, RelayConfig};

/// What may wait on the bearers: a few full runs, so that they never go short.
const AIR_BYTES: usize = 256 << 10;
/// What the owner may hold of events, each of which counts as a small block at least.
const EVENT_BYTES: usize = 256 << 10;
const EVENT_COST: usize = 256;

/// What the owner sends through a relay: a stored piece, or a marker to follow those before it.
pub(crate) struct Injection {
    pub(crate) block: Shared,
    pub(crate) except: Option<u64>,
}

pub(super) struct Relay {
    pub(super) config: RelayConfig,
    pub(super) legs: Vec<u64>,
    /// The legs that get what is forwarded.
    pub(super) unicast: Vec<u64>,
    /// How many legs are over their backlog.
    pub(super) congested: usize,
    pub(super) air: Arc<Window>,
    events: Arc<Window>,
    /// What has to wait until the relay is no longer held back.
    pub(super) injections: VecDeque<Injection>,
    pub(super) waiting: Vec<u64>,
    /// The numbers of the last piece forwarded and of the last transaction on the bearers.
    pub(super) forwarded: u64,
    pub(super) transaction: u64,
}

impl Relay {
    pub(super) fn new(id: u64, config: RelayConfig, home: &Arc<Home>) -> Self {
        let window = |limit| {
            let home = Arc::downgrade(home);
            Window::with_waker(limit, move || {
                if let Some(home) = home.upgrade() {
                    home.mailbox.post(Command::Msrp(MsrpCommand::Resume(id)));
                }
            })
        };
        Self {
            config,
            legs: Vec::new(),
            unicast: Vec::new(),
            congested: 0,
            air: window(AIR_BYTES),
            events: window(EVENT_BYTES),
            injections: VecDeque::new(),
            waiting: Vec::new(),
            forwarded: 0,
            transaction: rand::random(),
        }
    }

    /// Whether the bearers or a leg can take no more. If so, the relay is resumed when they can.
    pub(super) fn outputs_block(&self) -> bool {
        self.congested > 0 || self.air.blocks()
    }

    /// Whether the owner holds too many events. If so, the relay is resumed when that ends.
    pub(super) fn owner_blocks(&self) -> bool {
        self.events.blocks()
    }

    pub(super) fn hold(&self, bytes: usize) -> Hold {
        self.events.hold(bytes)
    }

    /// Tells the owner, if it listens.
    pub(super) fn emit(&mut self, leg: u64, kind: impl FnOnce() -> EventKind) {
        if let Some(on_event) = &mut self.config.on_event {
            on_event(Event {
                leg: LegId(leg),
                kind: kind(),
                _hold: self.events.hold(EVENT_COST),
            });
        }
    }
}
