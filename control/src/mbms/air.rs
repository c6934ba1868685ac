//! The zones, and which devices are in each and hear its bearers.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use mbcast_engine::{BearerConfig, Destination, Engine};
use mbcast_mb2::{BearerState, DownReason, GcsAs};
use mbcast_signalling::{Ecgi, MbmsUsage};

use super::held::Held;
use super::session::Session;
use super::zone::{Up, Zone, cancellation, zone_named_in};
use super::{BearerStatus, MbmsConfig};
use crate::clock::Time;
use crate::id::Id;
use crate::planner::DeliveryMode;
use crate::rules::{DeviceId, Place, Template};

/// A zone's first service area.
pub(super) type ZoneKey = u16;

/// An announcement or a cancellation, and who is to get it.
pub(super) type Notice = (Vec<DeviceId>, Template);

pub(super) struct Air {
    pub(super) config: MbmsConfig,
    pub(super) gcs: Option<GcsAs>,
    engine: Engine,
    cells: HashMap<String, u16>,
    pub(super) zones: BTreeMap<ZoneKey, Zone>,
    pub(super) by_area: HashMap<u16, ZoneKey>,
    /// The devices that take announcements, with the service area that each has reported.
    places: HashMap<DeviceId, Option<u16>>,
    /// The same devices, by the area that each is taken to be in.
    residents: HashMap<u16, HashSet<DeviceId>>,
    /// The zones that have a bearer with a raised priority.
    pub(super) raised: BTreeSet<ZoneKey>,
    /// When idle bearers are next looked for.
    pub(super) next_sweep: Time,
    /// Oldest first.
    pub(super) sessions: Vec<Session>,
    /// The areas where the operator has made the choice.
    pub(super) modes: HashMap<u16, DeliveryMode>,
    pub(super) next_subchannel: u32,
    pub(super) outbox: Vec<Notice>,
    /// In a cluster, the bearers whose stored form is out of date; `None` removes one.
    pub(super) unsaved: Option<BTreeMap<String, Option<Held>>>,
}

impl Air {
    pub(super) fn new(config: MbmsConfig, gcs: Option<GcsAs>, engine: Engine, now: Time) -> Self {
        let cells = config
            .cells
            .iter()
            .filter_map(|(cell, area)| Some((cell.parse::<Ecgi>().ok()?.to_string(), *area)));
        let standing: Vec<_> = config
            .standing_areas()
            .filter(|_| gcs.is_some())
            .cloned()
            .collect();
        let (zones, by_area, places, sessions, modes, outbox) = Default::default();
        let cells = cells.collect();
        let mut air = Self {
            config,
            gcs,
            engine,
            cells,
            zones,
            by_area,
            places,
            residents: HashMap::new(),
            raised: BTreeSet::new(),
            next_sweep: now,
            sessions,
            modes,
            next_subchannel: 0,
            outbox,
            unsaved: None,
        };
        standing
            .into_iter()
            .for_each(|areas| air.add_zone(areas, true, now));
        air
    }

    pub(super) fn add_zone(&mut self, areas: Vec<u16>, standing: bool, now: Time) {
        let key = areas[0];
        self.by_area.extend(areas.iter().map(|&area| (area, key)));
        self.zones
            .insert(key, Zone::new(&self.config, areas, standing, now));
        self.request(key, 0);
    }

    /// Asks the BM-SC for a bearer as it should now be.
    pub(super) fn request(&self, key: ZoneKey, index: usize) {
        if let Some((gcs, zone)) = self.gcs.as_ref().zip(self.zones.get(&key))
            && let Some(spec) = zone.spec(&self.config, &zone.slots[index])
        {
            gcs.set_bearer(&zone.slots[index].name, spec);
        }
    }

    /// TS 23.282 7.7.2.2.2.2 step 7: unannounces a bearer, then deactivates it. The zone goes with its first.
    pub(super) fn release(&mut self, key: ZoneKey, index: usize) {
        self.lower(key, index, String::new());
        let Some(zone) = self.zones.get_mut(&key) else {
            return;
        };
        let slot = zone.slots.remove(index);
        self.give_back(slot.name);
        if index == 0
            && let Some(zone) = self.zones.remove(&key)
        {
            for area in &zone.areas {
                self.by_area.remove(area);
            }
        }
    }

