//! Deliveries to devices that are connected to another node.
//!
//! A message crosses once for all of a node's devices, and their outcomes come back in batches of
//! their own, so that a slow device delays nobody else's.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::Service;
use mbcast_sip::{Method, Request};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::{Instant, interval, sleep};

use super::Membership;
use super::hop::{Task, unreadable};
use crate::driver::outcome_of;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{DeviceId, NodeId, Outcome, Template, Ticket};

/// Devices or outcomes in one request, which keeps the list under 32 kB.
const BATCH: usize = 1024;
/// What an order takes beside its message: SIP headers and fixed fields, and each device's number.
const HEAD_BYTES: usize = 2048;
const DEVICE_BYTES: usize = 18;
/// How long outcomes are gathered before they go back.
const GATHER: Duration = Duration::from_millis(2);
/// A device's transaction ends after 32 s, so an outcome that takes longer was lost.
const OUTCOME_PATIENCE: Duration = Duration::from_secs(40);

/// The first line of a request to deliver. The template's head and tail follow it.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Order {
    content_type: String,
    head_bytes: usize,
    /// The number of the first device's outcome. The others count up from it.
    first: u64,
    devices: Vec<DeviceId>,
}

pub(super) struct Relayed {
    pub(super) peer: NodeId,
    ticket: Ticket,
    since: Instant,
}

/// The endpoint's limit on transactions bounds this queue.
pub(super) type Outbox = mpsc::UnboundedReceiver<(NodeId, u64, Outcome)>;

pub(super) struct Relays {
    /// The last number given, and the deliveries that other nodes have yet to answer for.
    /// Each user's window bounds them.
    awaited: Mutex<(u64, BTreeMap<u64, Relayed>)>,
    outcomes: mpsc::UnboundedSender<(NodeId, u64, Outcome)>,
}

impl Relays {
    pub(super) fn new() -> (Self, Outbox) {
        let (outcomes, outbox) = mpsc::unbounded_channel();
        let awaited = Mutex::default();
        (Self { awaited, outcomes }, outbox)
    }

    fn settle(&self, node: &Node, outcomes: impl IntoIterator<Item = (u64, Outcome)>) {
        let known: Vec<_> = {
            let (_, awaited) = &mut *self.awaited.lock();
            let ticket = |(number, outcome)| Some((awaited.remove(&number)?.ticket, outcome));
            outcomes.into_iter().filter_map(ticket).collect()
        };
        node.update(|state, now| {
            for (ticket, outcome) in known {
                state.handle_outcome(now, ticket, outcome);
            }
        });
    }

    pub(super) fn take_outcomes(&self, node: &Node, body: &[u8]) -> Result<(), Refusal> {
        let outcomes: Vec<_> = serde_json::from_slice(body).map_err(unreadable)?;
        self.settle(node, outcomes);
        Ok(())
    }

    /// Has the `chosen` deliveries tried again in a moment, by whatever way their devices then have.
    pub(super) fn give_up(&self, node: &Node, chosen: impl Fn(&Relayed) -> bool) {
        let numbers: Vec<_> = (self.awaited.lock().1.iter())
            .filter(|(_, relayed)| chosen(relayed))
            .map(|(number, _)| (*number, Outcome::Busy))
            .collect();
        self.settle(node, numbers);
    }
}

/// Gathers the copies of a message by the node that they go through.
pub(crate) struct Batches<'a> {
    node: &'a Arc<Node>,
    message: Option<(Service, Arc<Template>)>,
    copies: HashMap<NodeId, Vec<(DeviceId, Ticket)>>,
}

impl<'a> Batches<'a> {
    pub(crate) fn new(node: &'a Arc<Node>) -> Self {
        Self {
            node,
            message: None,
            copies: HashMap::new(),
        }
    }

    pub(crate) fn add(
        &mut self,
        (peer, device): (NodeId, DeviceId),
        service: Service,
        template: Arc<Template>,
        ticket: Ticket,
    ) {
        if !(self.message.as_ref()).is_some_and(|(_, current)| Arc::ptr_eq(current, &template)) {
            self.flush();
            self.message = Some((service, template));
        }
        self.copies.entry(peer).or_default().push((device, ticket));
    }

    pub(crate) fn flush(&mut self) {
        let (Some(membership), Some((service, template))) =
            (&self.node.cluster, self.message.take())
        else {
            return;
        };
        let room =
            (self.node.config.sip.max_message_bytes).saturating_sub(template.len() + HEAD_BYTES);
        for (peer, copies) in self.copies.drain() {
            for copies in copies.chunks((room / DEVICE_BYTES).clamp(1, BATCH)) {
                send(self.node, membership, peer, (service, &template), copies);
            }
        }
    }
}

