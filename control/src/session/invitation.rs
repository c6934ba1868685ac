//! Inviting a session's members, and taking their answers (TS 24.282 9.2.4.4.3).

use futures_util::FutureExt;
use mbcast_engine::LegId;
use mbcast_signalling::{Direction, FdDisposition, MsrpSdp, Part, Setup, Warning};
use mbcast_sip::{Dialog, Response, Transport};

use super::run::{Input, Session};
use crate::dialog::{Invitation, body_in, keep_refreshing, leaves_refreshing, warning_in};
use crate::refusal::Refusal;
use crate::rules::{Carrier, DeviceId, Target, Template};

impl Session {
    /// What makes the SDP offer for a leg, from its path.
    pub(super) fn describer(&self, setup: Setup) -> impl Fn(&str) -> MsrpSdp + use<> {
        let direction = if self.carrier == Carrier::Session {
            Direction::SendRecv
        } else {
            Direction::SendOnly
        };
        let file = (self.spool.as_ref())
            .map(|spool| (spool.metadata.clone(), spool.offer.serial.to_string()));
        move |path| {
            let mut offer = MsrpSdp::new(path, direction, setup);
            (offer.file, offer.file_transfer_id) = file.clone().unzip();
            offer
        }
    }

    pub(super) fn invite_all(&mut self) {
        let users = match &self.spool {
            Some(_) if self.is_handed_on() => return,
            Some(spool) => spool.offer.recipients[..spool.offer.present].to_vec(),
            None => self.audience(&self.initiator.user, &[]).present,
        };
        let devices: Vec<_> = self.node.read(|state| {
            users
                .iter()
                .flat_map(|user| state.registry.serving(user, self.group.as_ref()))
                .map(|device| device.id)
                .collect()
        });
        devices.into_iter().for_each(|device| self.invite(device));
    }

    pub(super) fn invite(&mut self, device: DeviceId) {
        let target = self.node.read(|state| {
            state
                .registry
                .get(device)
                .filter(|_| self.admits(state, device))?
                .target()
        });
        let wanted = |target: &Target| {
            target.user != self.initiator.user && !self.declined.contains(&target.user)
        };
        let Some(target) = target
            .filter(wanted)
            .filter(|_| !self.legs.contains_key(&device))
        else {
            return;
        };
        let offer = self.describer(Setup::ActPass);
        let mut add = |secure| {
            self.add_member(
                device,
                target.user.clone(),
                Some(&target.flow),
                secure,
                &offer,
            )
        };
        // The engine may have no TLS listener.
        let secure = (target.flow.transport() == Transport::Tls)
            .then(|| add(true).ok())
            .flatten();
        let Some(leg) = secure.or_else(|| add(false).ok()) else {
            return self.node.metrics.fault("no_media_leg");
        };
        let Some(member) = self.members.get(&leg) else {
            return;
        };
        let parts = std::iter::once(Part::of(&member.sdp)).chain(self.parts.iter().cloned());
        let template = Template::new(self.info.clone(), parts);
        let inviter = self.node.read(|state| {
            let device = state.registry.get(self.initiator.device)?;
            Some(device.binding.identity.clone())
        });
        let invitation = Invitation {
            service: self.carrier.kind().service(),
            session: &self.id,
            inviter: inviter.as_ref().unwrap_or(&self.initiator.user),
            urgency: self.urgency,
        };
        let answer = invitation.send(&self.node, &target, &template);
        self.wait_for(
            leg,
            answer.map(move |answer| Some(Input::Answered(leg, answer))),
        );
    }

    pub(super) fn handle_answer(
        &mut self,
        leg: LegId,
        answer: Result<(Dialog, Response), mbcast_sip::Error>,
    ) {
        if !self.members.contains_key(&leg) {
            return;
        }
        let (dialog, response) = match answer {
            Ok(accepted) => accepted,
            Err(error) => return self.handle_refusal(leg, &error),
        };
        self.take_dialog(leg, dialog, &response);
        let sdp = body_in(&response).get::<MsrpSdp>().ok().flatten();
        // RFC 4975 5.4: unless the answer says otherwise, it is the offerer who connects.
        if !sdp.is_some_and(|sdp| sdp.setup == Some(Setup::Active) || self.dial(leg, &sdp.path)) {
            self.node.metrics.fault("unusable_answer");
            return self.leave(leg, Some("SIP;cause=488;text=\"unusable SDP answer\""));
        }
        self.members
            .get(&leg)
            .inspect(|member| self.report_for(&member.user, FdDisposition::Accepted));
        self.await_request(leg);
    }

    /// Keeps the dialog that a member's 200 makes, and starts its session timer.
    pub(super) fn take_dialog(&mut self, leg: LegId, dialog: Dialog, response: &Response) {
        let Some(member) = self.members.get_mut(&leg) else {
            return;
        };
        member.dialog = Some(dialog.clone());
        let headers = response.headers();
        if let Some(interval) = member
            .refresh(headers)
            .filter(|_| leaves_refreshing(headers))
        {
            member.lapses = None;
            self.wait_for(leg, keep_refreshing(dialog, interval).map(|()| None));
        }
    }

    fn handle_refusal(&mut self, leg: LegId, error: &mbcast_sip::Error) {
        let warning = match error {
            mbcast_sip::Error::Rejected(response) => warning_in(response),
            _ => None,
        };
        let Some(member) = self.remove_member(leg, None) else {
            return;
        };
        let elsewhere = self.members.values().any(|other| other.user == member.user);
        if !elsewhere && (warning == Some(Warning::W110) || matches!(error.status(), 403 | 603)) {
            self.report_for(&member.user, FdDisposition::Rejected);
            self.declined.insert(member.user);
        } else if !elsewhere && warning == Some(Warning::W231) {
            self.report_for(&member.user, FdDisposition::Deferred);
        }
        if let Some(opening) = &mut self.opening {
            let status =
                Some(error.status()).filter(|status| matches!(status, 403 | 486 | 488 | 603));
            let warning = warning.filter(|warning| warning.status() >= 400);
            opening.refusal = Some(
                warning.map_or_else(|| Refusal::new(status.unwrap_or(480), ""), Refusal::from),
            );
        }
    }
}
