//! Inviting a communication's members, and taking their answers (TS 24.282 20.4.1).

use futures_util::FutureExt;
use mbcast_signalling::{IpSdp, Part, Service};
use mbcast_sip::{Dialog, Headers, Response};

use super::run::{Communication, Input};
use crate::dialog::{
    Invitation, body_in, keep_refreshing, leaves_refreshing, session_interval, warning_in,
};
use crate::refusal::Refusal;
use crate::rules::{DeviceId, Template};

impl Communication {
    pub(super) fn invite(&mut self, device: DeviceId) {
        let target = self.node.read(|state| state.registry.get(device)?.target());
        let target = target
            .filter(|target| target.user != self.initiator && !self.members.contains_key(&device));
        let Some(target) = target.filter(|target| {
            self.add(device, target.user.clone(), target.flow.remote(), false)
                .is_ok()
        }) else {
            return;
        };
        let template = Template::new(
            self.info.clone(),
            self.members
                .get(&device)
                .map(|member| Part::of(&member.sdp)),
        );
        let inviter = self.node.read(|state| {
            let device = state.registry.of_user(&self.initiator).next()?;
            Some(device.binding.identity.clone())
        });
        let invitation = Invitation {
            service: Service::Ip,
            session: &self.id,
            inviter: inviter.as_ref().unwrap_or(&self.initiator),
            urgency: self.urgency,
        };
        let answer = invitation.send(&self.node, &target, &template);
        self.wait_for(
            device,
            answer.map(move |answer| Input::Answered(device, answer)),
        );
    }

    pub(super) fn handle_answer(
        &mut self,
        device: DeviceId,
        answer: Result<(Dialog, Response), mbcast_sip::Error>,
    ) {
        let accepted = answer
            .map_err(|error| refusal_of(&error))
            .and_then(|(dialog, response)| {
                let sdp = body_in(&response).get::<IpSdp>().ok().flatten();
                let sdp =
                    sdp.ok_or_else(|| Refusal::new(488, "the callee's answer has no usable SDP"))?;
                self.connect(device, &sdp)?;
                self.start_timer(device, &dialog, response.headers());
                Ok(dialog)
            });
        match (accepted, &mut self.opening) {
            (Ok(dialog), _) => {
                self.joined(device, dialog);
                if self.group.is_none() {
                    self.members
                        .retain(|other, member| *other == device || member.called);
                }
                return self.answer_opening();
            }
            (Err(refusal), Some(opening)) => opening.refusal = refusal,
            (Err(_), None) => {}
        }
        self.remove(device, "refused");
    }

    /// RFC 4028 7.2: the callee's answer says who refreshes the session.
    fn start_timer(&mut self, device: DeviceId, dialog: &Dialog, answer: &Headers) {
        let Some(member) = self.members.get_mut(&device) else {
            return;
        };
        member.interval = session_interval(answer);
        if let Some(interval) = member.interval.take_if(|_| leaves_refreshing(answer)) {
            let refreshing = keep_refreshing(dialog.clone(), interval);
            self.wait_for(
                device,
                refreshing.map(move |()| Input::Request(device, None)),
            );
        }
    }
}

/// What the caller is told of a callee's refusal.
fn refusal_of(error: &mbcast_sip::Error) -> Refusal {
    let mbcast_sip::Error::Rejected(response) = error else {
        return Refusal::new(480, "nobody can be reached");
    };
    warning_in(response)
        .filter(|warning| warning.status() >= 400)
        .map_or_else(
            || Refusal::new(480, "the callee does not take IP connectivity"),
            Refusal::from,
        )
}
