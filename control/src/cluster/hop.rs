//! Requests between nodes: how they are marked, and what is done with each kind.
//!
//! They come to the ordinary SIP port. A secret that the nodes share through the database tells
//! them from clients' requests.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use mbcast_signalling::{Body, Info, Part, mime};
use mbcast_sip::{Headers, Incoming, Method, Request, Response, Transport};
use subtle::ConstantTimeEq;

use super::{Membership, Peer, bridge, relay, replication, unavailable};
use crate::id::Id;
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::Refusal;
use crate::rules::{Caller, DEVICE_HEADER, NodeId};

/// Its name keeps it out of logs.
const SECRET: &str = "Mbcast-Authorization";
const NODE: &str = "Mbcast-Node";
/// The device that a request came from, its transport and its address.
const CALLER: &str = "Mbcast-Caller";
const TASK: &str = "Mbcast-Task";

/// What one node asks of another for itself.
#[derive(Clone, Copy)]
pub(super) enum Task {
    Deliver,
    Outcomes,
    CatchUp,
    Release,
}

impl Task {
    const ALL: [Self; 4] = [Self::Deliver, Self::Outcomes, Self::CatchUp, Self::Release];

    fn name(self) -> &'static str {
        match self {
            Self::Deliver => "deliver",
            Self::Outcomes => "outcomes",
            Self::CatchUp => "catch-up",
            Self::Release => "release",
        }
    }

    pub(super) fn request(self, node: &Node, body: impl Into<Bytes>) -> Request {
        (Request::new(Method::Message, &node.identity).with_from(&node.identity))
            .with_header(TASK, self.name())
            .with_body("application/octet-stream", body)
    }
}

pub(super) fn credentials(node: NodeId, secret: &str) -> Headers {
    let mut headers = Headers::default();
    headers.push(SECRET, secret);
    headers.push(NODE, node);
    headers
}

/// TS 24.282 9.2.2.3.1 and 9.2.3.3.3: the participating function's request to the controlling one
/// is the client's, under the function's own identity, with the calling user and no access token.
pub(super) fn pass_on(
    node: &Node,
    request: &Incoming,
    contents: &Contents,
    caller: &Caller,
) -> Request {
    let mut info = contents.info.clone();
    info.calling_user = Some(caller.user.to_string());
    let mut body: Body = contents.body.clone();
    match body.parts.iter_mut().find(|part| part.is(mime::INFO)) {
        Some(part) => *part = Part::of(&info),
        None => body.parts.push(Part::of(&info)),
    }
    let (content_type, data) = body.encode();
    let mut passed = bridge::copy_request(request, request.uri()).with_from(&node.identity);
    let headers = passed.headers_mut();
    headers.set("P-Asserted-Identity", &node.asserted);
    headers.remove("P-Asserted-Service");
    if let Some(service) = contents.service {
        headers.push("P-Asserted-Service", service.icsi());
    }
    let (device, transport) = (caller.device, request.transport().as_str());
    headers.push(
        CALLER,
        format_args!("{device} {transport} {}", request.source()),
    );
    passed.with_body(&content_type, data)
}

impl Membership {
    /// The node that a request is from. An ended one may not know that it is, and is not believed.
    fn sender(&self, headers: &Headers) -> Result<Option<NodeId>, Refusal> {
        let Some(secret) = headers.get(SECRET) else {
            return Ok(None);
        };
        let ours = self.credentials.get(SECRET).unwrap_or_default();
        if !bool::from(secret.as_bytes().ct_eq(ours.as_bytes())) {
            return Err(Refusal::forbidden(
                "the sender is not a node of this cluster",
            ));
        }
        let id = headers.get(NODE).and_then(|id| id.parse().ok());
        let known = id.filter(|id| self.peers.lock().contains_key(id));
        known
            .map(Some)
            .ok_or_else(|| unavailable("the sending node is not known here"))
    }
}

