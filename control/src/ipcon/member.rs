//! A communication's members: their invitations, their tunnels and their dialogs.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use ipnet::IpNet;
use mbcast_engine::{Endpoint, EndpointConfig};
use mbcast_signalling::{Body, Format, IpSdp, Part, Service, Warning};
use mbcast_sip::{Dialog, Headers, Incoming, Method, Response};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::open::{Call, check_address};
use super::run::{Communication, Input, Opening};
use crate::directory::{Right, listed};
use crate::id::Id;
use crate::procedures::body_of;
use crate::refusal::Refusal;
use crate::rules::{DeviceId, State, Template};
use crate::session::{
    MIN_SESSION_SECONDS, RINGING, SESSION_SECONDS, keep_refreshing, leaves_refreshing, prioritise,
    session_seconds,
};
use crate::unicast::{Claim, Traffic};

pub(super) struct Member {
    pub(super) user: Id,
    pub(super) address: Ipv4Addr,
    pub(super) endpoint: Arc<Endpoint>,
    /// Our side's description, which a refresh repeats.
    pub(super) sdp: IpSdp,
    /// The next SIP hop.
    peer: SocketAddr,
    /// `None` until the INVITE is answered.
    pub(super) dialog: Option<Dialog>,
    /// Whether the member called, rather than was invited.
    pub(super) called: bool,
    /// Whether the member may only receive.
    pub(super) silent: bool,
    pub(super) listening: bool,
    /// The tunnel's unicast resources, once its far end is known.
    pub(super) claim: Option<Claim>,
    /// How long the dialog lasts without a refresh (RFC 4028).
    interval: Option<Duration>,
    /// Cancels what is awaited on this member's behalf.
    gone: CancellationToken,
    _guard: DropGuard,
}

impl Member {
    fn refresh(&mut self, headers: &Headers) {
        self.interval = session_seconds(headers)
            .map(|seconds| Duration::from_secs(seconds.max(MIN_SESSION_SECONDS).into()));
    }

    fn acceptance(&self) -> Response {
        match self.interval {
            Some(interval) => Response::new(200)
                .with_header("Require", "timer")
                .with_header(
                    "Session-Expires",
                    format_args!("{};refresher=uac", interval.as_secs()),
                ),
            None => Response::new(200),
        }
    }
}

fn contact_parameters() -> String {
    format!("{};isfocus", Service::Ip.contact_parameters())
}

impl Communication {
    pub(super) fn take_call(
        &mut self,
        Call {
            request,
            caller,
            offer,
        }: Call,
    ) {
        let (device, first) = (caller.device, !std::mem::replace(&mut self.started, true));
        self.remove(device, "replaced by a new call");
        let added = self
            .add(device, caller.user, request.source(), true)
            .and_then(|()| self.connect(device, &offer));
        if let Err(refusal) = added {
            self.remove(device, "refused");
            return self.node.answer(request, Err(refusal));
        }
        self.follow_urgency();
        if !first {
            self.accept(device, request);
            return self.answer_opening();
        }
        self.opening = Some(Opening {
            request,
            device,
            refusal: Refusal::new(480, "nobody can be reached"),
        });
        let devices: Vec<_> = self.node.read(|state| {
            let users: Vec<_> = match (&self.chosen, &self.group) {
                (Some(chosen), _) => chosen.iter().collect(),
                (None, group) => group
                    .iter()
                    .flat_map(|group| state.registry.affiliated(group))
                    .collect(),
            };
            users
                .into_iter()
                .flat_map(|user| state.registry.serving(user, self.group.as_ref()))
                .map(|device| device.id)
                .collect()
        });
        devices.into_iter().for_each(|device| self.invite(device));
    }