fn send(
    node: &Arc<Node>,
    membership: &Membership,
    peer: NodeId,
    (service, template): (Service, &Template),
    copies: &[(DeviceId, Ticket)],
) {
    let numbers = {
        let ((last, awaited), since) = (&mut *membership.relays.awaited.lock(), Instant::now());
        let numbers = *last + 1..*last + 1 + copies.len() as u64;
        let relayed = copies.iter().map(|&(_, ticket)| Relayed {
            peer,
            ticket,
            since,
        });
        awaited.extend(numbers.clone().zip(relayed));
        *last += copies.len() as u64;
        numbers
    };
    let order = Order {
        content_type: template.content_type.clone(),
        head_bytes: template.head.len(),
        first: numbers.start,
        devices: copies.iter().map(|(device, _)| *device).collect(),
    };
    let line = serde_json::to_vec(&order).expect("an order holds no map");
    let body = [&line[..], b"\n", &template.head, &template.tail].concat();
    let request = Task::Deliver.request(node, body);
    let request = request.with_header("P-Asserted-Service", service.icsi());
    let owner = node.clone();
    let fail = move |outcome| {
        if let Some(membership) = &owner.cluster {
            owner.metrics.fault("relay");
            membership
                .relays
                .settle(&owner, numbers.map(|number| (number, outcome)));
        }
    };
    let Some(peer) = membership.peer(peer) else {
        return fail(Outcome::Busy);
    };
    node.endpoint.send_with(request, &peer.flow, move |answer| {
        match outcome_of(&answer) {
            Outcome::Delivered => {}
            // It is too large for any device, too.
            Outcome::Refused if matches!(answer, Err(mbcast_sip::Error::TooLarge)) => {
                fail(Outcome::Refused)
            }
            _ => fail(Outcome::Busy),
        }
    });
}

/// Carries out another node's order.
pub(super) fn deliver(
    node: &Node,
    membership: &Membership,
    peer: NodeId,
    request: &Request,
) -> Result<(), Refusal> {
    let body = request.body();
    let end = memchr::memchr(b'\n', body).ok_or_else(|| unreadable(()))?;
    let order: Order = serde_json::from_slice(&body[..end]).map_err(unreadable)?;
    let service = request
        .headers()
        .all("P-Asserted-Service")
        .find_map(Service::find);
    let mut tail = body.slice(end + 1..);
    let service = service
        .filter(|_| order.head_bytes <= tail.len())
        .ok_or_else(|| unreadable(()))?;
    let template = Template {
        content_type: order.content_type,
        head: tail.split_to(order.head_bytes),
        tail,
    };
    let targets: Vec<_> = node.read(|state| {
        let here = |&id| {
            state
                .registry
                .get(id)?
                .target()
                .filter(|target| target.via.is_none())
        };
        order.devices.iter().map(here).collect()
    });
    for (offset, target) in (0..).zip(targets) {
        let (outcomes, number) = (
            membership.relays.outcomes.clone(),
            order.first.wrapping_add(offset),
        );
        let report = move |outcome| _ = outcomes.send((peer, number, outcome));
        match target {
            Some(target) => {
                let request = node.request(Method::Message, &target, service, &template);
                node.endpoint
                    .send_with(request, &target.flow, move |answer| {
                        report(outcome_of(&answer))
                    });
            }
            // The owner may have read of a log-on before this node has applied it. If the device
            // has left instead, the owner hears so and stops trying.
            None => report(Outcome::Busy),
        }
    }
    Ok(())
}

/// Tells other nodes how their deliveries fared, and stops waiting for what they never told.
pub(super) async fn return_outcomes(node: Arc<Node>, mut outbox: Outbox) {
    let Some(membership) = &node.cluster else {
        return;
    };
    let (mut sweeps, mut gathered) = (interval(OUTCOME_PATIENCE / 4), Vec::new());
    loop {
        tokio::select! {
            1.. = outbox.recv_many(&mut gathered, BATCH) => {}
            _ = sweeps.tick() => {
                membership.relays.give_up(&node, |relayed| relayed.since.elapsed() > OUTCOME_PATIENCE);
                continue;
            }
        }
        if gathered.len() < BATCH {
            sleep(GATHER).await;
            let room = BATCH - gathered.len();
            gathered.extend(std::iter::from_fn(|| outbox.try_recv().ok()).take(room));
        }
        let mut by_peer: HashMap<_, Vec<_>> = HashMap::new();
        for (peer, number, outcome) in gathered.drain(..) {
            by_peer.entry(peer).or_default().push((number, outcome));
        }
        for (peer, outcomes) in by_peer {
            if let Some(peer) = membership.peer(peer) {
                let body = serde_json::to_vec(&outcomes).expect("outcomes hold no map");
                drop(
                    node.endpoint
                        .send(Task::Outcomes.request(&node, body), &peer.flow),
                );
            }
        }
    }
}
