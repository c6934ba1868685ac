//! A session that is offered for broadcast, and which of its devices receive it that way.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use mbcast_engine::Attachment;
use mbcast_signalling::{Subchannel, Tmgi};

use super::SessionChoice;
use super::Source;
use super::air::{Air, ZoneKey};
use crate::id::Id;
use crate::rules::{DeviceId, Urgency};

/// A session in one area.
#[derive(Default)]
pub(super) struct Presence {
    /// Its devices there, and those of them that hear the general purpose subchannel.
    pub(super) devices: usize,
    pub(super) listeners: usize,
    /// Those that have reported the area, and those that have reported on its announced bearer.
    pub(super) located: usize,
    pub(super) seekers: usize,
    pub(super) route: Option<(Subchannel, Arc<Attachment>)>,
    pub(super) reason: &'static str,
}

pub(super) struct Session {
    id: String,
    pub(super) group: Id,
    pub(super) source: Arc<dyn Source>,
    tell: Box<dyn Fn(DeviceId, bool) + Send>,
    pub(super) urgency: Urgency,
    members: HashSet<DeviceId>,
    /// Whether `areas` has to be counted again.
    pub(super) stale: bool,
    /// By zone, or by service area where there is none.
    pub(super) areas: BTreeMap<ZoneKey, Presence>,
    /// Members that have reported this session, and get no unicast, with the bearer that they hear it on.
    listening: BTreeMap<DeviceId, Tmgi>,
}

impl Session {
    pub(super) fn new(
        id: &str,
        group: Id,
        source: Arc<dyn Source>,
        tell: Box<dyn Fn(DeviceId, bool) + Send>,
    ) -> Self {
        let (urgency, members, areas, listening) = Default::default();
        Self {
            id: id.into(),
            group,
            source,
            tell,
            urgency,
            members,
            stale: true,
            areas,
            listening,
        }
    }

    pub(super) fn set_member(&mut self, device: DeviceId, member: bool) {
        self.stale |= if member {
            self.members.insert(device)
        } else {
            self.members.remove(&device)
        };
        self.listening.remove(&device);
    }

    /// Moves listeners back to unicast.
    pub(super) fn deafen(&mut self, chosen: impl Fn(DeviceId, Tmgi) -> bool) {
        self.listening
            .extract_if(.., |device, tmgi| chosen(*device, *tmgi))
            .for_each(|(device, _)| (self.tell)(device, false));
    }

    pub(super) fn subchannel(&self, key: ZoneKey) -> Option<Subchannel> {
        self.areas
            .get(&key)?
            .route
            .as_ref()
            .map(|(subchannel, _)| *subchannel)
    }
}

impl Air {
    pub(super) fn session(&mut self, id: &str) -> Option<&mut Session> {
        self.sessions.iter_mut().find(|session| session.id == id)
    }

    pub(super) fn remove_session(&mut self, id: &str) {
        if let Some(index) = self.sessions.iter().position(|session| session.id == id) {
            let keys: Vec<_> = self.sessions[index].areas.keys().copied().collect();
            keys.into_iter().for_each(|key| self.unmap(index, key));
            self.sessions.remove(index);
        }
    }

    /// Whether the session is on a bearer that the device can be expected to report.
    pub(super) fn reaches(&self, id: &str, device: DeviceId) -> bool {
        let key = self
            .zone_of(device)
            .filter(|key| self.zones[key].is_heard_by(device));
        key.is_some_and(|key| {
            self.sessions
                .iter()
                .any(|session| session.id == id && session.subchannel(key).is_some())
        })
    }

    pub(super) fn set_listening(
        &mut self,
        id: &str,
        (key, tmgi): (ZoneKey, Tmgi),
        device: DeviceId,
        on: bool,
    ) {
        let Some(session) = self
            .session(id)
            .filter(|session| session.members.contains(&device))
        else {
            return;
        };
        if !on {
            session.deafen(|other, used| other == device && used == tmgi);
        } else if session
            .subchannel(key)
            .is_some_and(|subchannel| subchannel.tmgi == tmgi)
            && session.listening.insert(device, tmgi).is_none()
        {
            (session.tell)(device, true);
        }
    }

    /// Moves a device back to unicast in the sessions that it hears on the `lost` bearers.
    pub(super) fn deafen(&mut self, device: DeviceId, lost: impl Fn(Tmgi) -> bool) {
        for session in self
            .sessions
            .iter_mut()
            .filter(|session| session.listening.contains_key(&device))
        {
            session.deafen(|other, tmgi| other == device && lost(tmgi));
        }
    }

    pub(super) fn recount(&mut self, device: DeviceId) {
        self.sessions
            .iter_mut()
            .for_each(|session| session.stale |= session.members.contains(&device));
    }

    pub(super) fn count(&mut self, index: usize) {
        let mut areas = std::mem::take(&mut self.sessions[index].areas);
        for presence in areas.values_mut() {
            *presence = Presence {
                route: presence.route.take(),
                reason: presence.reason,
                ..Presence::default()
            };
        }
        for &device in &self.sessions[index].members {
            if let Some(key) = self.zone_of(device).or_else(|| self.area_of(device)) {
                let presence = areas.entry(key).or_default();
                presence.devices += 1;
                presence.located += usize::from(self.area_of(device).is_some());
                if let Some(zone) = self.zones.get(&key) {
                    presence.listeners += usize::from(zone.is_heard_by(device));
                    presence.seekers += usize::from(zone.seekers.contains(&device));
                }
            }
        }
        self.sessions[index].areas = areas;
    }

    pub(super) fn choices(&self) -> Vec<SessionChoice> {
        let of_session = |session: &Session| -> Vec<_> {
            let choice = |(key, presence): (&ZoneKey, &Presence)| SessionChoice {
                session: session.id.clone(),
                group: session.group.to_string(),
                service_areas: self
                    .zones
                    .get(key)
                    .map_or_else(|| vec![*key], |zone| zone.areas.clone()),
                devices: presence.devices,
                listeners: presence.listeners,
                broadcast: presence.route.is_some(),
                reason: presence.reason,
            };
            session.areas.iter().map(choice).collect()
        };
        self.sessions.iter().flat_map(of_session).collect()
    }
}
