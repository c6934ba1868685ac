//! The priority of a request: its indicators, and the states that they set (TS 24.282 6.3.7).

use mbcast_signalling::{Info, Part, Warning};
use serde::{Deserialize, Serialize};

use super::{Caller, Change, Record, State};
use crate::directory::Right;
use crate::id::Id;
use crate::refusal::Refusal;

/// The state of a group, and the priority of a communication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Urgency {
    /// Neither of the others.
    #[default]
    Normal,
    /// Imminent peril.
    ImminentPeril,
    /// An emergency, which overrides imminent peril.
    Emergency,
}

/// The indicators that a request was granted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Marks {
    pub(crate) urgency: Urgency,
    pub(crate) alert: bool,
    /// Whether the request carried an emergency or imminent peril indicator.
    pub(crate) asked: bool,
    /// Whether it was granted something other than it asked for (warning 149).
    pub(crate) altered: bool,
}

impl Marks {
    pub(crate) fn write(self, info: &mut Info) {
        match self.urgency {
            Urgency::Normal => {}
            Urgency::ImminentPeril => info.imminent_peril = Some(true),
            Urgency::Emergency => (info.emergency, info.alert) = (Some(true), Some(self.alert)),
        }
    }

    /// What a request asks for (6.3.7.1.9).
    fn read(info: &Info) -> Result<Self, Refusal> {
        let on = |indicator: Option<bool>| indicator == Some(true);
        let urgency = match (on(info.emergency), on(info.imminent_peril), on(info.alert)) {
            (true, false, _) => Urgency::Emergency,
            (false, true, false) => Urgency::ImminentPeril,
            (false, false, false) => Urgency::Normal,
            _ => return Err(Warning::W150.into()),
        };
        Ok(Self {
            urgency,
            alert: on(info.alert),
            asked: urgency != Urgency::Normal,
            altered: false,
        })
    }
}

/// Whether a request or a notice has any indicator, true or false.
pub(crate) fn has_indicator(info: &Info) -> bool {
    info.emergency
        .or(info.imminent_peril)
        .or(info.alert)
        .is_some()
}

fn no_emergency() -> Refusal {
    Refusal::from(Warning::W233)
        .with_info(|info| (info.emergency, info.alert) = (Some(false), Some(false)))
}

fn no_peril(warning: Warning) -> Refusal {
    Refusal::from(warning).with_info(|info| info.imminent_peril = Some(false))
}

impl State {
    pub(crate) fn group_urgency(&self, group: &str) -> Urgency {
        self.urgencies.get(group).copied().unwrap_or_default()
    }

    /// The priority that a user's traffic has without asking (TS 23.282 7.5.2.6.2, notes 1 and 2).
    pub(crate) fn urgency_of(&self, user: &str, group: Option<&Id>) -> Urgency {
        if self.distressed.contains(user) {
            return Urgency::Emergency;
        }
        group.map_or(Urgency::Normal, |group| self.group_urgency(group))
    }

    pub(crate) fn mark_private(
        &self,
        caller: &Caller,
        info: &Info,
    ) -> Result<(Marks, Vec<Change>), Refusal> {
        let mut marks = Marks::read(info)?;
        // A partner's request keeps what its own system granted, and sets no state here.
        if self.is_foreign(&caller.user) {
            return Ok((marks, Vec::new()));
        }
        match marks.urgency {
            Urgency::Normal => return Ok((marks, Vec::new())),
            Urgency::ImminentPeril => return Err(no_peril(Warning::W150)),
            Urgency::Emergency if !self.directory.may(&caller.user, Right::PrivateEmergency) => {
                return Err(no_emergency());
            }
            Urgency::Emergency => {}
        }
        marks.altered = marks.alert && !self.directory.may(&caller.user, Right::Alert);
        marks.alert &= !marks.altered;
        Ok((
            marks,
            vec![Record::Distress(caller.user.clone(), true).into()],
        ))
    }

    /// TS 23.282 7.4.2.5.2 steps 2a and 3: an indicator affiliates the sender and sets the group's state.
    pub(crate) fn mark_group(
        &self,
        caller: &Caller,
        id: &Id,
        info: &Info,
        location: Option<&Part>,
    ) -> Result<(Marks, Vec<Change>), Refusal> {
        let mut marks = Marks::read(info)?;
        let group = self.directory.groups.get(id).ok_or(Warning::W113)?;
        if self.is_foreign(&caller.user) {
            marks.alert &= group.alerts;
            let alert = self.alert_with_request(marks, &caller.user, id, location);
            return Ok((marks, alert.into_iter().collect()));
        }
        let may = |right| self.directory.may(&caller.user, right);
        let mut changes = Vec::new();
        match marks.urgency {
            Urgency::Normal => return Ok((marks, changes)),
            Urgency::ImminentPeril if !(group.imminent_peril && may(Right::ImminentPeril)) => {
                return Err(no_peril(Warning::W236));
            }
            Urgency::Emergency if !(group.emergency && may(Right::GroupEmergency)) => {
                return Err(no_emergency());
            }
            Urgency::ImminentPeril if self.group_urgency(id) == Urgency::Emergency => {
                (marks.urgency, marks.altered) = (Urgency::Emergency, true);
            }
            Urgency::ImminentPeril => {}
            Urgency::Emergency => changes.push(Record::Distress(caller.user.clone(), true).into()),
        }
        changes.extend(self.affiliate_implicitly(caller, id)?);
        if marks.urgency != self.group_urgency(id) {
            changes.push(Record::Urgency(id.clone(), marks.urgency).into());
        }
        if marks.alert && !(group.alerts && may(Right::Alert)) {
            (marks.alert, marks.altered) = (false, true);
        }
        changes.extend(self.alert_with_request(marks, &caller.user, id, location));
        Ok((marks, changes))
    }
}