    /// Whether a device may be in the communication. Packets have no type for a group's rules to
    /// go by, so a member whom those rules restrict at all is left out.
    fn admits(&self, state: &State, id: DeviceId) -> bool {
        state.registry.get(id).is_some_and(|device| {
            let user = &device.binding.user;
            let in_group = |id: &Id| {
                let usable = state
                    .directory
                    .groups
                    .get(id)
                    .is_some_and(|group| !group.disabled);
                usable
                    && device.is_in(id)
                    && (*user == self.initiator || state.receives_everything(user, id))
            };
            state.directory.may(user, Right::IpConnectivity)
                && self.group.as_ref().is_none_or(in_group)
                && self
                    .chosen
                    .as_ref()
                    .is_none_or(|chosen| chosen.contains(user))
        })
    }

    fn add(
        &mut self,
        device: DeviceId,
        user: Id,
        peer: SocketAddr,
        called: bool,
    ) -> Result<(), Refusal> {
        let (node, config) = (&self.node, &self.node.config.ip);
        let (networks, limits) = config.terms(&user);
        let time = limits.time_left(node.clock.now());
        if time == Some(Duration::ZERO)
            || self.released.contains(&user)
            || !node.read(|state| self.admits(state, device))
        {
            return Err(Refusal::forbidden(
                "the user may not take part in this communication",
            ));
        }
        let silent = node.read(|state| {
            self.group
                .as_ref()
                .and_then(|id| state.directory.groups.get(id))
                .is_some_and(|group| listed(&group.receive_only, &user))
        });
        // Of the callee's devices only the first to accept stays, so all are offered one address.
        let rivals = |member: &&Member| self.group.is_none() && !member.called;
        let taken: HashSet<_> = self
            .members
            .values()
            .filter(|member| !rivals(member))
            .map(|member| member.address)
            .collect();
        let address = self.subnet.hosts().find(|address| !taken.contains(address));
        let address =
            address.ok_or_else(|| Refusal::busy("the communication has no address left"))?;

        let listen = config.listen.unwrap_or(node.config.listen.ip());
        let mut endpoint = EndpointConfig::new((listen, 0).into())
            .uplink_limit(if silent {
                0
            } else {
                limits.uplink_bytes.unwrap_or(u64::MAX)
            })
            .downlink_limit(limits.downlink_bytes.unwrap_or(u64::MAX));
        // Between two users there is nothing to route, so any hosts may be behind either.
        if self.group.is_some() {
            let own = IpNet::from(IpAddr::from(address));
            endpoint = networks
                .iter()
                .copied()
                .chain([own])
                .fold(endpoint, EndpointConfig::address);
        }
        let unavailable = |error: &dyn std::fmt::Display| {
            tracing::warn!(%error, "cannot open a tunnel");
            Refusal::busy("the media plane is not available")
        };
        let endpoint = self
            .relay
            .endpoint(endpoint)
            .map_err(|error| unavailable(&error))?;
        let host = config
            .public_address
            .map_or_else(|| address_towards(listen, peer), Ok)
            .map_err(|error| unavailable(&error))?;
        let mut sdp = IpSdp::new((host, endpoint.local_addr().port()).into());
        (sdp.assigned, sdp.bandwidth_kbps) = (
            Some(format!("{address}/{}", self.subnet.prefix_len())),
            self.bandwidth_kbps,
        );

        let (endpoint, gone) = (Arc::new(endpoint), CancellationToken::new());
        let _guard = gone.clone().drop_guard();
        let member = Member {
            user,
            address,
            endpoint,
            sdp,
            peer,
            dialog: None,
            called,
            silent,
            listening: false,
            claim: None,
            interval: None,
            gone,
            _guard,
        };
        self.members.insert(device, member);
        if let Some(time) = time {
            self.wait_for(
                device,
                tokio::time::sleep(time).map(move |()| Input::TimeUp(device)),
            );
        }
        Ok(())
    }

