//! What a decision changes, and how it is applied once stored.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use mbcast_signalling::Subject;
use serde::{Deserialize, Serialize};

use super::affiliation::Published;
use super::emergency::Alert;
use super::registry::Binding;
use super::storing::Storing;
use super::{Communication, DeviceId, Event, Place, Report, Serial, State, Template, Urgency};
use crate::clock::Time;
use crate::directory::{Alias, Group, User};
use crate::id::Id;
use crate::planner::AreaOverride;

/// One step of a decision.
pub(crate) enum Change {
    Record(Record),
    Accepted {
        communication: Arc<Communication>,
        start: Start,
    },
    /// A sender repeated a communication, so it goes to its recipients again.
    Repeated(Arc<Communication>),
    /// A communication is no longer worth delivering.
    Withdrawn(Serial),
    /// A file is no longer on offer. Only storage keeps the list of those that are, and it refuses
    /// to close an offer twice.
    Closed(Serial),
    /// A recipient reported UNDELIVERED. `pending` is who is then still to be reached.
    Undelivered {
        serial: Serial,
        user: Id,
        pending: Vec<u8>,
    },
    Reported(Report),
    /// What the next NOTIFY echoes. It is not stored.
    Published(Id, Subject, Published),
}

/// How a communication first goes out.
#[derive(Clone)]
pub(crate) enum Start {
    /// At once, by SIP MESSAGE.
    Now,
    /// The same, with word of a broadcast.
    Announcing(Arc<Announcing>),
    /// When the congestion is over.
    Queued,
    /// A session or a bearer carries it, and whoever started that says who confirmed.
    Relayed,
    /// Another node owns it, and reads it from storage.
    Elsewhere,
}

/// An offer that also says how the file is broadcast. Only first copies do: a later one would come too late.
pub(crate) struct Announcing {
    pub(crate) template: Arc<Template>,
    /// Those who can receive the broadcast, in order.
    pub(crate) users: Vec<Id>,
}

/// The new value of one fact; an empty value removes it. The JSON of this is the stored format.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Record {
    User(Id, Option<Arc<User>>),
    Group(Id, Option<Arc<Group>>),
    Alias(Id, Option<Arc<Alias>>),
    Device(DeviceId, Option<Box<Binding>>),
    Affiliation(DeviceId, Vec<Id>),
    Place(DeviceId, Option<Place>),
    Holders(Id, Vec<Id>),
    Away(Id, Vec<Id>),
    Storing(Id, Option<Storing>),
    Distress(Id, bool),
    Urgency(Id, Urgency),
    /// By group, then user.
    Alert(Id, Id, Option<Alert>),
    /// By service area.
    Override(u16, AreaOverride),
}

impl Record {
    /// The fact's kind and name, and whether it has a value. A kind comes after those it refers to.
    pub(crate) fn key(&self) -> (u8, String, bool) {
        match self {
            Self::User(id, user) => (10, id.to_string(), user.is_some()),
            Self::Group(id, group) => (11, id.to_string(), group.is_some()),
            Self::Alias(id, alias) => (12, id.to_string(), alias.is_some()),
            Self::Device(id, binding) => (20, id.to_string(), binding.is_some()),
            Self::Affiliation(id, groups) => (21, id.to_string(), !groups.is_empty()),
            Self::Place(id, place) => (22, id.to_string(), place.is_some()),
            Self::Holders(alias, users) => (30, alias.to_string(), !users.is_empty()),
            Self::Away(user, groups) => (31, user.to_string(), !groups.is_empty()),
            Self::Storing(user, storing) => (32, user.to_string(), storing.is_some()),
            Self::Override(area, set) => (50, area.to_string(), *set != AreaOverride::default()),
            Self::Distress(user, on) => (40, user.to_string(), *on),
            Self::Urgency(group, urgency) => (41, group.to_string(), *urgency != Urgency::Normal),
            Self::Alert(group, user, alert) => (42, format!("{group} {user}"), alert.is_some()),
        }
    }
}

impl From<Record> for Change {
    fn from(record: Record) -> Self {
        Self::Record(record)
    }
}

impl State {
    /// Makes stored changes take effect, in the order that they were decided.
    pub(crate) fn apply(&mut self, now: Time, changes: Vec<Change>) {
        for change in changes {
            match change {
                Change::Record(record) => self.apply_record(now, record),
                Change::Accepted {
                    communication,
                    start,
                } => self.start_delivery(now, communication, start),
                Change::Repeated(communication) => self.repeat_delivery(now, &communication),
                Change::Withdrawn(serial) => self.withdraw(now, serial),
                Change::Undelivered { serial, user, .. } => self.deliver_later(now, serial, &user),
                Change::Closed(_) => {}
                Change::Reported(report) => self.record_report(now, report),
                Change::Published(user, subject, published) => {
                    self.published.entry(user.clone()).or_default()[Published::index(subject)] =
                        published;
                    self.emit(Event::Presence(user));
                }
            }
        }
    }

    pub(super) fn apply_record(&mut self, now: Time, record: Record) {
        match record {
            Record::User(id, user) => set_entry(&mut self.directory.users, id, user),
            Record::Group(id, group) => {
                set_entry(&mut self.directory.groups, id.clone(), group);
                self.emit(Event::Group(id));
            }
            Record::Alias(id, alias) => set_entry(&mut self.directory.aliases, id, alias),
            Record::Device(id, Some(binding)) => self.bind(now, id, *binding),
            Record::Device(id, None) => self.unbind(now, id),
            Record::Affiliation(device, groups) => self.set_affiliation(now, device, groups),
            Record::Place(device, place) => {
                self.registry.set_place(device, place);
                self.emit(Event::Moved(device));
            }
            Record::Override(area, set) => {
                if set == AreaOverride::default() {
                    self.overrides.remove(&area);
                } else {
                    self.overrides.insert(area, set);
                }
                self.emit(Event::Overridden);
            }
            Record::Holders(alias, users) => self.set_holders(alias, users),
            Record::Away(user, groups) => {
                set_fact(&mut self.away, user, (!groups.is_empty()).then_some(groups))
            }
            Record::Storing(user, storing) => set_fact(&mut self.storing, user, storing),
            Record::Distress(user, on) => {
                let changed = match on {
                    true => self.distressed.insert(user.clone()),
                    false => self.distressed.remove(&user),
                };
                if changed {
                    self.emit(Event::Distress(user));
                }
            }
            Record::Urgency(group, urgency) => {
                set_fact(
                    &mut self.urgencies,
                    group.clone(),
                    (urgency != Urgency::Normal).then_some(urgency),
                );
                self.emit(Event::Group(group));
            }
            Record::Alert(group, user, alert) => {
                set_entry(self.alerts.entry(group).or_default(), user, alert)
            }
        }
    }
}

fn set_entry<T>(map: &mut BTreeMap<Id, T>, id: Id, value: Option<T>) {
    match value {
        Some(value) => map.insert(id, value),
        None => map.remove(&id),
    };
}

pub(super) fn set_fact<T>(map: &mut HashMap<Id, T>, id: Id, value: Option<T>) {
    match value {
        Some(value) => map.insert(id, value),
        None => map.remove(&id),
    };
}
