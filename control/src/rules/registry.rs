//! The devices that are logged on, and the groups that each is affiliated to.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::net::SocketAddr;

use mbcast_sip::{ConnectionId, Flow, Transport};
use serde::{Deserialize, Serialize};

use super::NodeId;
use crate::clock::Time;
use crate::id::Id;

/// Names one log-on. It is never used again.
pub(crate) type DeviceId = u64;

/// Where requests come from, as far as that tells one device from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Origin {
    /// Through a proxy that is not trusted, or on a connection that has closed.
    #[default]
    Unknown,
    /// Through a trusted IMS core.
    Core,
    Datagram(SocketAddr),
    #[serde(skip)]
    Connection(ConnectionId),
}

/// The result of service authorisation (TS 24.282 7.3.2).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Binding {
    pub(crate) user: Id,
    /// The SIP public identity.
    pub(crate) identity: Id,
    /// The MCData client ID, or for a client that gave none, its contact.
    pub(crate) client: String,
    /// Whether the client gave an ID.
    pub(crate) named: bool,
    pub(crate) expires: Time,
    /// When the access token lapses.
    pub(crate) authorised_until: Time,
    #[serde(serialize_with = "stored::write_origin")]
    pub(crate) origin: Origin,
    /// `None` while the device cannot be reached.
    #[serde(
        serialize_with = "stored::write_flow",
        deserialize_with = "stored::read_flow"
    )]
    pub(crate) flow: Option<Flow>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) home: Option<Home>,
    /// The other node that `flow` leads through.
    #[serde(skip)]
    pub(crate) via: Option<NodeId>,
}

/// The node of a cluster that has a device's connection, or that its datagrams go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Home {
    pub(crate) node: NodeId,
    pub(crate) transport: Transport,
    /// The device's end.
    pub(crate) address: SocketAddr,
}

/// A connection does not outlive the process, so whatever names one is stored as absent.
mod stored {
    use serde::{Deserializer, Serializer};

    use super::*;

    pub(super) fn write_origin<S: Serializer>(origin: &Origin, to: S) -> Result<S::Ok, S::Error> {
        match origin {
            Origin::Connection(_) => Origin::Unknown.serialize(to),
            other => other.serialize(to),
        }
    }

    pub(super) fn write_flow<S: Serializer>(flow: &Option<Flow>, to: S) -> Result<S::Ok, S::Error> {
        flow.as_ref().and_then(Flow::to_stored).serialize(to)
    }

    pub(super) fn read_flow<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Flow>, D::Error> {
        Ok(Option::<String>::deserialize(from)?.and_then(|text| Flow::from_stored(&text)))
    }
}

/// Where a device last said it was (TS 24.282 17).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Place {
    /// The serving cell, written like `001-01-1a2b3c4`.
    pub(crate) cell: Option<String>,
    pub(crate) service_area: Option<u16>,
    /// Degrees of latitude and of longitude.
    pub(crate) coordinate: Option<(f64, f64)>,
}

pub(crate) struct Device {
    pub(crate) id: DeviceId,
    pub(crate) binding: Binding,
    /// Sorted.
    pub(crate) groups: Vec<Id>,
    pub(crate) place: Option<Place>,
    /// The number of its latest log-on among all that this process has applied.
    log_on: u64,
}

/// All that is needed to send a request to a device.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub(crate) user: Id,
    pub(crate) identity: Id,
    pub(crate) flow: Flow,
    /// The other node that `flow` leads through, and the device's number.
    pub(crate) via: Option<(NodeId, DeviceId)>,
}

impl Device {
    pub(crate) fn is_in(&self, group: &Id) -> bool {
        self.groups.binary_search(group).is_ok()
    }

    pub(crate) fn target(&self) -> Option<Target> {
        let binding = &self.binding;
        Some(Target {
            flow: binding.flow.clone()?,
            user: binding.user.clone(),
            identity: binding.identity.clone(),
            via: binding.via.map(|node| (node, self.id)),
        })
    }

    fn connection(&self) -> Option<ConnectionId> {
        self.binding.flow.as_ref()?.connection()
    }
}

#[derive(Default)]
pub(crate) struct Registry {
    devices: HashMap<DeviceId, Device>,
    by_user: HashMap<Id, Vec<DeviceId>>,
    by_identity: HashMap<Id, Vec<DeviceId>>,
    by_connection: HashMap<ConnectionId, Vec<DeviceId>>,
    /// For each group, its affiliated users and how many devices each has there.
    affiliated: HashMap<Id, BTreeMap<Id, u32>>,
    log_ons: u64,
}

impl Registry {
    pub(crate) fn len(&self) -> usize {
        self.devices.len()
    }

    pub(crate) fn get(&self, id: DeviceId) -> Option<&Device> {
        self.devices.get(&id)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Device> {
        self.devices.values()
    }

    /// A user's devices, the one heard from last at the end.
    pub(crate) fn of_user<'a>(
        &'a self,
        user: &str,
    ) -> impl DoubleEndedIterator<Item = &'a Device> + use<'a> {
        self.resolve(self.by_user.get(user))
    }

