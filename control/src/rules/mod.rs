//! The MCData rules, as one state machine with no socket, task or clock.
//!
//! A request is first *decided*: a method checks it and returns the [`Change`]s that it would make,
//! or a refusal. The caller stores those and only then passes them to [`State::apply`]. So a refused
//! request changes nothing, an acknowledged one is on disk, and a restart applies the same records
//! again. What has to be sent comes out as [`Effect`]s.

mod acceptance;
mod admission;
mod affiliation;
mod aliases;
mod audience;
mod change;
mod communication;
mod congestion;
mod crossing;
mod delivery;
mod disposition;
mod emergency;
mod forwarding;
mod ledger;
mod logon;
mod mailbox;
mod notice;
mod partner_alerts;
mod partners;
mod recall;
mod reconcile;
mod registry;
mod replica;
mod reports;
mod shares;
#[cfg(test)]
mod simulation;
mod storing;
mod template;
mod urgency;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use mbcast_signalling::Service;

pub(crate) use acceptance::Content;
pub(crate) use admission::{Admission, Carrier, Proposal};
pub(crate) use audience::Audience;
pub(crate) use change::{Announcing, Change, Record, Start};
pub(crate) use communication::{Communication, Kind, Serial};
pub(crate) use congestion::claims_urgency;
pub(crate) use delivery::{Outcome, Ticket};
pub(crate) use disposition::Disposition;
pub(crate) use ledger::{Progress, Stored};
pub(crate) use logon::{Caller, Credentials, Logon};
pub(crate) use registry::{DeviceId, Origin, Place, Target};
pub(crate) use replica::{Bulletin, DEVICE_HEADER, MAX_NODES, NodeId};
pub(crate) use reports::Report;
pub(crate) use shares::{MAX_SHARES, Share, Shares, share_key, share_of};
pub(crate) use template::Template;
pub use urgency::Urgency;
pub(crate) use urgency::{Marks, has_indicator};

use crate::Config;
use crate::clock::Time;
use crate::directory::Directory;
use crate::id::Id;
use crate::metrics::Metrics;
use crate::planner::AreaOverride;

/// Something that the rules want done.
pub(crate) enum Effect {
    /// Send a MESSAGE. With a ticket, its outcome goes to [`State::handle_outcome`].
    Send {
        target: Target,
        service: Service,
        template: Arc<Template>,
        ticket: Option<Ticket>,
    },
    /// Send reports to the partner system that serves `user`. The outcome goes the same way.
    Cross {
        partner: usize,
        user: Id,
        service: Service,
        template: Arc<Template>,
        ticket: Ticket,
    },
    /// Send a communication to a partner system. The outcome goes to [`State::crossed`].
    Forward(Arc<Communication>, usize),
    /// Read communications back from storage and pass them to [`State::handle_recalled`].
    Recall(Vec<Serial>),
    /// Read a communication back from storage and pass it to [`State::resume_now`].
    Resume(Serial),
    /// The device's registration has run out: decide [`State::expire`].
    Expire(DeviceId),
    Event(Event),
}

/// A change that sessions, bearers or subscriptions may have to follow.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// The device logged on, or came back on a new flow.
    Reachable(DeviceId),
    /// The device logged off or lost its connection.
    Unreachable(DeviceId),
    Affiliated(DeviceId, Id),
    Deaffiliated(DeviceId, Id),
    /// The device reported its location.
    Moved(DeviceId),
    /// A user's affiliations or aliases changed.
    Presence(Id),
    /// A user entered or left the emergency state.
    Distress(Id),
    /// A group's policy or emergency state changed, or the group was removed.
    Group(Id),
    /// The operator changed what the planner may choose.
    Overridden,
    /// Every recipient of a file has had their last word.
    Finished(Serial),
    /// A communication is no longer worth delivering.
    Withdrawn(Serial),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Expiry(DeviceId),
    Resend(Id),
    Aggregate(Serial, usize),
}

