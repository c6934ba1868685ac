//! Who receives a communication (TS 23.282 7.4.2.5.2 step 3, 5.1).

use mbcast_signalling::PayloadType;

use super::{Place, State};
use crate::directory::{Group, ReceiveRule};
use crate::id::Id;

/// The recipients of one communication. Each list is sorted, and none holds the sender but `deposits`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Audience {
    /// Affiliated members, or a one-to-one recipient who is logged on.
    pub(crate) present: Vec<Id>,
    /// Those who are logged off, and get a mandatory file when they return.
    pub(crate) away: Vec<Id>,
    /// Those who find it only in the message store.
    pub(crate) absent: Vec<Id>,
    /// The message store accounts that get a copy.
    pub(crate) deposits: Vec<Id>,
    /// Whether some affiliated member must not receive it, which rules out a broadcast.
    pub(crate) restricted: bool,
}

impl Audience {
    pub(crate) fn is_empty(&self) -> bool {
        self.present.is_empty() && self.away.is_empty() && self.absent.is_empty()
    }
}

impl State {
    /// The members of a group, or those of them in the sorted list `chosen`, whom its rules admit.
    pub(crate) fn group_audience(
        &self,
        sender: &Id,
        id: &Id,
        chosen: Option<&[Id]>,
        payloads: &[PayloadType],
        mandatory: bool,
    ) -> Audience {
        let mut audience = Audience::default();
        let Some(group) = self.directory.groups.get(id) else {
            return audience;
        };
        let rules: Vec<_> = group
            .rules
            .iter()
            .filter(|rule| rule.covers(payloads))
            .collect();
        let entitled = |user: &Id| {
            chosen.is_none_or(|chosen| chosen.binary_search(user).is_ok())
                && rules.iter().all(|rule| self.meets(user, id, rule))
        };
        for user in self.registry.affiliated(id).filter(|user| *user != sender) {
            if !entitled(user) {
                audience.restricted = true;
                continue;
            }
            // Nothing tells a device that has died from one that has not, so all get a copy.
            if group.lossless || self.keeps(user, Some(id), sender) {
                audience.deposits.push(user.clone());
            }
            audience.present.push(user.clone());
        }
        if group.lossless || mandatory {
            for user in self
                .unaffiliated(id, group)
                .filter(|user| *user != sender && entitled(user))
            {
                if mandatory
                    && self
                        .away
                        .get(user)
                        .is_some_and(|groups| groups.contains(id))
                {
                    audience.away.push(user.clone());
                } else if group.lossless {
                    audience.absent.push(user.clone());
                }
                audience
                    .deposits
                    .extend(group.lossless.then(|| user.clone()));
            }
        }
        audience
            .deposits
            .extend(self.keeps(sender, Some(id), sender).then(|| sender.clone()));
        audience
    }

    pub(crate) fn private_audience(
        &self,
        sender: &Id,
        recipient: &Id,
        mandatory: bool,
    ) -> Audience {
        let mut audience = Audience::default();
        let keeps = self.keeps(recipient, None, sender);
        if self.registry.of_user(recipient).next().is_some() {
            audience.present.push(recipient.clone());
        } else if mandatory {
            audience.away.push(recipient.clone());
        } else if keeps {
            audience.absent.push(recipient.clone());
        }
        audience.deposits.extend(keeps.then(|| recipient.clone()));
        audience
            .deposits
            .extend(self.keeps(sender, None, recipient).then(|| sender.clone()));
        audience
    }

    /// Whether the group's rules let every kind of message reach `user`, wherever they go.
    pub(crate) fn receives_everything(&self, user: &str, group: &str) -> bool {
        let privilege = self.directory.user(user).map_or(0, |user| user.privilege);
        let group = self.directory.groups.get(group);
        let mut rules = group.into_iter().flat_map(|group| &group.rules);
        rules.all(|rule| privilege >= rule.min_privilege && !rule.is_local())
    }

    fn unaffiliated<'a>(&'a self, id: &'a Id, group: &'a Group) -> impl Iterator<Item = &'a Id> {
        (group.members.iter())
            .filter(|member| !self.registry.is_affiliated(member, id))
            .filter_map(|member| self.directory.users.get_key_value(member.as_str()))
            .filter_map(|(id, user)| (!user.disabled).then_some(id))
    }

    fn meets(&self, user: &Id, group: &Id, rule: &ReceiveRule) -> bool {
        let inside = |place: &Place| {
            place
                .service_area
                .is_some_and(|area| rule.service_areas.contains(&area))
                || place
                    .cell
                    .as_ref()
                    .is_some_and(|cell| rule.cells.contains(cell))
        };
        let mut places = self
            .registry
            .serving(user, Some(group))
            .filter_map(|device| device.place.as_ref());
        self.directory
            .user(user)
            .is_some_and(|user| user.privilege >= rule.min_privilege)
            && (!rule.is_local() || places.any(inside))
    }
}
