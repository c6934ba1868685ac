//! Emergency and imminent peril within a session (TS 24.282 6.3.7).

use mbcast_engine::{LegId, Priority};
use mbcast_signalling::{Body, Info, MsrpSdp, Part, Warning, mime};
use mbcast_sip::{Incoming, Method, Request, Response};

use super::run::Session;
use crate::node::Node;
use crate::procedures::body_of;
use crate::refusal::Refusal;
use crate::rules::{Caller, Carrier, Change, Marks, Template, Urgency};

impl From<Urgency> for Priority {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Normal => Self::Normal,
            Urgency::ImminentPeril => Self::ImminentPeril,
            Urgency::Emergency => Self::Emergency,
        }
    }
}

/// A raised `Resource-Priority` needs the indicator or the state that goes with it.
pub(super) fn check_resource_priority(
    node: &Node,
    request: &Request,
    granted: Urgency,
) -> Result<(), Refusal> {
    let values = &node.config.resource_priority;
    let names = |value: &str| {
        request
            .headers()
            .list("Resource-Priority")
            .any(|named| named.eq_ignore_ascii_case(value))
    };
    let raised = [
        (&values.emergency, Urgency::Emergency),
        (&values.imminent_peril, Urgency::ImminentPeril),
    ];
    if raised
        .into_iter()
        .any(|(value, urgency)| urgency > granted && names(value))
    {
        return Err(Refusal::forbidden(
            "that resource priority needs an emergency or imminent peril",
        ));
    }
    Ok(())
}

impl Session {
    /// Gives the relay, its bearer and its legs the priority that the group, or the session itself, now has.
    pub(super) fn follow_urgency(&mut self) {
        let standing = self
            .node
            .read(|state| state.urgency_of(&self.initiator.user, self.group.as_ref()));
        self.urgency = if self.group.is_some() {
            standing
        } else {
            standing.max(self.marks.urgency)
        };
        if self.urgency == Urgency::Normal {
            (self.info.emergency, self.info.alert) = (None, None);
        }
        // 9.2.4.4.3 step 1B.
        self.info.imminent_peril = (self.urgency == Urgency::ImminentPeril).then_some(true);
        let bulk = self.carrier == Carrier::MediaFile && self.urgency == Urgency::Normal;
        self.relay.set_priority(if bulk {
            Priority::File
        } else {
            self.urgency.into()
        });
        self.mapping
            .iter()
            .for_each(|mapping| mapping.set_urgency(self.urgency));
        let claims = self
            .members
            .values()
            .filter_map(|member| member.claim.as_ref());
        claims.for_each(|claim| claim.set_urgency(&self.node, self.urgency));
    }

    /// Adds `Resource-Priority`. The normal value is only sent to say that a raised one is over.
    pub(super) fn prioritise(&self, request: Request, changed: bool) -> Request {
        let values = &self.node.config.resource_priority;
        match self.urgency {
            Urgency::Emergency => request.with_header("Resource-Priority", &values.emergency),
            Urgency::ImminentPeril => {
                request.with_header("Resource-Priority", &values.imminent_peril)
            }
            Urgency::Normal if changed => request.with_header("Resource-Priority", &values.normal),
            Urgency::Normal => request,
        }
    }

    /// After a 200 with warning 149, says what was in fact granted (6.3.7.1.10).
    pub(super) fn tell_altered(&self, leg: LegId, marks: Marks) {
        if let Some(member) = self.members.get(&leg).filter(|_| marks.altered) {
            let mut info = Info::default();
            info.imminent_peril = Some(false);
            marks.write(&mut info);
            let (content_type, body) = Body::default().with(&info).encode();
            member.send(Method::Info, |request| {
                (request.with_header("Info-Package", "g.3gpp.mcdata-info"))
                    .with_header("Content-Disposition", "Info-Package")
                    .with_body(&content_type, body)
            });
        }
    }

    /// A re-INVITE or UPDATE: a refresh, and perhaps an upgrade or a cancellation.
    pub(super) async fn handle_modification(
        &mut self,
        leg: LegId,
        request: &Incoming,
    ) -> Result<Response, Refusal> {
        let gone = || Refusal::new(481, "");
        let body = body_of(request)?;
        let offer = body
            .get::<MsrpSdp>()
            .map_err(|error| Refusal::new(488, error.to_string()))?;
        let asked: Info = body.get()?.unwrap_or_default();
        let mut marks = Marks::default();
        if asked
            .emergency
            .or(asked.imminent_peril)
            .or(asked.alert)
            .is_some()
        {
            let member = self.members.get(&leg).ok_or_else(gone)?;
            let caller = Caller {
                user: member.user.clone(),
                device: member.device,
            };
            marks = self
                .change_urgency(leg, &caller, &asked, body.part(mime::LOCATION))
                .await?;
        } else {
            check_resource_priority(&self.node, request, self.urgency)?;
        }
        let with_sdp = offer.is_some() || *request.method() == Method::Invite;
        let response = self
            .members
            .get_mut(&leg)
            .ok_or_else(gone)?
            .acceptance(request, with_sdp);
        if !marks.altered {
            return Ok(response);
        }
        self.after(
            std::time::Duration::ZERO,
            super::run::Input::Altered(leg, marks),
        );
        Ok(response.with_header("Warning", Warning::W149.header(self.node.identity.host())))
    }

    async fn change_urgency(
        &mut self,
        leg: LegId,
        caller: &Caller,
        asked: &Info,
        location: Option<&Part>,
    ) -> Result<Marks, Refusal> {
        let raises = asked.emergency == Some(true) || asked.imminent_peril == Some(true);
        let mut told = self.info_from(&caller.user);
        let location = location.filter(|_| asked.alert == Some(true));
        let joined = |user: &_| {
            self.members
                .values()
                .any(|member| member.user == *user && member.dialog.is_some())
        };
        let change = self.node.change(|state, now| {
            let (marks, mut changes): (Marks, Vec<Change>) = match (&self.group, raises) {
                (Some(group), true) => state.mark_group(caller, group, asked, location)?,
                (None, true) => state.mark_private(caller, asked)?,
                (Some(group), false) => {
                    let changes;
                    (changes, told) =
                        state.cancel_in_group(now, &caller.user, group, asked, joined)?;
                    (Marks::default(), changes)
                }
                (None, false) if asked.emergency == Some(false) => {
                    told.emergency = Some(false);
                    (Marks::default(), state.cancel_private(&caller.user)?)
                }
                (None, false) => return Err(Warning::W150.into()),
            };
            marks.write(&mut told);
            if let Some(group) = self.group.as_ref().filter(|_| raises) {
                let template = Template::new(told.clone(), location.cloned());
                changes.push(
                    state
                        .group_notice(now, &caller.user, group, template, joined)
                        .1,
                );
            }
            Ok::<_, Refusal>((changes, marks))
        });
        let marks = change.await?;
        self.marks = marks;
        marks.write(&mut self.info);
        self.follow_urgency();
        for (_, member) in self.members.iter().filter(|(other, _)| **other != leg) {
            let template = Template::new(
                told.clone(),
                std::iter::once(Part::of(&member.sdp)).chain(location.cloned()),
            );
            let body = template.render(&member.user);
            member.send(Method::Invite, |request| {
                self.prioritise(request, true)
                    .with_body(&template.content_type, body)
            });
        }
        Ok(marks)
    }
}
