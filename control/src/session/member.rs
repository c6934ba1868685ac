//! A session's members: their legs and dialogs, and letting them go.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mbcast_engine::{Direction as LegDirection, Leg, LegConfig, LegId};
use mbcast_signalling::{Direction, Format, Info, MsrpSdp, Setup, Warning, msrp};
use mbcast_sip::{Dialog, Flow, Headers, Incoming, Method, Request, Response, Transport};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::run::{Input, Session};
use crate::dialog::{acceptance, answer_as_focus, check_session_timer, session_interval};
use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Carrier, DeviceId};
use crate::unicast::{Claim, Traffic};

pub(super) struct Member {
    pub(super) device: DeviceId,
    pub(super) user: Id,
    pub(super) leg: Arc<Leg>,
    /// Our side's description, which a refresh repeats.
    pub(super) sdp: MsrpSdp,
    /// The next SIP hop. `None` for a partner's server.
    peer: Option<IpAddr>,
    /// Whether SIP reaches it over TLS.
    pub(super) confidential: bool,
    /// `None` until the INVITE is answered.
    pub(super) dialog: Option<Dialog>,
    pub(super) connected: bool,
    pub(super) listening: bool,
    /// Whether anything may have been left to the broadcast for this member.
    pub(super) has_listened: bool,
    /// The group's rules may keep a message from this member, so the relay sends it nothing by itself.
    pub(super) screened: bool,
    /// Ranges of a file that are being sent again, and whose turn it is among them.
    pub(super) repairs: usize,
    pub(super) repairing: Arc<tokio::sync::Mutex<()>>,
    /// When the dialog ends unless it is refreshed.
    pub(super) lapses: Option<Instant>,
    /// The leg's unicast resources, once it is connected.
    pub(super) claim: Option<Claim>,
    /// Cancels what the session waits for on this member's behalf.
    gone: CancellationToken,
    _guard: DropGuard,
}

/// Where to dial a member who will not connect. Only the host that its SIP came from is ever
/// dialled, unless that is a trusted core.
fn dial_address(node: &Node, peer: IpAddr, path: &str) -> Option<SocketAddr> {
    let uri = msrp::Uri::parse(path).filter(|uri| !uri.secure)?;
    let host: IpAddr = uri.host.parse().ok()?;
    (host.to_canonical() == peer.to_canonical() || node.config.trusts(peer))
        .then_some((host, uri.port).into())
}

pub(super) fn check_offer(node: &Node, request: &Incoming, offer: &MsrpSdp) -> Result<(), Refusal> {
    if matches!(offer.direction, Direction::RecvOnly | Direction::Inactive) {
        return Err(Refusal::new(488, "the offer sends nothing"));
    }
    if offer.setup == Some(Setup::Passive)
        && dial_address(node, request.source().ip(), &offer.path).is_none()
    {
        return Err(Refusal::new(
            488,
            "the server will not connect to that MSRP path: offer a=setup:actpass",
        ));
    }
    check_session_timer(request.headers())
}

impl Member {
    /// Whether it is a partner's server.
    pub(super) fn is_trunk(&self) -> bool {
        self.peer.is_none()
    }

    /// Starts the session timer anew if the member's request or answer asks for one (RFC 4028).
    pub(super) fn refresh(&mut self, headers: &Headers) -> Option<Duration> {
        let interval = session_interval(headers);
        self.lapses = interval.map(|interval| Instant::now() + interval);
        interval
    }

    /// The 200 to a member's INVITE or UPDATE. It is the member who refreshes.
    pub(super) fn acceptance(&mut self, request: &Request, with_sdp: bool) -> Response {
        let response = acceptance(self.refresh(request.headers()));
        if with_sdp {
            response.with_body(MsrpSdp::MIME, self.sdp.encode())
        } else {
            response
        }
    }

    /// Sends a request in the member's dialog, and does not wait for the answer.
    pub(super) fn send(&self, method: Method, fill: impl FnOnce(Request) -> Request) {
        if let Some(dialog) = self.dialog.as_ref().filter(|dialog| !dialog.is_ended()) {
            drop(dialog.send(fill(dialog.request(method))));
        }
    }
}