impl Peer {
    /// `None` if the request failed, or the node went meanwhile.
    pub(super) fn ask(
        &self,
        node: &Node,
        request: Request,
    ) -> impl Future<Output = Option<Response>> + use<> {
        let answer = node.endpoint.send(request, &self.flow);
        let answer = self.gone.clone().run_until_cancelled_owned(answer);
        async { answer.await?.ok() }
    }

    /// Asks what any node answers at once: whether it has read the feed as far as its start.
    pub(super) fn probe(&self, node: &Node) -> impl Future<Output = Option<Response>> + use<> {
        self.ask(node, Task::CatchUp.request(node, "0"))
    }
}

/// Serves what another node asks for itself or for a device here, and gives back any other request.
pub(crate) fn serve_peer(node: &Arc<Node>, request: Incoming) -> Option<Incoming> {
    let Some(membership) = &node.cluster else {
        return Some(request);
    };
    let headers = request.headers();
    let peer = match membership.sender(headers) {
        Ok(Some(peer)) if headers.get(CALLER).is_none() => peer,
        Ok(_) => return Some(request),
        Err(refusal) => {
            node.answer(request, Err(refusal));
            return None;
        }
    };
    let task = (Task::ALL.into_iter()).find(|task| headers.get(TASK) == Some(task.name()));
    let device = headers.get(DEVICE_HEADER).and_then(|id| id.parse().ok());
    let body = request.body();
    let outcome = match (task, device) {
        (Some(Task::Deliver), _) => relay::deliver(node, membership, peer, &request),
        (Some(Task::Outcomes), _) => membership.relays.take_outcomes(node, body),
        (Some(Task::Release), _) => release_here(node, body),
        (Some(Task::CatchUp), _) => {
            node.spawn(replication::catch_up(node.clone(), request));
            return None;
        }
        (None, Some(device)) => {
            bridge::to_device(node, membership.peer(peer), request, device);
            return None;
        }
        (None, None) => Err(Refusal::new(501, "this node's release has no such task")),
    };
    node.answer(request, outcome.map(|()| Response::new(200)));
    None
}

pub(super) fn unreadable<E>(_: E) -> Refusal {
    Refusal::new(400, "the other node's request cannot be read")
}

/// The caller that another node answers for, if the request is one that it has passed on. The
/// request then tells of where that caller is.
pub(crate) fn read_hop(
    node: &Node,
    request: &mut Incoming,
    info: &Info,
) -> Result<Option<Caller>, Refusal> {
    let Some(membership) = &node.cluster else {
        return Ok(None);
    };
    if membership.sender(request.headers())?.is_none() {
        return Ok(None);
    }
    let read = || {
        let mut words = request.headers().get(CALLER)?.split(' ');
        let (device, name) = (words.next()?.parse().ok()?, words.next()?);
        let transports = [Transport::Udp, Transport::Tcp, Transport::Tls];
        let transport = transports
            .into_iter()
            .find(|known| known.as_str() == name)?;
        let user = Id::parse(info.calling_user.as_deref()?)?;
        Some((
            Caller { user, device },
            transport,
            words.next()?.parse().ok()?,
        ))
    };
    let (caller, transport, source) = read().ok_or_else(|| unreadable(()))?;
    request.set_sender(transport, source);
    Ok(Some(caller))
}

/// Has the node that runs a session release it. Returns whether one did.
pub(crate) async fn release_elsewhere(node: &Node, session: &str, notice: bool) -> bool {
    let Some(membership) = &node.cluster else {
        return false;
    };
    let body = serde_json::json!([session, notice]).to_string();
    let ask = |peer: Peer| peer.ask(node, Task::Release.request(node, body.clone()));
    let answers = join_all(membership.peers().into_iter().map(ask)).await;
    answers.iter().flatten().any(Response::is_success)
}

fn release_here(node: &Node, body: &[u8]) -> Result<(), Refusal> {
    let (session, notice): (String, bool) = serde_json::from_slice(body).map_err(unreadable)?;
    match node.release(&session, notice) {
        true => Ok(()),
        false => Err(Refusal::new(481, "")),
    }
}
