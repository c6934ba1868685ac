//! Ends the log-ons, affiliations and aliases that the directory no longer allows.

use super::logon::forget;
use super::{Change, Record, State, Urgency};
use crate::directory::listed;
use crate::id::Id;

impl State {
    /// What has to follow a change to the directory.
    pub(crate) fn reconcile(&self) -> Vec<Change> {
        let directory = &self.directory;
        let gone = |user: &Id| !directory.users.contains_key(user);
        let mut changes = Vec::new();
        for device in self.registry.all() {
            let user = &device.binding.user;
            let stays = |group: &&Id| {
                directory
                    .groups
                    .get(*group)
                    .is_some_and(|group| group.has(user))
            };
            if directory.user(user).is_none() {
                changes.extend(forget(device.id));
            } else if !device.groups.iter().all(|group| stays(&group)) {
                changes.push(
                    Record::Affiliation(
                        device.id,
                        device.groups.iter().filter(stays).cloned().collect(),
                    )
                    .into(),
                );
            }
        }
        for (name, holders) in &self.holders {
            let kept: Vec<_> = directory.aliases.get(name).map_or_else(Vec::new, |alias| {
                let allowed = holders
                    .iter()
                    .filter(|user| listed(&alias.users, user) && directory.user(user).is_some());
                allowed.take(alias.max_holders as usize).cloned().collect()
            });
            changes.extend((kept != *holders).then(|| Record::Holders(name.clone(), kept).into()));
        }
        let removed = |group: &Id| !directory.groups.contains_key(group);
        let mut records = Vec::new();
        records.extend(
            self.urgencies
                .keys()
                .filter(|id| removed(id))
                .map(|id| Record::Urgency(id.clone(), Urgency::Normal)),
        );
        for (group, alerts) in &self.alerts {
            let orphans = alerts
                .keys()
                .filter(|user| removed(group) || !directory.knows(user));
            records.extend(orphans.map(|user| Record::Alert(group.clone(), user.clone(), None)));
        }
        records.extend(
            self.distressed
                .iter()
                .filter(|id| gone(id))
                .map(|id| Record::Distress(id.clone(), false)),
        );
        records.extend(
            self.storing
                .keys()
                .filter(|id| gone(id))
                .map(|id| Record::Storing(id.clone(), None)),
        );
        records.extend(
            self.away
                .keys()
                .filter(|id| gone(id))
                .map(|id| Record::Away(id.clone(), Vec::new())),
        );
        changes.extend(records.into_iter().map(Change::from));
        changes
    }
}