impl Session {
    /// `signalling` is the way to a device, and `None` for a partner's server.
    pub(super) fn add_member(
        &mut self,
        device: DeviceId,
        user: Id,
        signalling: Option<&Flow>,
        secure: bool,
        sdp: impl FnOnce(&str) -> MsrpSdp,
    ) -> Result<LegId, Refusal> {
        let (screened, limit) = self.node.read(|state| {
            (
                self.is_screened(state, &user),
                signalling.and(self.send_limit(state, &user)),
            )
        });
        // A member who may not send still reports in band, so its leg stays open both ways.
        let direction = match self.carrier {
            Carrier::Session => LegDirection::SendRecv,
            _ if device == self.initiator.device => LegDirection::SendOnly,
            _ => LegDirection::RecvOnly,
        };
        // A partner is sent each message once it is stored, and a file while it arrives.
        let unicast = !screened && (signalling.is_some() || self.spool.is_some());
        let config = |secure| {
            let config = LegConfig::new(direction).unicast(unicast).tls(secure);
            match &self.node.config.msrp_host {
                Some(host) => config.host(host),
                None => config,
            }
        };
        let leg = self
            .relay
            .leg(config(secure))
            .map_err(|error| Refusal::new(488, error.to_string()))?;
        let id = leg.id();
        self.media
            .expect_from(id, limit.map(|limit| (user.clone(), limit)));
        let gone = CancellationToken::new();
        let member = Member {
            device,
            user,
            sdp: sdp(leg.path()),
            leg: Arc::new(leg),
            peer: signalling.map(|flow| flow.remote().ip()),
            confidential: signalling.is_some_and(|flow| flow.transport() == Transport::Tls),
            dialog: None,
            connected: false,
            listening: false,
            has_listened: false,
            screened,
            repairs: 0,
            repairing: Arc::default(),
            lapses: None,
            claim: None,
            _guard: gone.clone().drop_guard(),
            gone,
        };
        self.members.insert(id, member);
        if signalling.is_some() || device == self.initiator.device {
            self.legs.insert(device, id);
        }
        if signalling.is_some() && !matches!(direction, LegDirection::SendOnly) {
            self.mapping.iter().for_each(|mapping| mapping.add(device));
        }
        Ok(id)
    }

    pub(super) fn add_caller(
        &mut self,
        request: &Incoming,
        offer: MsrpSdp,
    ) -> Result<LegId, Refusal> {
        let user = &self.initiator.user;
        if let Some(partner) = self.node.read(|state| state.directory.partner_of(user)) {
            return self.add_calling_partner(partner, request, &offer);
        }
        let dials = offer.setup == Some(Setup::Passive);
        let secure = msrp::Uri::parse(&offer.path).is_some_and(|uri| uri.secure);
        let answer =
            |path: &str| offer.answer(path, if dials { Setup::Active } else { Setup::Passive });
        let leg = self.add_member(
            self.initiator.device,
            self.initiator.user.clone(),
            Some(&request.flow()),
            secure,
            answer,
        )?;
        if dials && !self.dial(leg, &offer.path) {
            return Err(Refusal::new(
                488,
                "the server cannot connect to that MSRP path",
            ));
        }
        Ok(leg)
    }

    pub(super) fn dial(&self, leg: LegId, path: &str) -> bool {
        self.members.get(&leg).is_some_and(|member| {
            (member.peer)
                .and_then(|peer| dial_address(&self.node, peer, path))
                .is_some_and(|to| member.leg.connect(to, path).is_ok())
        })
    }