    /// Lets packets pass between the relay and the end that `sdp` describes.
    fn connect(&mut self, device: DeviceId, sdp: &IpSdp) -> Result<(), Refusal> {
        let member = self
            .members
            .get_mut(&device)
            .ok_or_else(|| Refusal::new(481, ""))?;
        check_address(&self.node, member.peer.ip(), sdp)?;
        let source = SocketAddr::new(
            sdp.address.ip(),
            sdp.source_port.unwrap_or(sdp.address.port()),
        );
        member
            .endpoint
            .set_peer(sdp.address, source)
            .map_err(|error| Refusal::new(488, error.to_string()))?;
        // A device that sends from one port and receives on another is known by its address alone.
        let far_end = if source == sdp.address {
            source
        } else {
            SocketAddr::new(source.ip(), 0)
        };
        if member
            .claim
            .as_ref()
            .is_none_or(|claim| claim.device != far_end)
        {
            let traffic = Traffic::Ip {
                kbps: self.bandwidth_kbps,
            };
            member.claim = Claim::new(
                &self.node,
                traffic,
                far_end,
                member.sdp.address,
                self.urgency,
            );
        }
        Ok(())
    }

    fn accept(&mut self, device: DeviceId, request: Incoming) {
        let Some(member) = self.members.get_mut(&device) else {
            return;
        };
        member.refresh(request.headers());
        let response = (member
            .acceptance()
            .with_contact_user(&self.id)
            .with_contact_params(&contact_parameters()))
        .with_header("P-Asserted-Identity", &self.node.asserted)
        .with_body(IpSdp::MIME, member.sdp.encode());
        match request.accept(response) {
            Ok(dialog) => self.joined(device, dialog),
            Err(_) => self.remove(device, "cancelled"),
        }
    }

    fn answer_opening(&mut self) {
        if let Some(Opening {
            request, device, ..
        }) = self.opening.take()
        {
            self.accept(device, request);
        }
    }

    fn joined(&mut self, device: DeviceId, dialog: Dialog) {
        self.members
            .entry(device)
            .and_modify(|member| member.dialog = Some(dialog));
        self.mapping.iter().for_each(|mapping| mapping.add(device));
        self.await_request(device);
    }

