//! Recipients and senders whom a partner system serves.

use std::collections::BTreeSet;

use super::{Audience, Carrier, State};
use crate::directory::Group;
use crate::id::Id;

impl State {
    pub(crate) fn is_foreign(&self, id: &str) -> bool {
        self.directory.partner_of(id).is_some()
    }

    /// Adds a group's members in partner systems, or those of them in the sorted list `chosen`.
    /// What came from a partner is for this system's users alone.
    pub(crate) fn add_foreign_members(
        &self,
        audience: &mut Audience,
        sender: &Id,
        group: &Id,
        chosen: Option<&[Id]>,
    ) {
        if self.config.partners.is_empty() || self.is_foreign(sender) {
            return;
        }
        let members = self
            .directory
            .groups
            .get(group)
            .into_iter()
            .flat_map(|group| &group.members);
        let foreign = members
            .filter(|member| self.is_foreign(member))
            .map(|member| Id::trusted(member));
        let wanted = |member: &Id| chosen.is_none_or(|chosen| chosen.binary_search(member).is_ok());
        audience.present.extend(foreign.filter(wanted));
        audience.present.sort();
    }

    /// The sorted members that a partner's request names. Its group may have some that ours lacks.
    pub(super) fn chosen_by_partner(
        &self,
        group: &Group,
        uris: &[String],
        carrier: Carrier,
    ) -> Option<Vec<Id>> {
        let named = uris.iter().filter_map(|uri| Id::parse(uri));
        let chosen: BTreeSet<_> = named.filter(|user| group.has(user)).collect();
        let mut own = group.members.iter().filter(|user| !self.is_foreign(user));
        // An offer that names every member here may be broadcast.
        let for_all =
            carrier == Carrier::HttpFile && own.all(|user| chosen.contains(user.as_str()));
        (!for_all).then(|| chosen.into_iter().collect())
    }

    /// The partners that serve any of `users`, by their places in the configuration.
    pub(crate) fn partners_of(&self, users: &[Id]) -> BTreeSet<usize> {
        let partners = users.iter().map(|user| self.directory.partner_of(user));
        partners.flatten().collect()
    }

    /// Those of `users` whom one partner serves.
    pub(crate) fn served_by(&self, partner: usize, users: &[Id]) -> Vec<Id> {
        let served = |user: &&Id| self.directory.partner_of(user) == Some(partner);
        users.iter().filter(served).cloned().collect()
    }

    /// Whose allowance a request counts against. A partner's users share their system's, as it
    /// may name any number of them.
    pub(super) fn payer(&self, sender: &Id) -> Id {
        let partner = self
            .directory
            .partner_of(sender)
            .map(|index| &self.config.partners[index]);
        partner.map_or_else(|| sender.clone(), |partner| Id::trusted(&partner.identity))
    }
}
