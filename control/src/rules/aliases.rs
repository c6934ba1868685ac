//! Functional aliases (TS 24.282 22.2.2).

use mbcast_signalling::{Subject, Warning};

use super::affiliation::Published;
use super::change::set_fact;
use super::{Change, Event, Record, State};
use crate::directory::{Right, listed};
use crate::id::Id;
use crate::refusal::Refusal;

impl State {
    /// Makes `wanted` the user's whole set of aliases, leaving out those refused (22.2.2.3.3).
    pub(crate) fn activate_aliases(
        &self,
        user: &Id,
        wanted: &[&str],
        take_over: bool,
        id: Option<String>,
    ) -> Vec<Change> {
        let mut wanted: Vec<_> = wanted.iter().filter_map(|uri| Id::parse(uri)).collect();
        wanted.sort();
        wanted.dedup();
        let mut changes = self.release_aliases(user, &wanted);
        let mut contested = Vec::new();
        for name in wanted {
            let Some(alias) = self
                .directory
                .aliases
                .get(&name)
                .filter(|alias| listed(&alias.users, user))
            else {
                continue;
            };
            let mut holders = self.holders(&name).to_vec();
            if holders.contains(user) {
                continue;
            }
            if holders.len() >= alias.max_holders as usize {
                if !(alias.take_over && self.directory.may(user, Right::TakeOverAlias)) {
                    continue;
                }
                if !take_over {
                    contested.push(name);
                    continue;
                }
                holders.remove(0);
            }
            holders.push(user.clone());
            changes.push(Record::Holders(name, holders).into());
        }
        changes.push(Change::Published(
            user.clone(),
            Subject::Alias,
            Published { id, contested },
        ));
        changes
    }

    /// Deactivates all of a user's aliases but `kept`.
    pub(super) fn release_aliases(&self, user: &Id, kept: &[Id]) -> Vec<Change> {
        let release = |alias: &Id| {
            let others = self.holders(alias).iter().filter(|holder| *holder != user);
            Record::Holders(alias.clone(), others.cloned().collect()).into()
        };
        self.aliases_of(user)
            .into_iter()
            .filter(|alias| !kept.contains(alias))
            .map(release)
            .collect()
    }

    pub(crate) fn holders(&self, alias: &str) -> &[Id] {
        self.holders.get(alias).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn aliases_of(&self, user: &Id) -> Vec<&Id> {
        let held = self
            .holders
            .iter()
            .filter(|(_, holders)| holders.contains(user));
        let mut aliases: Vec<_> = held.map(|(alias, _)| alias).collect();
        aliases.sort();
        aliases
    }

    /// `claimed`, if it is an alias that `user` holds. Otherwise the claim is dropped (9.2.2.3.1).
    pub(super) fn verified_alias(&self, user: &Id, claimed: Option<&str>) -> Option<String> {
        let alias = Id::parse(claimed?)?;
        // A partner answers for which of its users hold its aliases.
        let partner = self.directory.partner_of(user);
        let vouched = partner.is_some() && partner == self.directory.partner_of(&alias);
        (vouched || self.holders(&alias).contains(user)).then(|| alias.to_string())
    }

    /// Answers a request to an alias with 300 and a holder, a reachable one if there is any (9.2.2.4.2).
    pub(crate) fn redirect_to_holder(&self, caller: &Id, alias: &Id) -> Refusal {
        let reachable = |user: &&Id| {
            self.registry
                .of_user(user)
                .any(|device| device.binding.flow.is_some())
        };
        let others = self
            .holders(alias)
            .iter()
            .filter(|holder| *holder != caller);
        match others.max_by_key(reachable) {
            Some(holder) => {
                Refusal::new(300, "").with_info(|info| info.request_uri = Some(holder.to_string()))
            }
            None => Warning::W145.into(),
        }
    }

    pub(super) fn set_holders(&mut self, alias: Id, users: Vec<Id>) {
        let before = self.holders(&alias).to_vec();
        for user in before.iter().chain(&users) {
            if before.contains(user) != users.contains(user) {
                self.emit(Event::Presence(user.clone()));
            }
        }
        set_fact(
            &mut self.holders,
            alias,
            (!users.is_empty()).then_some(users),
        );
    }
}