    /// `deferred` tells the caller that nobody takes its data just now.
    pub(super) fn accept_caller(&mut self, leg: LegId, request: Incoming, deferred: bool) {
        let (service, host) = (self.carrier.kind().service(), self.node.identity.host());
        let Some(member) = self.members.get_mut(&leg) else {
            return;
        };
        let response = member.acceptance(&request, true);
        let mut response = answer_as_focus(&self.node, response, service, &self.id);
        for warning in self
            .marks
            .altered
            .then_some(Warning::W149)
            .into_iter()
            .chain(deferred.then_some(Warning::W232))
        {
            response = response.with_header("Warning", warning.header(host));
        }
        if let Some(text) = &self.trunks.shortfall {
            response = response.with_warning(host, text);
        }
        if member.is_trunk() {
            response = self.answer_partner(leg, response);
        }
        match (request.accept(response), self.members.get_mut(&leg)) {
            (Ok(dialog), Some(member)) => member.dialog = Some(dialog),
            _ => return self.end("SIP;cause=487;text=\"cancelled\"", false),
        }
        self.tell_partners();
        self.tell_altered(leg, self.marks);
        self.await_request(leg);
        self.start_time_limit();
    }

    pub(super) fn await_request(&self, leg: LegId) {
        let Some(Member {
            dialog: Some(dialog),
            lapses,
            ..
        }) = self.members.get(&leg)
        else {
            return;
        };
        let (dialog, lapses) = (dialog.clone(), *lapses);
        self.wait_for(leg, async move {
            let request = match lapses {
                Some(deadline) => tokio::time::timeout_at(deadline, dialog.recv())
                    .await
                    .ok()
                    .flatten(),
                None => dialog.recv().await,
            };
            Some(Input::Request(leg, request))
        });
    }

    /// Waits for `step` as long as the member stays.
    pub(super) fn wait_for(
        &self,
        leg: LegId,
        step: impl Future<Output = Option<Input>> + Send + 'static,
    ) {
        if let Some(member) = self.members.get(&leg) {
            let step = member.gone.clone().run_until_cancelled_owned(step);
            self.wait(async move { step.await.flatten() });
        }
    }

    pub(super) fn handle_connected(&mut self, leg: LegId, from: SocketAddr) {
        let Some(member) = self.members.get_mut(&leg) else {
            return;
        };
        member.connected = true;
        // TS 23.282 7.12.2: where the SIP came through a core, its proxy asks for the resources.
        if member
            .peer
            .is_some_and(|peer| !self.node.config.trusts(peer))
        {
            let upload = member.device == self.initiator.device;
            let traffic = match self.carrier {
                Carrier::MediaFile => Traffic::MediaFile { upload },
                _ => Traffic::Sds,
            };
            member.claim = Claim::new(
                &self.node,
                traffic,
                from,
                member.leg.local_addr(),
                self.urgency,
            );
        }
    }

    pub(super) fn handle_disconnected(&mut self, leg: LegId) {
        /// A client often closes its connection just before its BYE arrives, which gives the true reason.
        const BYE_GRACE: Duration = Duration::from_millis(500);
        if let Some(member) = self.members.get_mut(&leg) {
            member.connected = false;
            self.after(BYE_GRACE, Input::Request(leg, None));
        }
    }

    pub(super) fn set_listening(&mut self, device: DeviceId, on: bool) {
        if let Some(member) = self
            .legs
            .get(&device)
            .and_then(|leg| self.members.get_mut(leg))
        {
            member.listening = on;
            member.has_listened |= on;
            member.leg.set_unicast(!on && !member.screened);
        }
    }

    /// Ends a member's dialog, or cancels its invitation, and closes its leg.
    pub(super) fn remove_member(&mut self, leg: LegId, reason: Option<&str>) -> Option<Member> {
        let member = self.members.remove(&leg)?;
        self.legs.remove(&member.device);
        self.media.expect_from(leg, None);
        self.mapping
            .iter()
            .for_each(|mapping| mapping.remove(member.device));
        let reason = reason.unwrap_or("SIP;cause=480;text=\"media lost\"");
        self.trunks.dismiss(leg, reason);
        // A partner that we invited gets its BYE from the courier, after all that it is owed.
        if !member.is_trunk() || member.device == self.initiator.device {
            member.send(Method::Bye, |bye| bye.with_header("Reason", reason));
        }
        Some(member)
    }

    /// The mcdata-info that tells a member who did something in the session.
    pub(super) fn info_from(&self, user: &Id) -> Info {
        let mut info = Info::default();
        info.calling_user = Some(user.to_string());
        info.calling_group = self.group.as_ref().map(Id::to_string);
        info
    }
}
