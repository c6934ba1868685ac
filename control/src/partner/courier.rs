//! Sees what a session consigns to a partner across the MSRP leg between the two servers.
//!
//! It is a task of its own, so a session never waits for a partner, and may end before the partner
//! has everything. Whatever it cannot hand over is left to delivery by SIP MESSAGE.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Fuse, FusedFuture, pending};
use mbcast_engine::{Chunk, EventKind, Leg};
use mbcast_signalling::{Body, MsrpSdp, Service};
use mbcast_sip::{Dialog, Method, Response};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, sleep_until};

use super::answer::{Reached, outcome_of};
use super::link::Link;
use crate::dialog::body_in;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Outcome, Serial};
use crate::session::slow_transfer;

/// How far a partner may fall behind a session, in messages and in their bytes.
const MAX_MESSAGES: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

/// A stored communication on its way to a partner. If it is dropped, it goes by SIP MESSAGE.
pub(crate) struct Consignment {
    node: Arc<Node>,
    serial: Serial,
    partner: usize,
    /// Its MSRP Message-ID.
    name: String,
    /// What has to be sent, and its length. A file has gone already, as the relay forwards it.
    chunk: Option<Chunk>,
    bytes: usize,
}

impl Consignment {
    pub(crate) fn file(node: &Arc<Node>, serial: Serial, partner: usize, name: &str) -> Self {
        Self {
            node: node.clone(),
            serial,
            partner,
            name: name.into(),
            chunk: None,
            bytes: 0,
        }
    }

    pub(crate) fn message(node: &Arc<Node>, serial: Serial, partner: usize, chunk: &Chunk) -> Self {
        let mut consignment = Self::file(node, serial, partner, &chunk.message_id);
        (consignment.chunk, consignment.bytes) = (Some(chunk.clone()), chunk.body.len());
        consignment
    }
}

impl Drop for Consignment {
    fn drop(&mut self) {
        self.node
            .update(|state, now| state.cross_held(now, self.serial, self.partner));
    }
}

pub(super) enum Order {
    Carry(Consignment),
    Connected,
    /// The partner has answered the message of this name, with 200 or not.
    Answered(String, bool),
    Closed,
    /// Nothing more will be consigned. This is the `Reason` of the BYE.
    Finish(String),
}

/// What a session hears of its courier.
pub(crate) enum News {
    Accepted(Box<(Dialog, Response)>),
    /// The partner refused, could not be reached, or fell behind.
    Lost(Refusal),
}

/// How a leg with a partner comes about.
pub(crate) enum Beginning {
    /// By our INVITE, which for a file is that of a stored offer.
    Calling {
        service: Service,
        body: Body,
        offer: Option<Serial>,
    },
    /// By the partner's, which takes one of the places that it has for sessions.
    Called(Body, OwnedSemaphorePermit),
}

/// The handle of a running courier. The limits above bound its queue.
#[derive(Clone)]
pub(crate) struct Courier(mpsc::UnboundedSender<Order>);

impl Courier {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Order>) {
        let (orders, queue) = mpsc::unbounded_channel();
        (Self(orders), queue)
    }

    pub(crate) fn start(
        node: &Arc<Node>,
        partner: usize,
        leg: Arc<Leg>,
        beginning: Beginning,
        tell: impl Fn(News) + Send + Sync + 'static,
    ) -> Self {
        let ((courier, orders), owner) = (Self::new(), node.clone());
        node.spawn(async move {
            let mut errand = Errand::new(&owner, partner, leg, orders);
            if let Err(refusal) = errand.run(beginning, &tell).await {
                tell(News::Lost(refusal));
            }
        });
        courier
    }

    pub(crate) fn carry(&self, consignment: Consignment) {
        drop(self.0.send(Order::Carry(consignment)));
    }

    /// Takes an event of the leg. Returns whether it is of no concern to anyone else.
    pub(crate) fn follow(&self, event: &EventKind) -> bool {
        let (order, taken) = match event {
            EventKind::Connected { .. } => (Order::Connected, false),
            EventKind::Closed { .. } => (Order::Closed, false),
            EventKind::Delivered { message_id, .. } => {
                (Order::Answered(message_id.clone(), true), true)
            }
            EventKind::Refused { message_id, .. } => {
                (Order::Answered(message_id.clone(), false), true)
            }
            other => return matches!(other, EventKind::Report { .. }),
        };
        drop(self.0.send(order));
        taken
    }

    /// Has the courier end once it has nothing more to carry.
    pub(crate) fn finish(&self, reason: &str) {
        drop(self.0.send(Order::Finish(reason.into())));
    }

    pub(crate) fn is_over(&self) -> bool {
        self.0.is_closed()
    }

    pub(crate) async fn over(&self) {
        self.0.closed().await;
    }
}

/// A courier's state.
pub(super) struct Errand<'a> {
    node: &'a Node,
    partner: usize,
    link: &'a Link,
    leg: Arc<Leg>,
    /// Oldest first, and before `orders`, so that what is left over crosses in order.
    unanswered: VecDeque<Consignment>,
    orders: mpsc::UnboundedReceiver<Order>,
    unsent: VecDeque<Chunk>,
    bytes: usize,
    /// That of our own INVITE.
    dialog: Option<Dialog>,
    reached: Reached,
    connected: bool,
    /// Since when the partner has owed a connection or an answer. `None` while it is being invited.
    since: Option<Instant>,
    farewell: Option<String>,
}