    /// While a bearer is down its traffic goes by unicast. When it is back, it is announced anew.
    pub(super) fn handle_state(&mut self, name: &str, state: BearerState) {
        if self.gcs.is_none() {
            return;
        }
        let position = |key| {
            let mut slots = self.zones.get(&key)?.slots.iter();
            Some((key, slots.position(|slot| slot.name == name)?))
        };
        let Some((key, index)) = zone_named_in(name).and_then(position) else {
            return;
        };
        self.note_held(key, index, &state);
        let active = match state {
            BearerState::Up(active) => active,
            BearerState::Down(reason @ DownReason::Dormant(tmgi)) => {
                return self.announce_dormant(key, tmgi, reason.to_string());
            }
            // The announcement stands while the bearer that it promised is being started.
            BearerState::Down(DownReason::Pending | DownReason::Activating)
                if self.zones[&key].slots[index].promised.is_some() =>
            {
                return;
            }
            BearerState::Down(reason) => return self.lower(key, index, reason.to_string()),
        };
        let slot = &self.zones[&key].slots[index];
        if slot
            .up
            .as_ref()
            .is_some_and(|up| (up.active.tmgi, up.active.address) == (active.tmgi, active.address))
        {
            return;
        }
        let bearer = match self.engine.bearer(
            BearerConfig::new(Destination::Tunnel(vec![active.address])).rate(slot.rate.into()),
        ) {
            Ok(bearer) => bearer,
            Err(error) => {
                return self.lower(key, index, format!("cannot send to the BM-SC: {error}"));
            }
        };
        if slot.promised != Some(active.tmgi) {
            self.lower(key, index, String::new());
        }

        let devices = self.devices_in(key);
        if let Some(zone) = self.zones.get_mut(&key) {
            zone.slots[index].promised = None;
            zone.slots[index].up = Some(Up::new(active, bearer, self.config.is_protected()));
            self.outbox.extend(
                zone.announcement(&self.config, index)
                    .map(|template| (devices, template)),
            );
        }
    }

    pub(super) fn lower(&mut self, key: ZoneKey, index: usize, problem: String) {
        self.unmap_bearer(key, index);
        let devices = self.devices_in(key);
        if let Some(zone) = self.zones.get_mut(&key) {
            let slot = &mut zone.slots[index];
            self.outbox
                .extend(slot.tmgi().map(|tmgi| (devices, cancellation(tmgi))));
            (slot.up, slot.promised, slot.problem) = (None, None, problem);
        }
    }

    pub(super) fn devices_in(&self, key: ZoneKey) -> Vec<DeviceId> {
        let areas = self
            .zones
            .get(&key)
            .into_iter()
            .flat_map(|zone| &zone.areas);
        areas
            .filter_map(|area| self.residents.get(area))
            .flatten()
            .copied()
            .collect()
    }

    pub(super) fn area_of(&self, device: DeviceId) -> Option<u16> {
        *self.places.get(&device)?
    }

    /// The area that a device has reported, or else the usual one.
    fn residence(&self, device: DeviceId) -> Option<u16> {
        let usual = self.config.bearer.then_some(self.config.service_areas[0]);
        self.places.get(&device)?.or(usual)
    }

    pub(super) fn zone_of(&self, device: DeviceId) -> Option<ZoneKey> {
        self.by_area.get(&self.residence(device)?).copied()
    }

    fn move_in(&mut self, device: DeviceId, area: Option<u16>) {
        self.move_out(device);
        self.places.insert(device, area);
        if let Some(area) = self.residence(device) {
            self.residents.entry(area).or_default().insert(device);
        }
    }

    fn move_out(&mut self, device: DeviceId) {
        if let Some(area) = self.residence(device)
            && let Some(residents) = self.residents.get_mut(&area)
        {
            residents.remove(&device);
            if residents.is_empty() {
                self.residents.remove(&area);
            }
        }
        self.places.remove(&device);
    }

