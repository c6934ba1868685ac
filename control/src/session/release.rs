//! Release by the server or by an authorised user, with or without notice (TS 24.282 13.2.3 to 13.2.6).

use std::time::Duration;

use mbcast_engine::LegId;
use mbcast_signalling::{Format, Message, Part, ReleaseKind, Warning, mime};
use mbcast_sip::{Incoming, Method, Response};

use super::run::{Input, Session};
use crate::directory::Right;
use crate::procedures::body_of;
use crate::refusal::Refusal;

const PACKAGE: &str = "g.3gpp.mcdata-com-release";
const TIME_LIMIT: &str = "time limit expiry";

pub(super) enum Deadline {
    /// The session has had its time, or its extension.
    Time,
    /// TDC3 of the notice with this number.
    Notice(u32),
    /// An extension is granted or refused. That is told after the request for it has had its 200.
    Extension(bool),
}

#[derive(Default)]
pub(super) struct Release {
    notice: Option<Notice>,
    notices: u32,
    extended: bool,
    /// Bytes of messages carried, and how many are allowed.
    carried: u64,
    allowed: Option<u64>,
}

struct Notice {
    reason: String,
    /// The authorised user who gave it, and who decides on an extension. `None` for the server.
    by: Option<LegId>,
}

fn because(text: &str) -> String {
    format!("SIP;cause=480;text=\"{text}\"")
}

impl Session {
    pub(super) fn start_time_limit(&mut self) {
        let limits = &self.node.config.limits;
        let group = self
            .node
            .read(|state| state.directory.groups.get(self.group.as_ref()?).cloned());
        self.release.allowed = group
            .as_ref()
            .and_then(|group| group.session_bytes)
            .or(limits.session_bytes);
        if let Some(time) = group
            .and_then(|group| group.session_time)
            .or(limits.session_time)
        {
            self.after(time, Input::Deadline(Deadline::Time));
        }
    }

    /// Counts what a member sent against the session's volume.
    pub(super) fn count_volume(&mut self, bytes: u64) {
        self.release.carried += bytes;
        if self
            .release
            .allowed
            .is_some_and(|allowed| self.release.carried > allowed)
        {
            self.release_by_server("data volume limit", false);
        }
    }

    pub(super) fn release_by_server(&mut self, text: &str, notice: bool) {
        if notice && !self.node.config.timers.release_notice.is_zero() && self.opening.is_none() {
            let intent = mbcast_signalling::Release::new(ReleaseKind::Intent);
            self.give_notice(
                Notice {
                    reason: because(text),
                    by: None,
                },
                &Part::of(&Message::from(intent)),
            );
        } else {
            self.end(&because(text), false);
        }
    }

    fn give_notice(&mut self, notice: Notice, intent: &Part) {
        if self.release.notice.is_none() {
            self.inform(self.initiator_leg(), intent, Some(&notice.reason));
            self.release.notice = Some(notice);
            self.release.notices += 1;
            self.after(
                self.node.config.timers.release_notice,
                Input::Deadline(Deadline::Notice(self.release.notices)),
            );
        }
    }

    pub(super) fn handle_deadline(&mut self, deadline: Deadline) {
        match deadline {
            Deadline::Time => self.release_by_server(TIME_LIMIT, true),
            Deadline::Notice(number) if number == self.release.notices => self.enforce_notice(),
            Deadline::Notice(_) => {}
            Deadline::Extension(accepted) => self.answer_extension(accepted),
        }
    }

    fn enforce_notice(&mut self) {
        if let Some(notice) = self.release.notice.take() {
            self.end(&notice.reason, false);
        }
    }