/// All that the server knows.
pub(crate) struct State {
    pub(crate) config: Arc<Config>,
    pub(crate) lab: bool,
    pub(crate) directory: Directory,
    pub(crate) registry: registry::Registry,
    pub(crate) ledger: ledger::Ledger,
    /// The operator's choices, by service area.
    pub(crate) overrides: BTreeMap<u16, AreaOverride>,
    metrics: Metrics,
    /// Each functional alias's holders, longest first.
    holders: HashMap<Id, Vec<Id>>,
    /// The groups that a user left by logging off, and has not since chosen to leave.
    away: HashMap<Id, Vec<Id>>,
    /// What a user last published about their affiliations and about their aliases.
    published: HashMap<Id, [affiliation::Published; 2]>,
    storing: HashMap<Id, storing::Storing>,
    /// Users in the emergency state.
    distressed: HashSet<Id>,
    urgencies: HashMap<Id, Urgency>,
    /// Outstanding alerts, by group and then by user.
    alerts: HashMap<Id, BTreeMap<Id, emergency::Alert>>,
    mailboxes: HashMap<Id, mailbox::Mailbox>,
    /// The communications that are being read back, and the users who wait for each.
    recalls: HashMap<Serial, Vec<Id>>,
    load: congestion::Load,
    timers: BTreeSet<(Time, Timer)>,
    effects: Vec<Effect>,
    last_serial: Serial,
    /// How many shares there are, and those whose communications this node holds.
    pub(crate) shares: usize,
    owned: Shares,
    /// `None` in an embedded server.
    replica: Option<replica::Replica>,
}

impl State {
    /// The state after a start: `records` are those stored, in the order of [`Record::key`].
    pub(crate) fn new(
        config: Arc<Config>,
        lab: bool,
        metrics: Metrics,
        now: Time,
        records: Vec<Record>,
    ) -> Self {
        let mut state = Self {
            config: config.clone(),
            lab,
            directory: if lab {
                Directory::lab()
            } else {
                Directory::default()
            },
            registry: Default::default(),
            ledger: Default::default(),
            overrides: BTreeMap::new(),
            metrics,
            holders: HashMap::new(),
            away: HashMap::new(),
            published: HashMap::new(),
            storing: HashMap::new(),
            distressed: HashSet::new(),
            urgencies: HashMap::new(),
            alerts: HashMap::new(),
            mailboxes: HashMap::new(),
            recalls: HashMap::new(),
            load: Default::default(),
            timers: BTreeSet::new(),
            effects: Vec::new(),
            last_serial: 0,
            shares: 1,
            owned: Shares::default().with(0, true),
            replica: None,
        };
        for record in records {
            state.apply_record(now, record);
        }
        state.directory.configure(&config);
        // Nobody needs telling what they were told before the restart.
        state.effects.clear();
        state
    }

    /// A number above all earlier ones, which tells when it was drawn.
    fn next_number(&mut self, now: Time) -> Serial {
        self.last_serial = (self.last_serial + 1).max(Communication::first_serial_at(now));
        self.last_serial
    }

    /// As [`next_number`](Self::next_number), and one that no other node draws.
    fn next_serial(&mut self, now: Time) -> Serial {
        let lowest = self.next_number(now);
        if let Some(replica) = &self.replica {
            self.last_serial += (replica.seat + MAX_NODES - lowest % MAX_NODES) % MAX_NODES;
        }
        self.last_serial
    }

    /// Keeps new serials above a stored one, even if the clock was set back.
    fn serials_above(&mut self, serial: Serial) {
        self.last_serial = self.last_serial.max(serial);
    }

    fn emit(&mut self, event: Event) {
        self.effects.push(Effect::Event(event));
    }

    /// Takes what has to be done. Poll after every call that takes `&mut self`.
    pub(crate) fn poll_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.timers.first().map(|(time, _)| *time)
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        while self.poll_timeout().is_some_and(|time| time <= now)
            && let Some((_, timer)) = self.timers.pop_first()
        {
            match timer {
                Timer::Expiry(device) => self.handle_expiry(now, device),
                Timer::Resend(user) => self.resend(now, &user),
                Timer::Aggregate(serial, round) => self.close_round(serial, round),
            }
        }
    }
}
