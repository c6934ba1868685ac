//! One session's state, and the loop that serves it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use mbcast_engine::{EventKind, LegId, Relay};
use mbcast_signalling::{Info, MsrpSdp, Part, Warning};
use mbcast_sip::{Dialog, Incoming, Method, Response};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::Inbox;
use super::file;
use super::flight::Step;
use super::keys::Keys;
use super::member::Member;
use super::release::{Deadline, Release};
use super::sds::Messages;
use super::spool::Spool;
use super::trunk::Trunks;
use crate::dialog::is_users_wish;
use crate::id::Id;
use crate::mbms::Mapping;
use crate::node::Node;
use crate::partner::News;
use crate::refusal::Refusal;
use crate::rules::{Caller, Carrier, DeviceId, Marks, Urgency};

/// How often an ending session looks whether all that it carried is confirmed.
const LINGER_POLL: Duration = Duration::from_millis(20);

pub(super) enum Input {
    Media(mbcast_engine::Event),
    /// A member's final answer to our INVITE.
    Answered(LegId, Result<(Dialog, Response), mbcast_sip::Error>),
    /// A request in a member's dialog, or the end of that dialog.
    Request(LegId, Option<Incoming>),
    /// A member began or ceased to receive the session by broadcast.
    Listening(DeviceId, bool),
    Review(Option<DeviceId>),
    /// The caller has waited long enough for slow members.
    Impatient,
    /// An operator releases the session.
    Release {
        notice: bool,
    },
    Deadline(Deadline),
    /// A member was granted other indicators than it asked for, and has had its 200.
    Altered(LegId, Marks),
    Trunk(LegId, News),
    Sds(Step),
    File(file::Step),
    /// Is dropped once the inputs before it have been handled.
    Marker(mpsc::Sender<()>),
    /// The key may be changed again.
    KeyRested,
    /// Only looks whether the session is over.
    Poll,
}

/// The caller's INVITE, while the members are being invited.
pub(super) struct Opening {
    pub(super) request: Incoming,
    pub(super) leg: LegId,
    pub(super) impatient: bool,
    /// The last refusal, which is the caller's if no member accepts.
    pub(super) refusal: Option<Refusal>,
}

/// Why the session ends, as the `Reason` of each BYE.
pub(super) struct Ending {
    reason: String,
    /// Whether what was sent is first seen through to its recipients.
    gentle: bool,
}

pub(super) struct Session {
    pub(super) node: Arc<Node>,
    /// The user part of the session identity.
    pub(super) id: String,
    pub(super) carrier: Carrier,
    pub(super) initiator: Caller,
    pub(super) group: Option<Id>,
    /// The only users who take part, sorted, the initiator among them.
    pub(super) chosen: Option<Vec<Id>>,
    /// What the table of sessions lists this one under.
    pub(super) parties: Vec<Id>,
    /// What an invitation carries beside its SDP.
    pub(super) info: Info,
    pub(super) parts: Vec<Part>,
    pub(super) marks: Marks,
    pub(super) urgency: Urgency,
    pub(super) relay: Arc<Relay>,
    pub(super) mapping: Option<Mapping>,
    pub(super) keys: Option<Keys>,
    pub(super) members: HashMap<LegId, Member>,
    pub(super) legs: HashMap<DeviceId, LegId>,
    /// Users who turned the invitation down or chose to leave, and so are owed nothing.
    pub(super) declined: HashSet<Id>,
    pub(super) trunks: Trunks,
    pub(super) inbox: Inbox,
    pub(super) inputs: mpsc::UnboundedReceiver<Input>,
    /// Everything that the session waits for. None of it needs a task of its own.
    pub(super) steps: FuturesUnordered<BoxFuture<'static, Option<Input>>>,
    pub(super) opening: Option<Opening>,
    pub(super) release: Release,
    pub(super) ending: Option<Ending>,
    pub(super) media: Messages,
    /// In place of messages, the one file that the session carries.
    pub(super) spool: Option<Box<Spool>>,
    pub(super) _room: Option<OwnedSemaphorePermit>,
}

