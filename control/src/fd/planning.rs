//! Puts a file's recipients to the planner, and their reports back into it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use mbcast_signalling::{Delivery, Reception};
use rand::seq::IteratorRandom;

use super::progress::accounts_for;
use crate::id::Id;
use crate::node::Node;
use crate::planner::{DeliveryMode, Demand, Plan};
use crate::rules::{Admission, Serial};

/// Listeners to one file whose reports the planner learns from.
const OBSERVED: usize = 1024;
/// What a BM-SC is taken to have added, when it chose and did not say.
const USUAL_REPAIR_PERCENT: u16 = 20;

/// Where and to whom a file is to be broadcast.
#[derive(Default)]
pub(crate) struct Coverage {
    pub(super) plan: Plan,
    pub(super) service_areas: BTreeSet<u16>,
    /// The users who are told of the broadcast, in order, each with the area that it counts in.
    pub(super) listeners: Vec<(Id, u16)>,
}

impl Coverage {
    pub(crate) fn is_broadcast(&self) -> bool {
        !self.listeners.is_empty()
    }

    /// `wish` is the sender's. It holds where the operator has set nothing.
    pub(crate) fn of(node: &Node, admission: &Admission, wish: Option<Delivery>) -> Self {
        // Whoever hears a bearer can read it, so what is not for every member stays off it.
        let for_all =
            admission.chosen.is_none() && !admission.audience.restricted && !admission.queued;
        let Some(group) = admission
            .group
            .as_ref()
            .filter(|_| for_all && node.files.broadcaster.is_some())
        else {
            return Self::default();
        };
        let (devices, overrides): (Vec<_>, _) = node.read(|state| {
            let devices = admission
                .audience
                .present
                .iter()
                .flat_map(|user| state.registry.serving(user, Some(group)));
            (
                devices
                    .map(|device| (device.binding.user.clone(), device.id))
                    .collect(),
                state.overrides.clone(),
            )
        });
        let config = &node.config.files;
        let usual = match (config.delivery, wish) {
            (DeliveryMode::Auto, Some(Delivery::Unicast)) => DeliveryMode::Unicast,
            (DeliveryMode::Auto, Some(_)) => DeliveryMode::Broadcast,
            (mode, _) => mode,
        };
        let anywhere = (usual == DeliveryMode::Broadcast)
            .then(|| Arc::from(&node.config.mbms.service_areas[..]));
        let mut by_area: BTreeMap<u16, Vec<_>> = BTreeMap::new();
        for ((user, _), areas) in devices.iter().zip(
            node.mbms
                .coverage(group, devices.iter().map(|(_, device)| *device)),
        ) {
            if let Some(areas) = areas.or(anywhere.clone()) {
                by_area
                    .entry(areas[0])
                    .or_default()
                    .push((user.clone(), areas));
            }
        }
        let demand = |(&area, listeners): (&u16, &Vec<_>)| {
            let mut set = overrides.get(&area).copied().unwrap_or_default();
            set.delivery = if set.delivery == DeliveryMode::Auto {
                usual
            } else {
                set.delivery
            };
            set.repair_percent = set.repair_percent.or(config.repair_percent);
            Demand {
                area,
                listeners: listeners.len(),
                set,
            }
        };
        let demands: Vec<_> = by_area.iter().map(demand).collect();
        let plan = node
            .files
            .planner
            .lock()
            .plan(node.clock.now().to_system(), &demands);

        let (mut service_areas, mut listeners) = (BTreeSet::new(), Vec::new());
        for ((area, there), _) in by_area
            .into_iter()
            .zip(&plan.areas)
            .filter(|(_, choice)| choice.broadcast)
        {
            for (user, areas) in there {
                service_areas.extend(areas.iter().copied());
                listeners.push((user, area));
            }
        }
        listeners.sort();
        listeners.dedup_by(|(user, _), (other, _)| user == other);
        Self {
            plan,
            service_areas,
            listeners,
        }
    }

    /// A sample of the listeners, so that what is kept of a file does not grow with its audience.
    pub(super) fn observed(&self) -> HashMap<Id, u16> {
        self.listeners
            .iter()
            .cloned()
            .sample(&mut rand::rng(), OBSERVED)
            .into_iter()
            .collect()
    }
}

/// Learns from a listener's account of a broadcast, once for each listener and file.
pub(crate) fn observe(node: &Node, serial: Serial, user: &Id, reception: &Reception) {
    let place = node.read(|state| state.ledger.get(serial)?.communication.position(user));
    node.files.amend(serial, |file| {
        place.inspect(|&place| file.progress.count(place, reception));
        let status = &file.progress.status;
        if let Some(area) = file
            .observed
            .remove(user)
            .filter(|_| accounts_for(reception, status.size))
        {
            let sent = status
                .transmission_size
                .and_then(|sent| added_percent(status.size, sent));
            let percent = status
                .plan
                .repair_percent
                .or(sent)
                .unwrap_or(USUAL_REPAIR_PERCENT);
            node.files.planner.lock().observe(
                node.clock.now().to_system(),
                area,
                reception,
                percent,
            );
        }
    });
}

/// What a BM-SC added to a file of `size` bytes, if it has told a likely number of bytes `sent`.
fn added_percent(size: u64, sent: u64) -> Option<u16> {
    let percent = sent
        .saturating_sub(size)
        .checked_mul(100)?
        .checked_div(size)?;
    percent.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_transmission_size_can_be_taken() {
        let sizes = [(1000, 1250), (1000, 0), (0, 1250), (1000, u64::MAX)];
        assert_eq!(
            sizes.map(|(size, sent)| added_percent(size, sent)),
            [Some(25), Some(0), None, None]
        );
    }
}