    pub(super) fn handle_info(
        &mut self,
        leg: LegId,
        request: &Incoming,
    ) -> Result<Response, Refusal> {
        if !request
            .headers()
            .get("Info-Package")
            .is_some_and(|package| package.trim().eq_ignore_ascii_case(PACKAGE))
        {
            // RFC 6086 4.2.2.
            return Err(Refusal::new(469, "").with_header("Recv-Info", PACKAGE));
        }
        let body = body_of(request)?;
        let from_initiator = Some(leg) == self.initiator_leg();
        let authority = self.release.notice.as_ref().map(|notice| notice.by);
        let Some(part) = body.part(mime::SIGNALLING) else {
            // 13.2.6.2.4.2: how much data remains goes to whoever asked.
            let remaining = body.part(mime::PAYLOAD).ok_or(Warning::W199)?;
            self.inform(
                authority.flatten().filter(|_| from_initiator),
                remaining,
                None,
            );
            return Ok(Response::new(200));
        };
        let Message::Release(release) = Message::decode(&part.data)? else {
            return Err(Warning::W199.into());
        };
        let authorised = self.members.get(&leg).is_some_and(|member| {
            self.node
                .read(|state| state.directory.may(&member.user, Right::Release))
        });
        let reason = request
            .headers()
            .get("Reason")
            .map_or_else(|| because("released by an authorised user"), str::to_owned);
        match (release.kind, authority) {
            (ReleaseKind::AuthorisedUser | ReleaseKind::Intent, _) if !authorised => {
                return Err(Refusal::forbidden(
                    "user not authorised to release the communication",
                ));
            }
            (ReleaseKind::AuthorisedUser, _) => self.end(&reason, false),
            (ReleaseKind::Intent, _) => self.give_notice(
                Notice {
                    reason,
                    by: Some(leg),
                },
                part,
            ),
            (ReleaseKind::ExtensionRequest, Some(Some(by))) if from_initiator => {
                self.inform(Some(by), part, None)
            }
            (ReleaseKind::ExtensionRequest, Some(None)) if from_initiator => {
                self.after(
                    Duration::ZERO,
                    Input::Deadline(Deadline::Extension(self.may_extend())),
                );
            }
            (ReleaseKind::ExtensionResponse, Some(by)) if by == Some(leg) => {
                self.after(
                    Duration::ZERO,
                    Input::Deadline(Deadline::Extension(
                        release.extension_accepted == Some(true),
                    )),
                );
            }
            _ => {
                return Err(Refusal::forbidden(
                    "no release is under way that this user may answer",
                ));
            }
        }
        Ok(Response::new(200))
    }

    /// The server gives more time once, and only where time is what ran out.
    fn may_extend(&self) -> bool {
        let timed_out = self
            .release
            .notice
            .as_ref()
            .is_some_and(|notice| notice.reason == because(TIME_LIMIT));
        timed_out && !self.release.extended && !self.node.config.timers.extension.is_zero()
    }

    fn answer_extension(&mut self, accepted: bool) {
        let mut response = mbcast_signalling::Release::new(ReleaseKind::ExtensionResponse);
        response.extension_accepted = Some(accepted);
        self.inform(
            self.initiator_leg(),
            &Part::of(&Message::from(response)),
            None,
        );
        if !accepted {
            self.enforce_notice();
        } else if self
            .release
            .notice
            .take()
            .is_some_and(|notice| notice.by.is_none())
        {
            self.release.extended = true;
            self.after(
                self.node.config.timers.extension,
                Input::Deadline(Deadline::Time),
            );
        }
    }

    fn initiator_leg(&self) -> Option<LegId> {
        self.legs.get(&self.initiator.device).copied()
    }

    fn inform(&self, leg: Option<LegId>, part: &Part, reason: Option<&str>) {
        let Some(member) = leg.and_then(|leg| self.members.get(&leg)) else {
            return;
        };
        member.send(Method::Info, |request| {
            (reason.into_iter().fold(request, |request, reason| {
                request.with_header("Reason", reason)
            }))
            .with_header("Info-Package", PACKAGE)
            .with_header("Content-Disposition", "Info-Package")
            .with_body(&part.content_type, part.data.clone())
        });
    }
}