impl Session {
    pub(super) async fn run(mut self, request: Incoming, offer: MsrpSdp) {
        self.open(request, offer);
        let stop = self.node.stop.clone();
        while !self
            .ending
            .as_ref()
            .is_some_and(|ending| !ending.gentle || self.is_settled())
        {
            let opening = self.opening.as_ref();
            let cancelled = async {
                opening?.request.cancelled().await;
                Some(())
            };
            let input = tokio::select! {
                // Steps come first: one that stores a message has to start before the next is taken.
                biased;
                Some(step) = self.steps.next() => step,
                Some(input) = self.inputs.recv() => Some(input),
                Some(()) = cancelled => {
                    self.end("SIP;cause=487;text=\"cancelled\"", false);
                    None
                }
                () = stop.cancelled() => {
                    self.end("SIP;cause=503;text=\"the server is stopping\"", false);
                    None
                }
            };
            if let Some(input) = input {
                self.handle(input).await;
            }
        }
        self.close().await;
    }

    fn open(&mut self, request: Incoming, offer: MsrpSdp) {
        match self.add_caller(&request, offer) {
            Ok(leg) => {
                self.opening = Some(Opening {
                    request,
                    leg,
                    impatient: false,
                    refusal: None,
                })
            }
            Err(refusal) => {
                self.node.answer(request, Err(refusal));
                return self.end("SIP;cause=500", false);
            }
        }
        self.invite_all();
        self.invite_partners();
        self.after(self.node.config.timers.invite, Input::Impatient);
        self.follow_urgency();
        self.mapping.iter().for_each(Mapping::settle);
        self.consider_answering();
    }

    async fn handle(&mut self, input: Input) {
        match input {
            Input::Media(event) if self.trunks.follow(&event) => return,
            Input::Media(event) => match event.kind {
                EventKind::Connected { peer, .. } => self.handle_connected(event.leg, peer),
                EventKind::Closed { .. } => self.handle_disconnected(event.leg),
                kind @ EventKind::Chunk { .. } => {
                    return self.handle_file_event(event.leg, kind).await;
                }
                kind if self.spool.is_some() => self.handle_file_event(event.leg, kind).await,
                kind => return self.handle_sds_event(event.leg, kind),
            },
            Input::Answered(leg, answer) => self.handle_answer(leg, answer),
            Input::Request(leg, Some(request)) => self.handle_request(leg, request).await,
            Input::Request(leg, None) => self.leave(leg, None),
            Input::Listening(device, on) => self.set_listening(device, on),
            Input::Review(device) => self.review(device),
            Input::Impatient => self
                .opening
                .iter_mut()
                .for_each(|opening| opening.impatient = true),
            Input::Release { notice } => self.release_by_server("released by the operator", notice),
            Input::Deadline(deadline) => self.handle_deadline(deadline),
            Input::Altered(leg, marks) => self.tell_altered(leg, marks),
            Input::Trunk(leg, news) => self.handle_news(leg, news),
            Input::Sds(step) => return self.handle_sds_step(step),
            Input::File(step) => return self.handle_file_step(step),
            Input::Marker(marker) => return drop(marker),
            Input::KeyRested => self.keys.iter_mut().for_each(|keys| keys.resting = false),
            Input::Poll => return self.after(LINGER_POLL, Input::Poll),
        }
        let was_open = self.opening.is_none();
        self.consider_answering();
        self.review_keys(was_open);
        let count =
            |is: fn(&Member) -> bool| self.members.values().filter(|member| is(member)).count();
        self.node.sessions.set_counts(
            &self.id,
            count(|member| member.connected && !member.is_trunk()),
            count(|member| member.listening),
        );
    }

    async fn handle_request(&mut self, leg: LegId, request: Incoming) {
        let outcome = match request.method() {
            Method::Bye => {
                let reason = request.headers().get("Reason").map(str::to_owned);
                let chosen = is_users_wish(request.headers());
                request.respond(Response::new(200));
                let legs_of = |user: &Id| {
                    self.members
                        .values()
                        .filter(|member| member.user == *user)
                        .count()
                };
                let last = self
                    .members
                    .get(&leg)
                    .map(|member| member.user.clone())
                    .filter(|user| chosen && legs_of(user) == 1);
                self.declined.extend(last);
                self.leave(leg, reason.as_deref());
                return self.trunks.note_bye(leg);
            }
            Method::Info => self.handle_info(leg, &request),
            Method::Invite | Method::Update => self.handle_modification(leg, &request).await,
            _ => Err(Refusal::new(405, "").with_header("Allow", "INVITE, ACK, BYE, INFO, UPDATE")),
        };
        self.node.answer(request, outcome);
        self.await_request(leg);
    }

