//! Recipients and senders whom a partner system serves.

use std::collections::BTreeMap;

use super::{Audience, State};
use crate::id::Id;

impl State {
    pub(super) fn is_foreign(&self, id: &str) -> bool {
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

    /// Those of `users` whom partners serve, by the partner's place in the configuration.
    pub(crate) fn by_partner(&self, users: &[Id]) -> BTreeMap<usize, Vec<Id>> {
        let mut found: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for user in users {
            if let Some(index) = self.directory.partner_of(user) {
                found.entry(index).or_default().push(user.clone());
            }
        }
        found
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
