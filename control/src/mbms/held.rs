//! Bearers as they are stored in a cluster, and taken over with their TMGIs by a share's next owner.

use mbcast_mb2::{BearerState, GcsAs, Holding};
use serde::{Deserialize, Serialize};

use super::air::{Air, ZoneKey};
use crate::clock::Time;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Held {
    service_areas: Vec<u16>,
    /// Whether it has its zone's general purpose subchannel.
    first: bool,
    pub(super) holding: Holding,
}

impl Air {
    /// Notes a bearer's new state for storing, if it has a TMGI in that state.
    pub(super) fn note_held(&mut self, key: ZoneKey, index: usize, state: &BearerState) {
        let zone = &self.zones[&key];
        let slot = &zone.slots[index];
        if let Some(unsaved) = &mut self.unsaved
            && let Some(holding) = zone
                .spec(&self.config, slot)
                .and_then(|spec| Holding::of(spec, state))
        {
            let held = Held {
                service_areas: zone.areas.clone(),
                first: index == 0,
                holding,
            };
            unsaved.insert(slot.name.clone(), Some(held));
        }
    }

    /// Gives a bearer and its TMGI back.
    pub(super) fn give_back(&mut self, name: String) {
        self.gcs.iter().for_each(|gcs| gcs.remove_bearer(&name));
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.insert(name, None);
        }
    }

    /// Makes room for the bearers that the MB2 client has adopted. Those that the configuration
    /// no longer allows are given back, and the dynamic ones go as usual if they stay idle.
    pub(super) fn take_over(&mut self, mut held: Vec<(String, Held)>, now: Time) {
        held.sort_by_key(|(_, held)| !held.first);
        for (
            name,
            Held {
                service_areas,
                first,
                ..
            },
        ) in held
        {
            let is_free = |air: &Self| {
                service_areas
                    .iter()
                    .all(|area| !air.by_area.contains_key(area))
            };
            if first && self.config.dynamic && service_areas.len() == 1 && is_free(self) {
                self.add_zone(service_areas.clone(), false, now);
            }
            let key = service_areas.first().copied().unwrap_or_default();
            match self.zones.get_mut(&key) {
                // A zone's first bearer is asked for under its old name, with the areas it has now.
                Some(zone) if zone.slots.iter().any(|slot| slot.name == name) => {}
                Some(zone) if zone.areas == service_areas => {
                    zone.add_slot(self.config.rate, true, now);
                    let index = zone.slots.len() - 1;
                    zone.slots[index].name = name;
                    self.request(key, index);
                }
                _ => self.give_back(name),
            }
        }
    }

    /// Stops sending for good, without a word to the devices. Returns the MB2 client.
    pub(super) fn fall_silent(&mut self) -> Option<GcsAs> {
        let slots = self.zones.values_mut().flat_map(|zone| &mut zone.slots);
        slots
            .filter_map(|slot| slot.up.take())
            .for_each(|up| up.bearer.close());
        self.gcs.take()
    }
}
