//! Which sessions go onto which bearers, and which bearers are needed (TS 23.282 7.3.3, 7.3.6).

use std::time::Duration;

use mbcast_signalling::Subchannel;

use super::air::{Air, ZoneKey};
use super::session::Presence;
use super::zone::offset;
use crate::clock::Time;
use crate::planner::DeliveryMode;
use crate::rules::Urgency;

/// Data subchannels take this many addresses in turn, so that none is reused while a client still listens.
const SUBCHANNELS: u32 = 65_000;
/// Looking for idle bearers visits every zone, so it is not done for each change.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

impl Air {
    /// Takes off a bearer all that it carries. The first bearer of a zone takes the others' with it.
    pub(super) fn unmap_bearer(&mut self, key: ZoneKey, slot: usize) {
        let tmgi = self
            .zones
            .get(&key)
            .and_then(|zone| zone.slots[slot].up.as_ref())
            .map(|up| up.tmgi());
        for index in 0..self.sessions.len() {
            self.sessions[index].stale |= self.sessions[index].areas.contains_key(&key);
            if self.sessions[index]
                .subchannel(key)
                .is_some_and(|subchannel| slot == 0 || Some(subchannel.tmgi) == tmgi)
            {
                self.unmap(index, key);
            }
        }
    }

    /// Brings mappings and bearers in line with where the members are and what they hear.
    pub(super) fn rearrange(&mut self, now: Time) {
        for index in 0..self.sessions.len() {
            if std::mem::take(&mut self.sessions[index].stale) {
                self.count(index);
            }
            for key in self.sessions[index]
                .areas
                .keys()
                .copied()
                .collect::<Vec<_>>()
            {
                let reason = self.route(index, key, now);
                self.sessions[index].areas.entry(key).or_default().reason = reason;
            }
            self.sessions[index]
                .areas
                .retain(|_, presence| presence.devices > 0 || presence.route.is_some());
        }
        self.follow_urgency();
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.release_idle(now);
        }
    }

    /// Maps or unmaps a session in one area, and says why it is as it is.
    fn route(&mut self, index: usize, key: ZoneKey, now: Time) -> &'static str {
        let session = &self.sessions[index];
        let Presence {
            devices,
            listeners,
            located,
            seekers,
            ..
        } = session.areas[&key];
        let areas = self
            .zones
            .get(&key)
            .map_or(std::slice::from_ref(&key), |zone| &zone.areas);
        let mode = areas
            .iter()
            .filter_map(|area| self.modes.get(area))
            .copied()
            .max()
            .unwrap_or_default();
        let forced = mode == DeliveryMode::Broadcast;
        if mode == DeliveryMode::Unicast || devices == 0 {
            self.unmap(index, key);
            return "the operator chose unicast";
        }
        let warrants_bearer = forced || devices >= self.config.dynamic_devices;
        let Some(zone) = self.zones.get_mut(&key) else {
            if !(self.config.dynamic && warrants_bearer) {
                return "too few devices for a bearer";
            }
            self.add_zone(vec![key], false, now);
            return "the bearer is not up";
        };
        let mapped = session.subchannel(key);
        // 7.3.6.3.2.1: listening reports or location reports start a bearer that is only announced.
        let wanted = if zone.may_sleep(&self.config) {
            forced || seekers >= self.config.min_listeners || located >= self.config.dynamic_devices
        } else {
            warrants_bearer
        };
        if wanted || mapped.is_some() {
            zone.slots[0].last_wanted = now;
        }
        if zone.slots[0].dormant {
            if !wanted {
                return "too few devices for a bearer";
            }
            self.set_dormant(key, false);
            return "the bearer is not up";
        }
        if zone.anchor().is_none() {
            return "the bearer is not up";
        }
        // A session stays on its bearer down to the last listener, so that it does not flap.
        let needed = if forced || mapped.is_some() {
            1
        } else {
            self.config.min_listeners
        };
        if listeners < needed {
            self.unmap(index, key);
            return "too few listeners";
        }
        let chosen = if forced {
            "the operator chose broadcast"
        } else {
            "enough listeners"
        };
        if mapped.is_some() {
            return chosen;
        }
        // A Map names only a group.
        if zone
            .slots
            .iter()
            .any(|slot| slot.groups.contains(&session.group))
        {
            return "the group has another session on the bearer";
        }
        match self.find_room(index, key, now) {
            Ok(slot) => self
                .map(index, key, slot, now)
                .map_or("the engine refused the bearer", |()| chosen),
            Err(reason) => reason,
        }
    }

    /// A bearer that is up and has room. If there is none, one more is asked for.
    fn find_room(&mut self, index: usize, key: ZoneKey, now: Time) -> Result<usize, &'static str> {
        let (config, urgent) = (
            &self.config,
            self.sessions[index].urgency != Urgency::Normal,
        );
        let zone = self.zones.get_mut(&key).ok_or("the bearer is not up")?;
        let data = || {
            zone.slots
                .iter()
                .enumerate()
                .filter(|(_, slot)| slot.carries_data)
        };
        let emptiest = data()
            .filter(|(_, slot)| slot.up.is_some())
            .min_by_key(|(_, slot)| slot.groups.len());
        let roomy = data()
            .filter(|(_, slot)| slot.groups.len() < config.sessions_per_bearer)
            .min_by_key(|(_, slot)| slot.up.is_none());
        match (roomy, emptiest) {
            (Some((found, slot)), _) if slot.up.is_some() => Ok(found),
            (_, Some((found, _))) if urgent => Ok(found),
            (Some((coming, _)), _) => {
                zone.slots[coming].last_wanted = now;
                Err("the bearer is not up")
            }
            _ if data().count() >= config.max_bearers => Err("the bearers are full"),
            _ => {
                zone.add_slot(config.rate, true, now);
                let added = zone.slots.len() - 1;
                self.request(key, added);
                Err("the bearer is not up")
            }
        }
    }

    fn map(&mut self, index: usize, key: ZoneKey, slot: usize, now: Time) -> Option<()> {
        let (zone, session) = (self.zones.get_mut(&key)?, &mut self.sessions[index]);
        let (up, address) = (
            zone.slots[slot].up.as_ref()?,
            offset(self.config.data, self.next_subchannel),
        );
        self.next_subchannel = (self.next_subchannel + 1) % SUBCHANNELS;
        let attachment = session
            .source
            .put_on(&up.bearer, self.config.flow_to(address)?)?;
        let subchannel = Subchannel::new(up.tmgi(), zone.data_line(), address);
        session.areas.get_mut(&key)?.route = Some((subchannel, attachment));
        zone.slots[slot].groups.push(session.group.clone());
        zone.slots[slot].last_wanted = now;
        zone.send_map(&self.config, &session.group, subchannel);
        Some(())
    }

    pub(super) fn unmap(&mut self, index: usize, key: ZoneKey) {
        let session = &mut self.sessions[index];
        let Some((subchannel, _)) = session
            .areas
            .get_mut(&key)
            .and_then(|presence| presence.route.take())
        else {
            return;
        };
        session.deafen(|_, tmgi| tmgi == subchannel.tmgi);
        if let Some(zone) = self.zones.get_mut(&key) {
            zone.slots
                .iter_mut()
                .for_each(|slot| slot.groups.retain(|group| *group != session.group));
            zone.send_unmap(&self.config, &session.group, subchannel);
        }
    }

    /// Raises the ARP of each bearer that an urgent session depends on, and lowers it afterwards.
    fn follow_urgency(&mut self) {
        let urgent: Vec<_> = self
            .sessions
            .iter()
            .filter(|session| session.urgency != Urgency::Normal)
            .collect();
        let mut keys = std::mem::take(&mut self.raised);
        keys.extend(urgent.iter().flat_map(|session| session.areas.keys()));
        let mut changed = Vec::new();
        for key in keys {
            let Some(zone) = self.zones.get_mut(&key) else {
                continue;
            };
            let used: Vec<_> = urgent
                .iter()
                .filter_map(|session| session.subchannel(key))
                .map(|subchannel| subchannel.tmgi)
                .collect();
            self.raised.extend((!used.is_empty()).then_some(key));
            for (index, slot) in zone.slots.iter_mut().enumerate() {
                let needed = !used.is_empty()
                    && (index == 0 || slot.up.as_ref().is_some_and(|up| up.is_among(&used)));
                changed.extend(
                    (std::mem::replace(&mut slot.urgent, needed) != needed).then_some((key, index)),
                );
            }
        }
        changed
            .into_iter()
            .for_each(|(key, index)| self.request(key, index));
    }

    fn release_idle(&mut self, now: Time) {
        let (mut idle, mut unneeded) = (Vec::new(), Vec::new());
        for (&key, zone) in &mut self.zones {
            let busy = zone.slots.len() > 1 || zone.is_unmapping();
            let (lasting, may_sleep) =
                (zone.standing || busy, zone.may_sleep(&self.config) && !busy);
            for (index, slot) in zone.slots.iter_mut().enumerate().rev() {
                if !slot.groups.is_empty() {
                    slot.last_wanted = now;
                } else if now - slot.last_wanted > self.config.idle {
                    if index > 0 || !lasting {
                        idle.push((key, index));
                    } else if may_sleep {
                        unneeded.push(key);
                    }
                }
            }
        }
        unneeded
            .into_iter()
            .for_each(|key| self.set_dormant(key, true));
        idle.into_iter()
            .for_each(|(key, index)| self.release(key, index));
    }

    /// Sends every Map again, for those who lost it or joined late, and the Unmaps that are due.
    pub(super) fn repeat(&mut self) {
        for session in &self.sessions {
            for (key, subchannel) in session
                .areas
                .keys()
                .filter_map(|key| Some((key, session.subchannel(*key)?)))
            {
                self.zones
                    .get_mut(key)
                    .into_iter()
                    .for_each(|zone| zone.send_map(&self.config, &session.group, subchannel));
            }
        }
        self.zones
            .values_mut()
            .for_each(|zone| zone.repeat_unmaps(&self.config));
    }
}