    /// TS 24.282 20.4.1.
    fn invite(&mut self, device: DeviceId) {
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
        let request = (self
            .node
            .request(Method::Invite, &target, Service::Ip, &template))
        .with_contact_user(&self.id)
        .with_contact_params(&contact_parameters())
        .with_header("Supported", "timer")
        .with_header("Session-Expires", SESSION_SECONDS)
        .with_header(
            "Referred-By",
            format_args!("<{}>", inviter.as_ref().unwrap_or(&self.initiator)),
        );
        let request = prioritise(&self.node, request, self.urgency, false);
        let answer =
            tokio::time::timeout(RINGING, self.node.endpoint.invite(request, &target.flow));
        self.wait_for(
            device,
            answer.map(move |answer| {
                Input::Answered(device, answer.unwrap_or(Err(mbcast_sip::Error::Timeout)))
            }),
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
                let body = Body::parse(
                    response.headers().content_type().unwrap_or_default(),
                    response.body(),
                );
                let sdp = body.and_then(|body| body.get::<IpSdp>()).ok().flatten();
                self.connect(
                    device,
                    &sdp.ok_or_else(|| Refusal::new(488, "the callee's answer has no usable SDP"))?,
                )?;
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
        member.refresh(answer);
        if let Some(interval) = member.interval.take_if(|_| leaves_refreshing(answer)) {
            let refreshing = keep_refreshing(dialog.clone(), interval.as_secs() as u32);
            self.wait_for(
                device,
                refreshing.map(move |()| Input::Request(device, None)),
            );
        }
    }

    /// A re-INVITE or UPDATE refreshes the session, and may move the member's end.
    pub(super) fn handle_request(&mut self, device: DeviceId, request: Incoming) {
        let outcome = match request.method() {
            Method::Bye => {
                request.respond(Response::new(200));
                return self.remove(device, "left");
            }
            Method::Invite | Method::Update => self.modify(device, &request),
            _ => Err(Refusal::new(405, "").with_header("Allow", "INVITE, ACK, BYE, UPDATE")),
        };
        self.node.answer(request, outcome);
        self.await_request(device);
    }

    fn modify(&mut self, device: DeviceId, request: &Incoming) -> Result<Response, Refusal> {
        let offer = body_of(request)?
            .get::<IpSdp>()
            .map_err(|error| Refusal::new(488, error.to_string()))?;
        offer
            .iter()
            .try_for_each(|offer| self.connect(device, offer))?;
        let member = self
            .members
            .get_mut(&device)
            .ok_or_else(|| Refusal::new(481, ""))?;
        member.refresh(request.headers());
        Ok(
            match offer.is_some() || *request.method() == Method::Invite {
                true => member
                    .acceptance()
                    .with_body(IpSdp::MIME, member.sdp.encode()),
                false => member.acceptance(),
            },
        )
    }

    fn await_request(&self, device: DeviceId) {
        if let Some(Member {
            dialog: Some(dialog),
            interval,
            ..
        }) = self.members.get(&device)
        {
            let (dialog, interval) = (dialog.clone(), interval.unwrap_or(Duration::MAX));
            self.wait_for(device, async move {
                Input::Request(
                    device,
                    tokio::time::timeout(interval, dialog.recv())
                        .await
                        .ok()
                        .flatten(),
                )
            });
        }
    }

    /// Waits for `step` as long as the member stays.
    fn wait_for(&self, device: DeviceId, step: impl Future<Output = Input> + Send + 'static) {
        if let Some(member) = self.members.get(&device) {
            self.steps
                .push(member.gone.clone().run_until_cancelled_owned(step).boxed());
        }
    }

    /// Follows a log-on, a log-off, or a change in affiliation, in the directory or in the group's state.
    pub(super) fn review(&mut self, device: Option<DeviceId>) {
        if device.is_none() {
            self.follow_urgency();
        }
        for device in device.map_or_else(
            || self.members.keys().copied().collect(),
            |device| vec![device],
        ) {
            if !self.node.read(|state| self.admits(state, device)) {
                self.remove(device, "no longer entitled");
            } else if self.group.is_some() {
                self.invite(device);
            }
        }
    }

    /// Ends a member's dialog, or cancels its invitation, and closes its tunnel.
    pub(super) fn remove(&mut self, device: DeviceId, reason: &str) {
        let Some(member) = self.members.remove(&device) else {
            return;
        };
        self.mapping
            .iter()
            .for_each(|mapping| mapping.remove(device));
        if let Some(dialog) = member.dialog.filter(|dialog| !dialog.is_ended()) {
            drop(
                dialog.send(
                    dialog
                        .request(Method::Bye)
                        .with_header("Reason", format_args!("SIP;cause=480;text=\"{reason}\"")),
                ),
            );
        }
        if let Some(opening) = self.opening.take_if(|opening| opening.device == device) {
            self.node.answer(opening.request, Err(opening.refusal));
        }
    }
}

/// What the caller is told of a callee's refusal.
fn refusal_of(error: &mbcast_sip::Error) -> Refusal {
    let mbcast_sip::Error::Rejected(response) = error else {
        return Refusal::new(480, "nobody can be reached");
    };
    let warning = response
        .headers()
        .get("Warning")
        .and_then(Warning::code_in)
        .and_then(Warning::new);
    warning
        .filter(|warning| warning.status() >= 400)
        .map_or_else(
            || Refusal::new(480, "the callee does not take IP connectivity"),
            Refusal::from,
        )
}

/// The address at which `peer` reaches a socket bound to `listen`. Nothing is sent.
fn address_towards(listen: IpAddr, peer: SocketAddr) -> std::io::Result<IpAddr> {
    if !listen.is_unspecified() {
        return Ok(listen);
    }
    let socket = UdpSocket::bind((listen, 0))?;
    socket.connect(peer)?;
    Ok(socket.local_addr()?.ip().to_canonical())
}