    pub(crate) fn of_identity<'a>(
        &'a self,
        identity: &str,
    ) -> impl DoubleEndedIterator<Item = &'a Device> + use<'a> {
        self.resolve(self.by_identity.get(identity))
    }

    /// The devices that take a user's traffic in `group`, or their one-to-one traffic.
    pub(crate) fn serving<'a>(
        &'a self,
        user: &str,
        group: Option<&'a Id>,
    ) -> impl Iterator<Item = &'a Device> + use<'a> {
        self.of_user(user)
            .filter(move |device| group.is_none_or(|group| device.is_in(group)))
    }

    /// How many log-ons and renewals have been applied.
    pub(super) fn log_ons(&self) -> u64 {
        self.log_ons
    }

    /// Whether a user can be reached by a log-on that came after the first `log_ons`.
    pub(super) fn has_returned(&self, user: &str, log_ons: u64) -> bool {
        (self.of_user(user)).any(|device| device.log_on > log_ons && device.binding.flow.is_some())
    }

    /// A group's affiliated users, in order.
    pub(crate) fn affiliated<'a>(&'a self, group: &str) -> impl Iterator<Item = &'a Id> + use<'a> {
        self.affiliated
            .get(group)
            .into_iter()
            .flat_map(BTreeMap::keys)
    }

    pub(crate) fn affiliated_count(&self, group: &str) -> usize {
        self.affiliated.get(group).map_or(0, BTreeMap::len)
    }

    pub(crate) fn is_affiliated(&self, user: &str, group: &str) -> bool {
        self.affiliated
            .get(group)
            .is_some_and(|users| users.contains_key(user))
    }

    fn resolve<'a>(
        &'a self,
        ids: Option<&'a Vec<DeviceId>>,
    ) -> impl DoubleEndedIterator<Item = &'a Device> + use<'a> {
        ids.into_iter()
            .flatten()
            .filter_map(|id| self.devices.get(id))
    }

    /// Adds a device, or renews one, which keeps its groups. Returns the binding that it had.
    pub(super) fn bind(&mut self, id: DeviceId, binding: Binding) -> Option<Binding> {
        let (before, groups, place) = match self.take(id) {
            Some(old) => (Some(old.binding), old.groups, old.place),
            None => (None, Vec::new(), None),
        };
        self.log_ons += 1;
        let device = Device {
            id,
            binding,
            groups,
            place,
            log_on: self.log_ons,
        };
        self.by_user
            .entry(device.binding.user.clone())
            .or_default()
            .push(id);
        self.by_identity
            .entry(device.binding.identity.clone())
            .or_default()
            .push(id);
        if let Some(connection) = device.connection() {
            self.by_connection.entry(connection).or_default().push(id);
        }
        self.devices.insert(id, device);
        before
    }

    /// Takes a device out of all indexes but the groups'.
    pub(super) fn take(&mut self, id: DeviceId) -> Option<Device> {
        let device = self.devices.remove(&id)?;
        unlist(&mut self.by_user, &device.binding.user, id);
        unlist(&mut self.by_identity, &device.binding.identity, id);
        if let Some(connection) = device.connection() {
            unlist(&mut self.by_connection, &connection, id);
        }
        Some(device)
    }

    /// Replaces a device's groups with a sorted list, and returns those that it had.
    pub(super) fn set_groups(&mut self, id: DeviceId, groups: Vec<Id>) -> Option<Vec<Id>> {
        let device = self.devices.get_mut(&id)?;
        let user = &device.binding.user;
        for group in &groups {
            *self
                .affiliated
                .entry(group.clone())
                .or_default()
                .entry(user.clone())
                .or_default() += 1;
        }
        let before = std::mem::replace(&mut device.groups, groups);
        for group in &before {
            if let Some(users) = self.affiliated.get_mut(group)
                && let Some(count) = users.get_mut(user)
            {
                *count -= 1;
                if *count == 0 {
                    users.remove(user);
                }
            }
        }
        Some(before)
    }

    pub(super) fn set_place(&mut self, id: DeviceId, place: Option<Place>) {
        if let Some(device) = self.devices.get_mut(&id) {
            device.place = place;
        }
    }

    /// Marks the devices on a closed connection unreachable, and returns them with the homes they had.
    pub(super) fn disconnect(&mut self, connection: ConnectionId) -> Vec<(DeviceId, Option<Home>)> {
        let ids = self.by_connection.remove(&connection).unwrap_or_default();
        let cut = |id| {
            let binding = &mut self.devices.get_mut(&id)?.binding;
            binding.flow = None;
            Some((id, binding.home.take()))
        };
        ids.into_iter().filter_map(cut).collect()
    }

    /// Marks another node's device unreachable if `home` is still its home, and says whether it was.
    pub(super) fn leave_home(&mut self, id: DeviceId, home: &Home) -> bool {
        let binding = self.devices.get_mut(&id).map(|device| &mut device.binding);
        let Some(binding) = binding.filter(|binding| binding.home == Some(*home)) else {
            return false;
        };
        (binding.flow, binding.home, binding.via) = (None, None, None);
        true
    }
}

fn unlist<K: Hash + Eq>(index: &mut HashMap<K, Vec<DeviceId>>, key: &K, id: DeviceId) {
    if let Some(ids) = index.get_mut(key) {
        ids.retain(|&other| other != id);
        if ids.is_empty() {
            index.remove(key);
        }
    }
}