impl<'a> Errand<'a> {
    pub(super) fn new(
        node: &'a Node,
        partner: usize,
        leg: Arc<Leg>,
        orders: mpsc::UnboundedReceiver<Order>,
    ) -> Self {
        Self {
            node,
            partner,
            link: &node.partners.0[partner],
            leg,
            unanswered: VecDeque::new(),
            orders,
            unsent: VecDeque::new(),
            bytes: 0,
            dialog: None,
            reached: Reached::default(),
            connected: false,
            since: None,
            farewell: None,
        }
    }

    pub(super) async fn run(
        &mut self,
        beginning: Beginning,
        tell: &(dyn Fn(News) + Send + Sync),
    ) -> Result<(), Refusal> {
        let (node, link) = (self.node, self.link);
        let (inviting, offer, _place) = match beginning {
            Beginning::Calling {
                service,
                body,
                offer,
            } => (link.invite(node, service, body).boxed(), offer, None),
            Beginning::Called(body, place) => {
                self.reached = Reached::in_session(&body);
                (pending().boxed(), None, Some(place))
            }
        };
        let mut inviting = inviting.fuse();
        let mut sending: Fuse<BoxFuture<'static, ()>> = Fuse::terminated();
        while self.farewell.is_none() || !self.unanswered.is_empty() {
            if sending.is_terminated()
                && let Some(chunk) = self.unsent.pop_front()
            {
                // A leg that takes nothing more has closed, which an event tells.
                let leg = self.leg.clone();
                sending = async move { drop(leg.send(chunk).await) }.boxed().fuse();
            }
            let deadline = self.deadline();
            tokio::select! {
                biased;
                answer = &mut inviting => {
                    let accepted = self.take_answer(answer, offer).await?;
                    tell(News::Accepted(Box::new(accepted)));
                }
                () = &mut sending => {}
                order = self.orders.recv() => match order {
                    // The partner's BYE may be on its way, and gives the session the true reason.
                    Some(Order::Closed) if self.connected && self.unanswered.is_empty() => return Ok(()),
                    Some(order) => self.obey(order)?,
                    None => break,
                },
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    return Err(link.failed(node, 504, "did not take its media in time", ""));
                }
            }
        }
        if let Some((dialog, reason)) = self.dialog.take().zip(self.farewell.take()) {
            drop(dialog.send(dialog.request(Method::Bye).with_header("Reason", reason)));
        }
        Ok(())
    }

    fn deadline(&self) -> Option<Instant> {
        let bytes = match self.unanswered.front() {
            _ if !self.connected => 0,
            // What is left of a file waits in the leg's backlog, of which this is an upper bound.
            Some(next) if next.bytes == 0 => MAX_BYTES,
            next => next?.bytes,
        };
        Some(self.since? + self.link.partner.timeout + slow_transfer(bytes))
    }

    async fn take_answer(
        &mut self,
        answer: Result<(Dialog, Response), Refusal>,
        offer: Option<Serial>,
    ) -> Result<(Dialog, Response), Refusal> {
        let (node, partner) = (self.node, self.partner);
        if let Some((serial, refusal)) = offer.zip(answer.as_ref().err()) {
            Reached::nobody().excuse_others(node, serial, partner);
            // Unless the refusal is about the media, the file would fare no better over HTTP.
            if outcome_of(refusal) == Outcome::Refused && refusal.status != 488 {
                node.update(|state, now| state.crossed(now, serial, partner, Outcome::Refused));
            }
        }
        let (dialog, response) = answer?;
        let body = body_in(&response);
        self.reached = Reached::in_session(&body);
        offer.inspect(|&serial| self.reached.excuse_others(node, serial, partner));
        let sdp = body.get::<MsrpSdp>().ok().flatten();
        let path = sdp.map(|sdp| sdp.path).unwrap_or_default();
        if self.link.dial(&self.leg, &path, node.lab).await.is_none() {
            return Err(self.link.failed(node, 502, "gave no usable MSRP path", ""));
        }
        (self.dialog, self.since) = (Some(dialog.clone()), Some(Instant::now()));
        Ok((dialog, response))
    }

    fn obey(&mut self, order: Order) -> Result<(), Refusal> {
        let (node, link, now) = (self.node, self.link, Some(Instant::now()));
        match order {
            Order::Carry(mut consignment) => {
                if self.connected && self.unanswered.is_empty() {
                    self.since = now;
                }
                self.bytes += consignment.bytes;
                self.unsent.extend(consignment.chunk.take());
                self.unanswered.push_back(consignment);
                if self.unanswered.len() > MAX_MESSAGES || self.bytes > MAX_BYTES {
                    return Err(link.failed(node, 503, "fell behind a session", ""));
                }
            }
            Order::Connected => (self.connected, self.since) = (true, now),
            Order::Answered(name, taken) => {
                let place = self.unanswered.iter().position(|next| next.name == name);
                let Some(consignment) = place.and_then(|place| self.unanswered.remove(place))
                else {
                    // A file can be refused before it is whole.
                    return taken
                        .then_some(())
                        .ok_or_else(|| link.refusal(502, "refused the media"));
                };
                (self.bytes, self.since) = (self.bytes - consignment.bytes, now);
                if taken {
                    self.hand_over(consignment.serial);
                }
            }
            Order::Closed => {
                return Err(link.failed(node, 503, "cannot be reached", ": its MSRP leg closed"));
            }
            Order::Finish(reason) => self.farewell = Some(reason),
        }
        Ok(())
    }

    /// The partner's 200 means that it has stored the communication.
    fn hand_over(&self, serial: Serial) {
        self.link.count_carried();
        self.reached.excuse_others(self.node, serial, self.partner);
        self.node
            .update(|state, now| state.crossed(now, serial, self.partner, Outcome::Delivered));
    }
}
