//! Emergency alerts in a group that is shared with partner systems.
//!
//! An alert and its cancellation cross from the system of the user who raised it. A group's
//! emergency state is each system's own.

use mbcast_signalling::{Info, Part, Warning};

use super::emergency::Alert;
use super::{Audience, Change, Communication, Record, State, Template};
use crate::clock::Time;
use crate::id::Id;
use crate::refusal::{Refusal, require};

/// Whose alert a notice raises or cancels, and which of the two it does.
fn alert_in(info: &Info) -> Option<(Id, bool)> {
    // Beside an emergency indicator, `false` only says that no alert comes with it.
    let raised = (info.alert).filter(|&raised| raised || info.emergency != Some(true))?;
    let owner = info.originated_by.as_ref().or(info.calling_user.as_ref())?;
    Some((Id::parse(owner)?, raised))
}

fn info_of(template: &Template) -> Info {
    template.body().get().ok().flatten().unwrap_or_default()
}

impl State {
    fn has_alert(&self, group: &str, user: &str) -> bool {
        self.alerting(group).any(|other| **other == *user)
    }

    /// Adds the members in partner systems to a notice about an alert of one of our own users.
    pub(super) fn add_alerted_partners(&self, users: &mut Vec<Id>, group: &Id, notice: &Template) {
        if !self.config.partners.is_empty()
            && let Some((owner, _)) = alert_in(&info_of(notice))
        {
            let mut audience = Audience {
                present: std::mem::take(users),
                ..Audience::default()
            };
            self.add_foreign_members(&mut audience, &owner, group, None);
            *users = audience.present;
        }
    }

    /// Whether such a notice is still true. One that has waited must not undo a later one.
    pub(crate) fn still_holds(&self, notice: &Communication) -> bool {
        let alert = alert_in(&info_of(&notice.template)).zip(notice.group.as_ref());
        alert.is_some_and(|((owner, raised), group)| self.has_alert(group, &owner) == raised)
    }

    /// The mcdata-info that our users get, as a partner gets it (TS 24.282 9.2.2.3.1).
    pub(crate) fn info_for_partner(&self, mut info: Info) -> Info {
        info.request_uri = info.calling_group.take();
        let caller = info.calling_user.clone().unwrap_or_default();
        if info.request_type.is_none() {
            (info.emergency, info.imminent_peril) = (None, None);
            // A partner believes us only for our users, and an operator is not one.
            if !self.directory.users.contains_key(caller.as_str()) {
                info.calling_user = info.originated_by.take();
            }
        } else if let Some(group) = &info.request_uri {
            info.alert = info.alert.map(|on| on && self.has_alert(group, &caller));
        }
        info
    }

    /// Decides a partner's word that `user` has raised an alert, or has cancelled one.
    pub(crate) fn follow_partners_alert(
        &mut self,
        now: Time,
        user: &Id,
        said: &Info,
        location: Option<&Part>,
    ) -> Result<Vec<Change>, Refusal> {
        let id = said.request_uri.as_deref().and_then(Id::parse);
        let id = id.ok_or(Warning::W142)?;
        let group = self.directory.groups.get(&id).ok_or(Warning::W113)?;
        let (owner, raised) = alert_in(said).ok_or(Warning::W150)?;
        let colleagues = self.directory.partner_of(&owner) == self.directory.partner_of(user);
        require(owner == *user || (colleagues && !raised), Warning::W180)?;
        let mut info = self.alert_info(&id, user);
        if raised {
            require(!group.preconfigured, Warning::W168)?;
            require(!group.disabled, Warning::W115)?;
            require(group.has(user), Warning::W116)?;
            require(group.alerts, Warning::W180)?;
            info.organisation.clone_from(&said.organisation);
        } else if self.has_alert(&id, &owner) {
            info.alert = Some(false);
            info.originated_by = (owner != *user).then(|| owner.to_string());
        } else {
            return Ok(Vec::new());
        }
        let location = location.filter(|_| raised);
        let mut changes: Vec<_> = self.superseded(&id, &owner).into_iter().collect();
        let template = Template::new(info, location.cloned());
        let (serial, notice) = self.group_notice(now, user, &id, template, |_| false);
        let alert = raised.then(|| Alert::new(Some(serial), location));
        changes.extend([Record::Alert(id, owner, alert).into(), notice]);
        Ok(changes)
    }
}
