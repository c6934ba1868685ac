//! Emergency alerts, and the end of the emergency and imminent peril states (TS 24.282 16.2, 6.3.7).

use std::sync::Arc;

use mbcast_signalling::{Info, Part, Service, Warning, mime};
use serde::{Deserialize, Serialize};

use super::{
    Caller, Change, DeviceId, Effect, Marks, Record, Serial, State, Template, Urgency,
    has_indicator,
};
use crate::clock::Time;
use crate::directory::Right;
use crate::id::Id;
use crate::refusal::{Refusal, require};

/// An alert that has not been cancelled.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Alert {
    /// The communication that tells the members, where the alert came alone.
    notice: Option<Serial>,
    /// The location document, kept for members who affiliate later.
    location: Option<String>,
}

impl Alert {
    pub(super) fn new(notice: Option<Serial>, location: Option<&Part>) -> Self {
        let location = location.and_then(|part| String::from_utf8(part.data.to_vec()).ok());
        Self { notice, location }
    }
}

impl State {
    /// The users whose alerts are outstanding in a group.
    pub(crate) fn alerting<'a>(&'a self, group: &str) -> impl Iterator<Item = &'a Id> + use<'a> {
        self.alerts
            .get(group)
            .into_iter()
            .flat_map(|alerts| alerts.keys())
    }

    /// Records an alert that comes with a message or a session, unless the user has one.
    pub(super) fn alert_with_request(
        &self,
        marks: Marks,
        user: &Id,
        id: &Id,
        location: Option<&Part>,
    ) -> Option<Change> {
        let alert = || Some(Alert::new(None, location));
        (marks.alert && !self.alerting(id).any(|other| other == user))
            .then(|| Record::Alert(id.clone(), user.clone(), alert()).into())
    }

    /// 16.2.3.1. An alert is accepted even with nobody to hear it: those who affiliate later will.
    pub(crate) fn raise_alert(
        &mut self,
        now: Time,
        caller: &Caller,
        id: &Id,
        location: Option<&Part>,
    ) -> Result<Vec<Change>, Refusal> {
        let group = self.directory.groups.get(id).ok_or(Warning::W113)?;
        require(!group.preconfigured, Warning::W168)?;
        require(!group.disabled, Warning::W115)?;
        if !(group.alerts && self.directory.may(&caller.user, Right::Alert)) {
            let refusal = Refusal::forbidden("user not authorised to raise an emergency alert");
            return Err(refusal.with_info(|info| info.alert = Some(false)));
        }
        require(group.has(&caller.user), Warning::W120)?;
        let mut changes: Vec<_> = self.affiliate_implicitly(caller, id)?.into_iter().collect();
        changes.extend(self.superseded(id, &caller.user));
        let info = self.alert_info(id, &caller.user);
        let (serial, notice) = self.group_notice(
            now,
            &caller.user,
            id,
            Template::new(info, location.cloned()),
            |_| false,
        );
        changes.push(Record::Distress(caller.user.clone(), true).into());
        changes.push(
            Record::Alert(
                id.clone(),
                caller.user.clone(),
                Some(Alert::new(Some(serial), location)),
            )
            .into(),
        );
        changes.push(notice);
        Ok(changes)
    }

    /// Cancels what `asked` sets to false: an alert (16.2.3.2), and a group's emergency or imminent peril.
    /// Returns the indicators that were cancelled. One that the user may not cancel refuses the whole.
    /// Members for whom `told` holds hear of it in a session, and are sent no MESSAGE.
    pub(crate) fn cancel_in_group(
        &mut self,
        now: Time,
        user: &Id,
        id: &Id,
        asked: &Info,
        told: impl Fn(&Id) -> bool,
    ) -> Result<(Vec<Change>, Info), Refusal> {
        let group = self.directory.groups.get(id).ok_or(Warning::W113)?;
        require(group.has(user), Warning::W116)?;
        let off = |indicator: Option<bool>| indicator == Some(false);
        require(
            !(off(asked.imminent_peril) && (asked.emergency.or(asked.alert)).is_some()),
            Warning::W150,
        )?;
        require(
            ![asked.emergency, asked.alert, asked.imminent_peril].contains(&Some(true)),
            Warning::W150,
        )?;
        let owner = match &asked.originated_by {
            Some(uri) => Id::parse(uri).ok_or(Warning::W150)?,
            None => user.clone(),
        };
        let may = |right| self.directory.may(user, right);
        let denied = Refusal::forbidden;
        let mut info = Info::default();
        let mut changes = Vec::new();
        if off(asked.alert) {
            if !may(if owner == *user {
                Right::CancelAlert
            } else {
                Right::CancelAnyAlert
            }) {
                return Err(denied("user not authorised to cancel the alert")
                    .with_info(|info| info.alert = Some(true)));
            }
            let alerted = self.alerting(id).any(|other| *other == owner);
            changes.extend(self.superseded(id, &owner));
            changes.push(Record::Alert(id.clone(), owner.clone(), None).into());
            if owner == *user || alerted {
                changes.push(Record::Distress(owner.clone(), false).into());
            }
            info.alert = alerted.then_some(false);
            info.originated_by = (alerted && owner != *user).then(|| owner.to_string());
        }
        let current = self.group_urgency(id);
        if off(asked.emergency) {
            // With the group in no emergency, all that is left to end is the user's own.
            let own_only = current != Urgency::Emergency && may(Right::CancelPrivateEmergency);
            if !(own_only || may(Right::CancelGroupEmergency)) {
                return Err(denied("user not authorised to cancel the emergency")
                    .with_info(|info| info.emergency = Some(true)));
            }
            changes.extend(
                (current == Urgency::Emergency)
                    .then(|| Record::Urgency(id.clone(), Urgency::Normal).into()),
            );
            changes.push(Record::Distress(user.clone(), false).into());
            info.emergency = (current == Urgency::Emergency).then_some(false);
        }
        if off(asked.imminent_peril) {
            if !may(Right::CancelImminentPeril) {
                let refusal = denied("user not authorised to cancel imminent peril");
                return Err(refusal.with_info(|info| info.imminent_peril = Some(true)));
            }
            changes.extend(
                (current == Urgency::ImminentPeril)
                    .then(|| Record::Urgency(id.clone(), Urgency::Normal).into()),
            );
            info.imminent_peril = (current == Urgency::ImminentPeril).then_some(false);
        }
        info.calling_user = Some(user.to_string());
        info.calling_group = Some(id.to_string());
        if has_indicator(&info) {
            changes.push(
                self.group_notice(now, user, id, Template::new(info.clone(), []), told)
                    .1,
            );
        }
        Ok((changes, info))
    }

    /// Ends a group's state and all its alerts, on the word of an operator.
    pub(crate) fn clear_group(&mut self, now: Time, server: &Id, id: &Id) -> Vec<Change> {
        let mut base = Info::default();
        (base.calling_user, base.calling_group) = (Some(server.to_string()), Some(id.to_string()));
        let (mut changes, mut notices) = (Vec::new(), Vec::new());
        for user in self.alerting(id) {
            changes.extend(self.superseded(id, user));
            changes.push(Record::Alert(id.clone(), user.clone(), None).into());
            let mut info = base.clone();
            (info.alert, info.originated_by) = (Some(false), Some(user.to_string()));
            notices.push(info);
        }
        let members = self
            .distressed
            .iter()
            .filter(|user| self.directory.is_member(user, id));
        changes.extend(members.map(|user| Record::Distress(user.clone(), false).into()));
        match self.group_urgency(id) {
            Urgency::Normal => {}
            Urgency::ImminentPeril => base.imminent_peril = Some(false),
            Urgency::Emergency => base.emergency = Some(false),
        }
        notices.extend(base.emergency.or(base.imminent_peril).map(|_| base));
        changes.push(Record::Urgency(id.clone(), Urgency::Normal).into());
        changes.extend(notices.into_iter().map(|info| {
            self.group_notice(now, server, id, Template::new(info, []), |_| false)
                .1
        }));
        changes
    }

    /// Ends a user's own emergency state where no group is concerned.
    pub(crate) fn cancel_private(&self, user: &Id) -> Result<Vec<Change>, Refusal> {
        if !self.directory.may(user, Right::CancelPrivateEmergency) {
            let refusal = Refusal::forbidden("user not authorised to cancel the emergency");
            return Err(refusal.with_info(|info| info.emergency = Some(true)));
        }
        Ok(vec![Record::Distress(user.clone(), false).into()])
    }

    /// Stops the delivery of a user's earlier alert, which must not arrive after what follows it.
    pub(super) fn superseded(&self, group: &Id, user: &Id) -> Option<Change> {
        Some(Change::Withdrawn(
            self.alerts.get(group)?.get(user)?.notice?,
        ))
    }

    pub(super) fn alert_info(&self, group: &Id, user: &Id) -> Info {
        let mut info = Info::default();
        info.alert = Some(true);
        info.calling_user = Some(user.to_string());
        info.calling_group = Some(group.to_string());
        info.organisation = self
            .directory
            .user(user)
            .and_then(|user| user.organisation.clone());
        info
    }

    /// Tells a device that joins or returns to `groups` of the alerts that it would otherwise miss.
    pub(super) fn tell_of_alerts(&mut self, device: DeviceId, groups: &[Id]) {
        let Some(target) = self.registry.get(device).and_then(|device| device.target()) else {
            return;
        };
        for group in groups {
            if !self.owns(self.share_of(group)) {
                continue;
            }
            for (user, alert) in self.alerts.get(group).into_iter().flatten() {
                if *user == target.user
                    || alert
                        .notice
                        .is_some_and(|serial| self.is_waiting(&target.user, serial))
                {
                    continue;
                }
                let location = alert
                    .location
                    .clone()
                    .map(|text| Part::new(mime::LOCATION, text));
                self.effects.push(Effect::Send {
                    target: target.clone(),
                    service: Service::Base,
                    template: Arc::new(Template::new(self.alert_info(group, user), location)),
                    ticket: None,
                });
            }
        }
    }
}
