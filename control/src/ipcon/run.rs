//! One communication's state, and the loop that serves it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use ipnet::Ipv4Net;
use mbcast_engine::{IpEvent, IpRelay};
use mbcast_signalling::Info;
use mbcast_sip::{Dialog, Incoming, Response};
use tokio::sync::mpsc;

use super::TunnelStatus;
use super::member::Member;
use super::open::Call;
use crate::id::Id;
use crate::mbms::Mapping;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{DeviceId, Urgency};

pub(super) enum Input {
    /// The INVITE that starts the communication, or that of a member who joins it.
    Call(Box<Call>),
    Answered(DeviceId, Result<(Dialog, Response), mbcast_sip::Error>),
    /// A request in a member's dialog, or the end of that dialog.
    Request(DeviceId, Option<Incoming>),
    TimeUp(DeviceId),
    Limit(IpEvent),
    Listening(DeviceId, bool),
    /// Something has changed for a device, or for all.
    Review(Option<DeviceId>),
    /// An operator releases it.
    Release,
}

/// The first INVITE, which is answered when another device has accepted.
pub(super) struct Opening {
    pub(super) request: Incoming,
    pub(super) device: DeviceId,
    /// The last refusal, which is the caller's if nobody accepts.
    pub(super) refusal: Refusal,
}

pub(super) struct Communication {
    pub(super) node: Arc<Node>,
    /// The user part of the session identity.
    pub(super) id: String,
    pub(super) initiator: Id,
    pub(super) group: Option<Id>,
    /// The only users who take part, the initiator among them.
    pub(super) chosen: Option<Vec<Id>>,
    /// What an invitation carries beside its SDP.
    pub(super) info: Info,
    pub(super) bandwidth_kbps: Option<u64>,
    /// What the request was marked as, and the priority that it is carried with.
    pub(super) marked: Urgency,
    pub(super) urgency: Urgency,
    pub(super) subnet: Ipv4Net,
    pub(super) relay: Arc<IpRelay>,
    pub(super) mapping: Option<Mapping>,
    pub(super) members: HashMap<DeviceId, Member>,
    /// Users who reached a limit, and so cannot come back into this communication.
    pub(super) released: HashSet<Id>,
    pub(super) opening: Option<Opening>,
    /// Whether the first INVITE has come.
    pub(super) started: bool,
    pub(super) steps: FuturesUnordered<BoxFuture<'static, Option<Input>>>,
}

impl Communication {
    pub(super) async fn run(mut self, mut inputs: mpsc::UnboundedReceiver<Input>) {
        let stop = self.node.stop.clone();
        let reason = loop {
            let cancelled = async {
                self.opening.as_ref()?.request.cancelled().await;
                Some(())
            };
            let input = tokio::select! {
                Some(step) = self.steps.next() => step,
                Some(input) = inputs.recv() => Some(input),
                Some(()) = cancelled => break "cancelled",
                () = stop.cancelled() => break "the server is stopping",
            };
            let reason = match input {
                Some(Input::Release) => break "released by the operator",
                Some(input) => self.handle(input),
                None => continue,
            };
            if self.started && !self.is_wanted() {
                break reason.unwrap_or("the other party left");
            }
            self.publish();
        };
        self.node.ip.remove(&self.id);
        if let Some(Opening {
            request, refusal, ..
        }) = self.opening.take()
        {
            self.node.answer(request, Err(refusal));
        }
        for device in self.members.keys().copied().collect::<Vec<_>>() {
            self.remove(device, reason);
        }
    }

    /// Gives the reason, if a member was released for one that the others should hear.
    fn handle(&mut self, input: Input) -> Option<&'static str> {
        let (device, reason) = match input {
            Input::TimeUp(device) => (device, "time limit expiry"),
            Input::Limit(event) => (self.at_limit(event)?, "data volume limit"),
            other => {
                self.handle_signalling(other);
                return None;
            }
        };
        self.released
            .extend(self.members.get(&device).map(|member| member.user.clone()));
        self.remove(device, reason);
        Some(reason)
    }

    fn handle_signalling(&mut self, input: Input) {
        match input {
            Input::Call(call) => self.take_call(*call),
            Input::Answered(device, answer) => self.handle_answer(device, answer),
            Input::Request(device, Some(request)) => self.handle_request(device, request),
            Input::Request(device, None) => self.remove(device, "the session has lapsed"),
            Input::Listening(device, on) => {
                if let Some(member) = self.members.get_mut(&device) {
                    member.listening = on;
                    member.endpoint.set_unicast(!on);
                }
            }
            Input::Review(device) if self.started => self.review(device),
            _ => {}
        }
    }

    fn at_limit(&self, event: IpEvent) -> Option<DeviceId> {
        let (endpoint, uplink) = match event {
            IpEvent::UplinkLimit { endpoint, .. } => (endpoint, true),
            IpEvent::DownlinkLimit { endpoint, .. } => (endpoint, false),
            _ => return None,
        };
        let (device, member) = self
            .members
            .iter()
            .find(|(_, member)| member.endpoint.id() == endpoint)?;
        // A member who may only receive has an uplink limit of zero, and stays.
        (!(uplink && member.silent)).then_some(*device)
    }

    /// It lasts while someone who called is in it. Unless it is an established one of a group,
    /// which members may yet join, there must also be someone to talk to.
    fn is_wanted(&self) -> bool {
        let alone_will_do = self.group.is_some() && self.opening.is_none();
        self.members.values().any(|member| member.called)
            && (alone_will_do || self.members.len() > 1)
    }

    /// Gives the relay, its bearer and its tunnels the priority that the group, or the caller, now has.
    pub(super) fn follow_urgency(&mut self) {
        let standing = self
            .node
            .read(|state| state.urgency_of(&self.initiator, self.group.as_ref()));
        self.urgency = if self.group.is_some() {
            standing
        } else {
            standing.max(self.marked)
        };
        if self.urgency == Urgency::Normal {
            (
                self.info.emergency,
                self.info.imminent_peril,
                self.info.alert,
            ) = (None, None, None);
        }
        self.relay.set_priority(self.urgency.into());
        self.mapping
            .iter()
            .for_each(|mapping| mapping.set_urgency(self.urgency));
        for claim in self
            .members
            .values()
            .filter_map(|member| member.claim.as_ref())
        {
            claim.set_urgency(&self.node, self.urgency);
        }
    }

    fn publish(&self) {
        let joined = self
            .members
            .values()
            .filter(|member| member.dialog.is_some());
        let tunnels = joined.map(|member| {
            let status = TunnelStatus {
                user: member.user.to_string(),
                address: member.address,
                endpoint: member.sdp.address,
                listening: member.listening,
                traffic: Default::default(),
            };
            (status, member.endpoint.clone())
        });
        if let Some(live) = self.node.ip.0.lock().live.get_mut(&self.id) {
            (live.status.tunnels, live.endpoints) = tunnels.unzip();
        }
    }
}
