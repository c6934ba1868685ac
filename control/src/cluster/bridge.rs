//! The participating function as a back-to-back user agent, between a device here and the
//! controlling function on another node (TS 24.282 9.2.3.3). Media does not pass through it.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mbcast_sip::{
    Address, Dialog, Error, Flow, Headers, Incoming, Limits, Method, Request, Response,
};
use tokio_util::sync::CancellationToken;

use super::Peer;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::DeviceId;

/// Headers that belong to one leg.
const OWN: [&str; 14] = [
    "Authorization",
    "Call-ID",
    "Contact",
    "Content-Length",
    "Content-Type",
    "CSeq",
    "From",
    "Max-Forwards",
    "Path",
    "Proxy-Authorization",
    "Record-Route",
    "Route",
    "To",
    "Via",
];

/// Those that go from one leg to the other. What nodes tell one another is never among them.
fn carried(headers: &Headers) -> impl Iterator<Item = (&str, &str)> {
    headers.iter().filter(|(name, _)| {
        let of_nodes = (name.get(..7)).is_some_and(|start| start.eq_ignore_ascii_case("Mbcast-"));
        !of_nodes && !OWN.iter().any(|own| own.eq_ignore_ascii_case(name))
    })
}

/// The user part of the `Contact`, which is the session identity, and its feature tags.
fn contact_of(headers: &Headers) -> (&str, &str) {
    let contact = headers.get("Contact").unwrap_or_default();
    let uri = Address::parse(contact).map(|address| address.uri());
    let user = uri.and_then(|uri| uri.split_once(':')?.1.split_once('@'));
    let params = contact.split_once('>');
    (user.unwrap_or_default().0, params.unwrap_or_default().1)
}

pub(super) fn copy_request(request: &Request, uri: &str) -> Request {
    let (headers, (user, params)) = (request.headers(), contact_of(request.headers()));
    let copy = Request::new(request.method().clone(), uri)
        .with_contact_user(user)
        .with_contact_params(params);
    let copy = carried(headers).fold(copy, |copy, (name, value)| copy.with_header(name, value));
    match headers.content_type() {
        Some(content_type) => copy.with_body(content_type, request.body().clone()),
        None => copy,
    }
}

/// One that the other node might not read gets 502 in its place, as it would cost their connection.
fn copy_response(response: &Response, limits: &Limits) -> Response {
    let fields = response
        .headers()
        .iter()
        .map(|(name, value)| name.len() + value.len() + 4);
    let (count, bytes) = fields.fold((0, 0), |(count, bytes), field| (count + 1, bytes + field));
    let bytes = bytes + response.reason().len() + response.body().len();
    if count > limits.max_headers / 2 || bytes > limits.max_message_bytes / 2 {
        return Response::new(502);
    }
    let (headers, (user, params)) = (response.headers(), contact_of(response.headers()));
    let copy = (Response::new(response.status()).with_reason(response.reason()))
        .with_contact_user(user)
        .with_contact_params(params);
    let copy = carried(headers).fold(copy, |copy, (name, value)| copy.with_header(name, value));
    match headers.content_type() {
        Some(content_type) => copy.with_body(content_type, response.body().clone()),
        None => copy,
    }
}

/// The final response on the other leg, and its dialog if it made one.
pub(super) type Answer = (Response, Option<Dialog>);

/// Sends `onward` at once. An INVITE is cancelled when the result is dropped.
pub(super) fn send(
    node: &Node,
    onward: Request,
    flow: &Flow,
) -> impl Future<Output = Result<Answer, Error>> + use<> {
    let sent = match onward.method() {
        Method::Invite => Ok(node.endpoint.invite(onward, flow)),
        _ => Err(node.endpoint.send(onward, flow)),
    };
    async {
        match sent {
            Err(pending) => Ok((pending.await?, None)),
            Ok(inviting) => match inviting.await {
                Ok((dialog, response)) => Ok((response, Some(dialog))),
                Err(Error::Rejected(response)) => Ok((*response, None)),
                Err(error) => Err(error),
            },
        }
    }
}

/// Answers `request` as the other leg was answered, and joins their dialogs until either ends or
/// the other node is `gone`.
pub(super) fn answer(
    node: &Node,
    request: Incoming,
    (response, far): Answer,
    gone: CancellationToken,
) {
    let response = copy_response(&response, &node.config.sip);
    match far {
        None => request.respond(response),
        Some(far) => {
            if let Ok(near) = request.accept(response) {
                let config = node.config.clone();
                node.spawn(async move {
                    _ = gone
                        .run_until_cancelled(join([near, far], &config.sip))
                        .await
                });
            }
        }
    }
}

/// Dropping a dialog that is left sends its BYE.
async fn join(dialogs: [Dialog; 2], limits: &Limits) {
    let mut answering = FuturesUnordered::new();
    loop {
        let (request, to) = tokio::select! {
            request = dialogs[0].recv() => (request, &dialogs[1]),
            request = dialogs[1].recv() => (request, &dialogs[0]),
            Some(()) = answering.next() => continue,
        };
        let Some(request) = request else { break };
        let answer = to.send(copy_request(&request, &to.remote_target()));
        answering.push(async move {
            request.respond(match answer.await {
                Ok(response) => copy_response(&response, limits),
                Err(error) => Response::new(error.status()),
            });
        });
    }
    drop(dialogs);
    while answering.next().await.is_some() {}
}

/// Passes another node's MESSAGE or INVITE to a device whose connection is here.
pub(super) fn to_device(
    node: &Arc<Node>,
    peer: Option<Peer>,
    mut request: Incoming,
    device: DeviceId,
) {
    let target = node.read(|state| state.registry.get(device)?.target());
    let Some((target, peer)) = target.filter(|target| target.via.is_none()).zip(peer) else {
        return node.answer(
            request,
            Err(Refusal::new(480, "the device is not connected here")),
        );
    };
    // The dialog then keeps what the device sends within the other node's limits.
    request.set_sender(request.transport(), request.source());
    let onward = copy_request(&request, &target.identity).with_from(&node.identity);
    let (sent, owner) = (send(node, onward, &target.flow), node.clone());
    node.spawn(async move {
        let outcome = tokio::select! {
            outcome = sent => outcome,
            () = request.cancelled() => return,
            () = peer.gone.cancelled() => return,
        };
        match outcome {
            Ok(outcome) => answer(&owner, request, outcome, peer.gone),
            Err(error) => request.respond(Response::new(error.status())),
        }
    });
}