    /// Puts a device where it says it is, and tells it of the bearers there.
    pub(super) fn locate(&mut self, device: DeviceId, place: Option<&Place>) {
        let area = place.and_then(|place| {
            place
                .service_area
                .or_else(|| self.cells.get(place.cell.as_ref()?).copied())
        });
        let before = self.zone_of(device);
        self.move_in(device, area);
        let after = self.zone_of(device);
        self.recount(device);
        if before == after {
            return;
        }
        if let Some(zone) = before.and_then(|key| self.zones.get_mut(&key)) {
            zone.seekers.remove(&device);
            for slot in &mut zone.slots {
                if let Some(up) = &mut slot.up {
                    up.listeners.remove(&device);
                }
                self.outbox
                    .extend(slot.tmgi().map(|tmgi| (vec![device], cancellation(tmgi))));
            }
        }
        self.deafen(device, |_| true);
        if let Some(zone) = after.and_then(|key| self.zones.get(&key)) {
            let announcements =
                (0..zone.slots.len()).filter_map(|index| zone.announcement(&self.config, index));
            self.outbox
                .extend(announcements.map(|template| (vec![device], template)));
        }
    }

    pub(super) fn forget(&mut self, device: DeviceId) {
        if let Some(zone) = self
            .zone_of(device)
            .and_then(|key| self.zones.get_mut(&key))
        {
            zone.seekers.remove(&device);
            zone.slots
                .iter_mut()
                .filter_map(|slot| slot.up.as_mut())
                .for_each(|up| _ = up.listeners.remove(&device));
        }
        self.move_out(device);
        self.deafen(device, |_| true);
        self.recount(device);
    }

    /// TS 24.282 19.2.3. A report about a bearer that is gone, or elsewhere, changes nothing.
    pub(super) fn handle_usage(&mut self, device: DeviceId, usage: &MbmsUsage) {
        let Some(key) = self.zone_of(device) else {
            return;
        };
        self.note_seeker(key, device, usage);
        for index in 0..self.zones[&key].slots.len() {
            let Some(up) = &self.zones[&key].slots[index].up else {
                continue;
            };
            let (tmgi, mut hears) = (up.tmgi(), None);
            // A device whose bearer is about to be suspended moves to unicast before it misses anything.
            let suspension = usage
                .suspensions
                .iter()
                .find(|status| up.is_among(&status.suspended));
            let reports: Vec<_> = usage
                .listening
                .iter()
                .filter(|status| up.is_among(&status.tmgis))
                .collect();
            for status in reports {
                if let Some(session) = status
                    .session
                    .as_deref()
                    .and_then(|uri| Id::parse(uri.trim_matches(['<', '>'])))
                {
                    self.set_listening(
                        session.user_part().unwrap_or_default(),
                        (key, tmgi),
                        device,
                        status.listening,
                    );
                }
                if status.session.is_none() || status.general_purpose == Some(status.listening) {
                    hears = Some(status.listening);
                }
            }
            if let Some(hears) = suspension.map(|status| !status.suspending).or(hears) {
                self.set_hearing(key, index, device, hears);
            }
        }
    }

    fn set_hearing(&mut self, key: ZoneKey, index: usize, device: DeviceId, hears: bool) {
        let Some(up) = self
            .zones
            .get_mut(&key)
            .and_then(|zone| zone.slots[index].up.as_mut())
        else {
            return;
        };
        let tmgi = up.tmgi();
        if hears {
            up.listeners.insert(device);
        } else {
            up.listeners.remove(&device);
            // Without the general purpose subchannel a device hears no session at all.
            self.deafen(device, |used| index == 0 || used == tmgi);
        }
        self.recount(device);
    }

    /// Where a device would receive a file's broadcast. It is taken to be in coverage if it hears a
    /// bearer, or has given its area and there is no bearer there that it might have heard.
    /// So is one that has reported on a bearer that is only announced.
    pub(super) fn coverage(&self, device: DeviceId) -> Option<Arc<[u16]>> {
        let zone = self
            .zone_of(device)
            .and_then(|key| self.zones.get(&key))
            .filter(|zone| {
                zone.anchor().is_some()
                    || (zone.slots[0].promised.is_some() && zone.seekers.contains(&device))
            });
        match (self.area_of(device), zone) {
            (_, Some(zone)) if zone.anchor().is_some() && !zone.is_heard_by(device) => None,
            (Some(area), zone) => (zone.is_some() || self.config.dynamic).then(|| [area].into()),
            (None, zone) => Some(zone?.areas[..].into()),
        }
    }

    pub(super) fn status(&self) -> Vec<BearerStatus> {
        self.zones.values().flat_map(Zone::status).collect()
    }
}