    /// TS 24.282 9.2.3.4.4 answers at the first acceptance. Waiting a little for the others lets
    /// the caller's first message go once onto the bearer, rather than to each by unicast.
    fn consider_answering(&mut self) {
        let Some(opening) = &self.opening else { return };
        let invited = || {
            self.members
                .iter()
                .filter(|(leg, _)| **leg != opening.leg)
                .map(|(_, member)| member)
        };
        let awaited = |member: &Member| {
            !member.listening
                && self
                    .mapping
                    .as_ref()
                    .is_some_and(|map| map.reaches(member.device))
        };
        let takes =
            |member: &&Member| member.dialog.is_some() && (member.connected || !member.is_trunk());
        let takers = || invited().filter(takes);
        let accepted = takers().next().is_some();
        let taken = takers().any(|member| !self.trunks.defers(member.leg.id()));
        // Short data is kept for a partner, so where users here take it, nobody waits for one.
        let at_home = self.spool.is_none() && takers().any(|member| !member.is_trunk());
        let settled = invited()
            .filter(|member| !(at_home && member.is_trunk()))
            .all(|member| member.connected && member.dialog.is_some() && !awaited(member));
        if !(settled || ((accepted || self.is_handed_on()) && opening.impatient)) {
            return;
        }
        let Some(Opening {
            request,
            leg,
            refusal,
            ..
        }) = self.opening.take()
        else {
            return;
        };
        // What nobody takes just now still waits for its recipients, unless all declined.
        let owed = match &self.spool {
            Some(spool) => self.node.read(|state| {
                let mut users = spool.offer.recipients.iter();
                users.any(|user| !self.declined.contains(user) && !state.is_foreign(user))
            }),
            None => !self.audience(&self.initiator.user, &[]).is_empty(),
        };
        if accepted || (owed && (self.group.is_some() || self.carrier != Carrier::Session)) {
            self.accept_caller(leg, request, !taken && !self.is_handed_on());
        } else {
            self.node.answer(
                request,
                Err(refusal.unwrap_or_else(|| Refusal::new(480, "nobody can be reached"))),
            );
            self.end("SIP;cause=480", false);
        }
    }

    /// A member has gone. The session ends with its initiator, or when the initiator is left alone with one user.
    pub(super) fn leave(&mut self, leg: LegId, reason: Option<&str>) {
        let Some(member) = self.remove_member(leg, reason) else {
            return;
        };
        let others = self
            .members
            .values()
            .any(|other| other.device != self.initiator.device);
        let deserted = self.group.is_none()
            && !others
            && self.opening.is_none()
            && self.carrier == Carrier::Session;
        if member.device == self.initiator.device || deserted {
            self.end(
                reason.unwrap_or("SIP;cause=200;text=\"the other party left\""),
                true,
            );
        }
    }

    pub(super) fn end(&mut self, reason: &str, gentle: bool) {
        if self
            .ending
            .as_ref()
            .is_none_or(|ending| ending.gentle && !gentle)
        {
            self.ending = Some(Ending {
                reason: reason.into(),
                gentle,
            });
            self.after(LINGER_POLL, Input::Poll);
        }
    }

    async fn close(mut self) {
        if let Some(opening) = self.opening.take() {
            self.node.answer(opening.request, Err(Warning::W110.into()));
        }
        self.node.sessions.remove(&self.id, &self.parties);
        self.node.metrics.sessions.dec();
        let reason = self.ending.take().map(|ending| ending.reason);
        for leg in self.members.keys().copied().collect::<Vec<_>>() {
            self.remove_member(leg, reason.as_deref());
        }
        self.mapping = None;
        self.hand_over().await;
        if let Some(spool) = self.spool.take() {
            spool.hand_over(&self.node).await;
        }
        self.see_off().await;
    }

    /// Whether the file goes to an MBMS user service, and not through this session.
    pub(super) fn is_handed_on(&self) -> bool {
        self.spool
            .as_ref()
            .is_some_and(|spool| spool.coverage.is_broadcast())
    }

    fn is_settled(&self) -> bool {
        self.spool.as_ref().map_or_else(
            || self.all_confirmed(),
            |spool| spool.is_settled(!self.members.is_empty()),
        )
    }

    /// Waits for `step` beside all else.
    pub(super) fn wait(&self, step: impl Future<Output = Option<Input>> + Send + 'static) {
        self.steps.push(step.boxed());
    }

    pub(super) fn after(&self, delay: Duration, input: Input) {
        self.wait(tokio::time::sleep(delay).map(|()| Some(input)));
    }
}
