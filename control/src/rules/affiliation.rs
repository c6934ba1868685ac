//! Affiliation (TS 24.282 8.3).

use mbcast_signalling::{Entry, EntryState, Presence, Subject, Tuple, Warning};
use serde::{Deserialize, Serialize};

use super::{Caller, Change, DeviceId, Event, Record, State};
use crate::clock::Time;
use crate::id::Id;
use crate::refusal::{Refusal, require};

/// What a NOTIFY says of the last PUBLISH.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Published {
    pub(super) id: Option<String>,
    /// Aliases that were asked for, and that the user could take over.
    pub(super) contested: Vec<Id>,
}

impl Published {
    pub(super) fn index(subject: Subject) -> usize {
        usize::from(subject == Subject::Alias)
    }
}

impl State {
    /// Replaces a device's groups. Those that refuse the user are left out without an error (8.3.2.3).
    pub(crate) fn affiliate(
        &self,
        caller: &Caller,
        wanted: &[&str],
        id: Option<String>,
    ) -> Result<Vec<Change>, Refusal> {
        let groups = self.open_groups(&caller.user, wanted.iter().copied());
        require(
            groups.len() <= self.config.limits.affiliations as usize,
            Warning::W102,
        )?;
        let published = Published {
            id,
            contested: Vec::new(),
        };
        let device = self.registry.get(caller.device).ok_or(Warning::W141)?;
        let away = self.away.get(&caller.user).map(|away| {
            let undecided = away
                .iter()
                .filter(|group| !device.is_in(group) && !groups.contains(group));
            Record::Away(caller.user.clone(), undecided.cloned().collect()).into()
        });
        let changes = [
            Record::Affiliation(caller.device, groups).into(),
            Change::Published(caller.user.clone(), Subject::Affiliation, published),
        ];
        Ok(changes.into_iter().chain(away).collect())
    }

    /// Adds a member's device to a group that it raises an emergency in (8.3.2.12).
    pub(super) fn affiliate_implicitly(
        &self,
        caller: &Caller,
        group: &Id,
    ) -> Result<Option<Change>, Refusal> {
        let device = self.registry.get(caller.device).ok_or(Warning::W141)?;
        let Err(at) = device.groups.binary_search(group) else {
            return Ok(None);
        };
        require(
            device.groups.len() < self.config.limits.affiliations as usize,
            Warning::W102,
        )?;
        let mut groups = device.groups.clone();
        groups.insert(at, group.clone());
        Ok(Some(Record::Affiliation(caller.device, groups).into()))
    }

    /// Those of `wanted` that the user may affiliate to, sorted.
    pub(super) fn open_groups<'a>(
        &self,
        user: &str,
        wanted: impl Iterator<Item = &'a str>,
    ) -> Vec<Id> {
        let mut groups: Vec<_> = wanted
            .filter_map(|uri| self.directory.groups.get_key_value(&Id::parse(uri)?))
            .filter(|(_, group)| group.has(user) && !group.disabled)
            .map(|(id, _)| id.clone())
            .collect();
        groups.sort();
        groups.dedup();
        groups
    }

    pub(super) fn set_affiliation(&mut self, now: Time, id: DeviceId, groups: Vec<Id>) {
        let Some(user) = self
            .registry
            .get(id)
            .map(|device| device.binding.user.clone())
        else {
            return;
        };
        let before = self
            .registry
            .set_groups(id, groups.clone())
            .unwrap_or_default();
        if before == groups {
            return;
        }
        for left in before
            .iter()
            .filter(|group| groups.binary_search(group).is_err())
        {
            self.emit(Event::Deaffiliated(id, left.clone()));
        }
        let joined: Vec<_> = groups
            .into_iter()
            .filter(|group| before.binary_search(group).is_err())
            .collect();
        self.tell_of_alerts(id, &joined);
        if !joined.is_empty() {
            self.wake(now, &user);
        }
        for group in joined {
            self.emit(Event::Affiliated(id, group));
        }
        self.emit(Event::Presence(user));
    }

    /// The document that a subscriber is sent: a tuple for each of the user's devices (8.3.2.5, 22.2.2.2.5).
    pub(crate) fn presence(&self, user: &Id, subject: Subject) -> Presence {
        let published = self
            .published
            .get(user)
            .map(|both| &both[Published::index(subject)]);
        let entry = |state| move |uri: &Id| Entry::new(uri.to_string(), Some(state));
        let mut presence = Presence::new(subject, user.to_string());
        presence.publication_id = published.and_then(|published| published.id.clone());
        for device in self.registry.of_user(user) {
            let entries = if subject == Subject::Alias {
                let contested = published.iter().flat_map(|published| &published.contested);
                (self
                    .aliases_of(user)
                    .into_iter()
                    .map(entry(EntryState::Joined)))
                .chain(contested.map(entry(EntryState::TakeOverPossible)))
                .collect()
            } else {
                device
                    .groups
                    .iter()
                    .map(entry(EntryState::Joined))
                    .collect()
            };
            presence
                .tuples
                .push(Tuple::new(device.binding.client.clone(), entries));
        }
        presence
    }
}
