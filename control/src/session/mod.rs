//! Communications over the media plane: a SIP dialog and an MSRP leg for each device, joined by
//! one of the engine's relays (TS 24.282 9.2.3, 9.2.4, 10.2.5; TS 24.582 6).

mod entitlement;
mod file;
mod flight;
mod invitation;
mod keys;
mod member;
mod open;
mod priority;
mod release;
mod run;
mod sds;
mod spool;
mod trunk;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

pub(crate) use flight::slow_transfer;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Semaphore, mpsc};

pub(crate) use open::invite;
use run::Input;

use crate::id::Id;
use crate::node::Node;
use crate::rules::{DeviceId, Event};

/// A media-plane communication.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SessionStatus {
    /// The user part of its session identity.
    pub id: String,
    /// `sds`, `sds-session` or `file`.
    pub kind: &'static str,
    /// The user who started it.
    pub initiator: String,
    /// The group, or the other user.
    pub target: String,
    /// When it began, in Unix seconds.
    pub started: u64,
    /// Devices that are connected.
    pub connected: usize,
    /// Those of them that receive it by broadcast.
    pub listening: usize,
}

/// The engine holds back a sender whose events are not taken, which bounds this queue.
type Inbox = mpsc::UnboundedSender<Input>;

struct Live {
    inbox: Inbox,
    status: SessionStatus,
}

#[derive(Default)]
struct Table {
    live: BTreeMap<String, Live>,
    /// Sessions by their group, or by each of their two users.
    by_party: HashMap<Id, Vec<String>>,
}

/// The running sessions.
pub(crate) struct Sessions {
    table: Mutex<Table>,
    room: Arc<Semaphore>,
    /// INVITEs that wait for room.
    queued: AtomicUsize,
}

impl Sessions {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            table: Mutex::default(),
            room: Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS))),
            queued: AtomicUsize::new(0),
        }
    }

    fn insert(&self, parties: &[Id], inbox: Inbox, status: SessionStatus) {
        let mut table = self.table.lock();
        for party in parties {
            table
                .by_party
                .entry(party.clone())
                .or_default()
                .push(status.id.clone());
        }
        table.live.insert(status.id.clone(), Live { inbox, status });
    }

    fn remove(&self, id: &str, parties: &[Id]) {
        let mut table = self.table.lock();
        table.live.remove(id);
        for party in parties {
            if let Some(ids) = table.by_party.get_mut(party) {
                ids.retain(|other| other != id);
                if ids.is_empty() {
                    table.by_party.remove(party);
                }
            }
        }
    }

    fn set_counts(&self, id: &str, connected: usize, listening: usize) {
        if let Some(live) = self.table.lock().live.get_mut(id) {
            (live.status.connected, live.status.listening) = (connected, listening);
        }
    }

    pub(crate) fn status(&self) -> Vec<SessionStatus> {
        self.table
            .lock()
            .live
            .values()
            .map(|live| live.status.clone())
            .collect()
    }

    /// Has the sessions of a group or user look again at whether a device, or each device, belongs in them.
    pub(crate) fn review(&self, party: &Id, device: Option<DeviceId>) {
        let table = self.table.lock();
        for live in table
            .by_party
            .get(party)
            .into_iter()
            .flatten()
            .filter_map(|id| table.live.get(id))
        {
            let _ = live.inbox.send(Input::Review(device));
        }
    }

    pub(crate) fn follow(&self, node: &Node, event: &Event) {
        match event {
            Event::Affiliated(device, group) | Event::Deaffiliated(device, group) => {
                self.review(group, Some(*device))
            }
            Event::Group(group) => self.review(group, None),
            Event::Distress(user) => {
                let table = self.table.lock();
                let started = |live: &&Live| *live.status.initiator == **user;
                for live in table.live.values().filter(started) {
                    let _ = live.inbox.send(Input::Review(None));
                }
            }
            Event::Reachable(device) => {
                let groups = node.read(|state| {
                    state
                        .registry
                        .get(*device)
                        .map(|device| device.groups.clone())
                });
                groups
                    .iter()
                    .flatten()
                    .for_each(|group| self.review(group, Some(*device)));
            }
            _ => {}
        }
    }

    /// Returns whether any session may be carrying messages to `user`, once each of those has
    /// taken in all that the engine has told it so far.
    pub(crate) async fn catch_up(&self, node: &Node, user: &Id) -> bool {
        let mut parties = vec![user.clone()];
        node.read(|state| {
            parties.extend(
                state
                    .registry
                    .of_user(user)
                    .flat_map(|device| device.groups.clone()),
            )
        });
        let (marker, mut passed) = mpsc::channel(1);
        let asked = {
            let table = self.table.lock();
            let ids = parties
                .iter()
                .filter_map(|party| table.by_party.get(party))
                .flatten();
            let sessions = ids.filter_map(|id| table.live.get(id));
            sessions
                .filter(|live| live.inbox.send(Input::Marker(marker.clone())).is_ok())
                .count()
        };
        drop(marker);
        passed.recv().await;
        asked > 0
    }

    /// Releases a session on an operator's behalf. Returns whether there is such a session.
    pub(crate) fn release(&self, id: &str, notice: bool) -> bool {
        self.table
            .lock()
            .live
            .get(id)
            .is_some_and(|live| live.inbox.send(Input::Release { notice }).is_ok())
    }
}
