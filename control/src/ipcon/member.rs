//! A communication's members: who may be one, and their dialogs.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use mbcast_engine::Endpoint;
use mbcast_signalling::{Format, IpSdp, Service};
use mbcast_sip::{Dialog, Incoming, Method, Response};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::open::Call;
use super::run::{Communication, Input, Opening};
use crate::dialog::{acceptance, answer_as_focus, offer_in, session_interval};
use crate::directory::Right;
use crate::id::Id;
use crate::procedures::body_of;
use crate::refusal::Refusal;
use crate::rules::{DeviceId, State};
use crate::unicast::Claim;

pub(super) struct Member {
    pub(super) user: Id,
    pub(super) address: Ipv4Addr,
    pub(super) endpoint: Arc<Endpoint>,
    /// Our side's description, which a refresh repeats.
    pub(super) sdp: IpSdp,
    /// The next SIP hop.
    pub(super) peer: SocketAddr,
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
    pub(super) interval: Option<Duration>,
    /// Cancels what is awaited on this member's behalf.
    pub(super) gone: CancellationToken,
    pub(super) _guard: DropGuard,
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
    pub(super) fn admits(&self, state: &State, id: DeviceId) -> bool {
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

    fn accept(&mut self, device: DeviceId, request: Incoming) {
        let Some(member) = self.members.get_mut(&device) else {
            return;
        };
        member.interval = session_interval(request.headers());
        let response = answer_as_focus(
            &self.node,
            acceptance(member.interval),
            Service::Ip,
            &self.id,
        )
        .with_body(IpSdp::MIME, member.sdp.encode());
        match request.accept(response) {
            Ok(dialog) => self.joined(device, dialog),
            Err(_) => self.remove(device, "cancelled"),
        }
    }

    pub(super) fn answer_opening(&mut self) {
        if let Some(Opening {
            request, device, ..
        }) = self.opening.take()
        {
            self.accept(device, request);
        }
    }

    pub(super) fn joined(&mut self, device: DeviceId, dialog: Dialog) {
        self.members
            .entry(device)
            .and_modify(|member| member.dialog = Some(dialog));
        self.mapping.iter().for_each(|mapping| mapping.add(device));
        self.await_request(device);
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
        let offer = offer_in::<IpSdp>(&body_of(request)?)?;
        if let Some(offer) = &offer {
            self.connect(device, offer)?;
        }
        let member = self
            .members
            .get_mut(&device)
            .ok_or_else(|| Refusal::new(481, ""))?;
        member.interval = session_interval(request.headers());
        let response = acceptance(member.interval);
        if offer.is_some() || *request.method() == Method::Invite {
            Ok(response.with_body(IpSdp::MIME, member.sdp.encode()))
        } else {
            Ok(response)
        }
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
    pub(super) fn wait_for(
        &self,
        device: DeviceId,
        step: impl Future<Output = Input> + Send + 'static,
    ) {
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
            let reason = format!("SIP;cause=480;text=\"{reason}\"");
            drop(dialog.send(dialog.request(Method::Bye).with_header("Reason", reason)));
        }
        if let Some(opening) = self.opening.take_if(|opening| opening.device == device) {
            self.node.answer(opening.request, Err(opening.refusal));
        }
    }
}
