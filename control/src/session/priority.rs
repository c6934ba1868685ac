//! Emergency and imminent peril within a session (TS 24.282 6.3.7).

use mbcast_engine::{LegId, Priority};
use mbcast_signalling::{Body, Info, MsrpSdp, Part, Warning, mime};
use mbcast_sip::{Incoming, Method, Response};

use super::run::Session;
use crate::dialog::{check_resource_priority, offer_in, prioritise};
use crate::procedures::body_of;
use crate::refusal::Refusal;
use crate::rules::{Caller, Carrier, Change, Marks, Template, Urgency, has_indicator};

impl From<Urgency> for Priority {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Normal => Self::Normal,
            Urgency::ImminentPeril => Self::ImminentPeril,
            Urgency::Emergency => Self::Emergency,
        }
    }
}

/// Sets the indicators that tell of a change of priority.
pub(super) fn indicate(info: &mut Info, before: Urgency, after: Urgency) {
    for (urgency, on) in [(before, false), (after, true)] {
        match urgency {
            Urgency::Normal => {}
            Urgency::ImminentPeril => info.imminent_peril = Some(on),
            Urgency::Emergency => info.emergency = Some(on),
        }
    }
}

impl Session {
    /// The priority that this system gives the session, whatever a partner does.
    pub(super) fn own_urgency(&self) -> Urgency {
        let standing = self
            .node
            .read(|state| state.urgency_of(&self.initiator.user, self.group.as_ref()));
        match self.group {
            Some(_) => standing,
            None => standing.max(self.marks.urgency),
        }
    }

    /// Gives the relay, its bearer and its legs the priority that the group, or the session itself, now has.
    pub(super) fn follow_urgency(&mut self) {
        self.urgency = self.own_urgency().max(self.trunks.urgency());
        self.tell_partners();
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
        let offer = offer_in::<MsrpSdp>(&body)?;
        let asked: Info = body.get()?.unwrap_or_default();
        let mut marks = Marks::default();
        let indicated = has_indicator(&asked);
        let member = self.members.get(&leg).ok_or_else(gone)?;
        if indicated && member.is_trunk() {
            self.follow_partner(leg, &asked);
        } else if indicated {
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
        self.tell_members(leg, &told, location);
        Ok(marks)
    }

    /// Tells the devices in the session, but for the one on `except`, of a change by re-INVITE.
    pub(super) fn tell_members(&self, except: LegId, told: &Info, location: Option<&Part>) {
        for (leg, member) in &self.members {
            if *leg == except || member.is_trunk() {
                continue;
            }
            let parts = std::iter::once(Part::of(&member.sdp)).chain(location.cloned());
            let template = Template::new(told.clone(), parts);
            member.send(Method::Invite, |request| {
                prioritise(&self.node, request, self.urgency, true)
                    .with_body(&template.content_type, template.render(&member.user))
            });
        }
    }
}
