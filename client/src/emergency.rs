//! Emergency alerts (16.2), and the emergency states of the user and of groups.

use mbcast_signalling::{Body, Info, Location, LocationReport, Service};

use crate::client::Shared;
use crate::{Client, Error, Event, Urgency};

/// A change in an alert or in a group's state. An indicator that is absent has not changed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Emergency {
    /// Who made the change.
    pub user: Option<String>,
    /// The group.
    pub group: Option<String>,
    /// An alert is raised or cancelled.
    pub alert: Option<bool>,
    /// The emergency begins or ends.
    pub emergency: Option<bool>,
    /// The imminent peril begins or ends.
    pub imminent_peril: Option<bool>,
    /// Whose alert is cancelled, if not that of `user`.
    pub originated_by: Option<String>,
    /// The organisation of `user`.
    pub organisation: Option<String>,
    /// Where `user` is.
    pub location: Option<LocationReport>,
    /// Whether this is the server's confirmation of this client's own request.
    pub confirmation: bool,
}

impl Emergency {
    pub(crate) fn of(info: &Info, body: &Body) -> Option<Self> {
        info.alert.or(info.emergency).or(info.imminent_peril)?;
        Some(Self {
            user: info.calling_user.clone(),
            group: info.calling_group.clone(),
            alert: info.alert,
            emergency: info.emergency,
            imminent_peril: info.imminent_peril,
            originated_by: info.originated_by.clone(),
            organisation: info.organisation.clone(),
            // An alert must not be lost for a fault in its location.
            location: match body.get() {
                Ok(Some(Location::Report(report))) => Some(report),
                _ => None,
            },
            confirmation: info.alert_received.or(info.emergency_received) == Some(true),
        })
    }
}

impl Client {
    /// Alerts a group, with the client's location, and enters the emergency state.
    pub async fn alert(&self, group: &str) -> Result<(), Error> {
        let mut info = self.shared.info();
        info.alert = Some(true);
        let body = about(group, info).with_part(self.shared.emergency_location());
        self.shared
            .send(self.shared.message(Service::Base, &body))
            .await?;
        self.shared.enter_emergency(Some(&group.to_owned()));
        Ok(())
    }

    /// Cancels the alert of `other`, or else the user's own alert and emergency state.
    /// With `end_emergency`, also ends the group's emergency.
    pub async fn cancel_alert(
        &self,
        group: &str,
        other: Option<&str>,
        end_emergency: bool,
    ) -> Result<(), Error> {
        let mut info = self.shared.info();
        (info.alert, info.emergency) = (Some(false), end_emergency.then_some(false));
        info.originated_by = other.map(str::to_owned);
        self.shared
            .send(self.shared.message(Service::Base, &about(group, info)))
            .await?;
        if other.is_none_or(|other| other == self.user()) {
            self.leave_emergency();
        }
        Ok(())
    }

    /// Ends a group's emergency, and with it the client's own emergency state, or its imminent peril.
    pub async fn cancel_emergency(&self, group: &str, which: Urgency) -> Result<(), Error> {
        let mut info = self.shared.info();
        match which {
            Urgency::Emergency => info.emergency = Some(false),
            Urgency::ImminentPeril => info.imminent_peril = Some(false),
            Urgency::Normal => {
                return Err(Error::invalid(
                    "only an emergency or an imminent peril can be cancelled",
                ));
            }
        }
        self.shared
            .send(self.shared.message(Service::Base, &about(group, info)))
            .await?;
        if which == Urgency::Emergency {
            self.leave_emergency();
        }
        Ok(())
    }

    /// Whether all that this client sends is marked as an emergency.
    pub fn in_emergency(&self) -> bool {
        self.shared.state.lock().in_emergency
    }

    /// Ends the emergency state that a one-to-one emergency began.
    pub async fn cancel_private_emergency(&self) -> Result<(), Error> {
        let mut info = self.shared.info();
        info.emergency = Some(false);
        self.shared
            .send(self.shared.message(Service::Base, &Body::new().with(&info)))
            .await?;
        self.leave_emergency();
        Ok(())
    }

    fn leave_emergency(&self) {
        self.shared.state.lock().in_emergency = false;
    }
}

fn about(group: &str, mut info: Info) -> Body {
    info.request_uri = Some(group.to_owned());
    Body::new().with(&info)
}

impl Shared {
    /// The server has affiliated the client to `group`, which a later log-on must not undo.
    pub(crate) fn enter_emergency(&self, group: Option<&String>) {
        let mut state = self.state.lock();
        state.in_emergency = true;
        if let (Some(wanted), Some(group)) = (&mut state.groups, group)
            && !wanted.contains(group)
        {
            wanted.push(group.clone());
        }
    }

    /// Tells the user, and says whether anybody was there to be told.
    pub(crate) async fn emergency_changed(&self, change: Emergency) -> bool {
        if change.alert == Some(false) && change.originated_by.as_ref() == Some(&self.config.user) {
            self.state.lock().in_emergency = false;
        }
        self.emit(Event::Emergency(change)).await
    }
}
