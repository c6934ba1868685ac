//! SIP requests outside a dialog: each is read, put to the rules, and answered.

mod contents;
mod deposit;
mod emergency;
mod logon;
mod message;
mod presence;
mod report;
mod sds;
mod watchers;

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mbcast_signalling::Service;
use mbcast_sip::{Event, Events, Incoming, Method, Response};

pub(crate) use contents::{Contents, body_of};
pub(crate) use deposit::deposit;
pub(crate) use message::Reply;
pub(crate) use presence::alias_turn;
pub(crate) use report::record_notification;
pub(crate) use sds::{accepted, serve as serve_sds};
pub(crate) use watchers::Watchers;

use crate::cluster;
use crate::node::Node;
use crate::refusal::Refusal;

/// Requests in progress, most of them waiting for the disk. Beyond it only urgent ones are taken.
const MAX_IN_PROGRESS: usize = 16_384;
const ALLOW: &str =
    "REGISTER, PUBLISH, SUBSCRIBE, MESSAGE, INVITE, ACK, BYE, CANCEL, INFO, UPDATE, OPTIONS";

/// Serves requests until shutdown, then finishes those in progress.
///
/// They are started on this one task in order of arrival, so a sender's messages keep their order.
pub(crate) async fn serve(node: Arc<Node>, mut events: Events) {
    let mut in_progress = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            Some(()) = in_progress.next() => {}
            () = node.stop.cancelled() => break,
            event = events.recv() => match event {
                Some(Event::Request(request)) => {
                    let Some(mut request) = cluster::serve_peer(&node, request) else { continue };
                    let crowded = in_progress.len() >= MAX_IN_PROGRESS;
                    match Contents::read(&node, &mut request) {
                        Err(refusal) => node.answer(request, Err(refusal)),
                        Ok(contents) if crowded && !contents.is_urgent(&node) => {
                            node.answer(request, Err(Refusal::busy("the server is congested")));
                        }
                        Ok(contents) => in_progress.push(dispatch(&node, request, contents)),
                    }
                }
                Some(Event::Closed(connection)) => drop(node.publish(|state| state.handle_closed(connection))),
                Some(_) => {}
                None => break,
            },
        }
    }
    while in_progress.next().await.is_some() {}
}

async fn dispatch(node: &Arc<Node>, request: Incoming, contents: Contents) {
    if let Some((index, user)) = contents.partners_user(node) {
        return Box::pin(crate::partner::dispatch(
            node, index, &user, request, contents,
        ))
        .await;
    }
    let Some(request) = cluster::route(node, request, &contents).await else {
        return;
    };
    let event = request
        .headers()
        .get("Event")
        .and_then(|value| value.split(';').next());
    let event = event.map(|name| name.trim().to_ascii_lowercase());
    match (request.method(), event.as_deref()) {
        (Method::Message, _) => message::serve(node, request, contents).await,
        (Method::Register, _) => logon::register(node, request, contents).await,
        (Method::Publish, Some("poc-settings")) => logon::publish(node, request, contents).await,
        (Method::Publish, Some("presence")) => presence::publish(node, request, contents).await,
        (Method::Subscribe, Some("presence")) => watchers::subscribe(node, request, &contents),
        (Method::Publish | Method::Subscribe, _) => {
            node.answer(
                request,
                Err(Refusal::new(489, "").with_header("Allow-Events", "presence, poc-settings")),
            );
        }
        (Method::Invite, _) if contents.service == Some(Service::Ip) => {
            Box::pin(crate::ipcon::invite(node, request, contents)).await
        }
        (Method::Invite, _) => Box::pin(crate::session::invite(node, request, contents)).await,
        // A dispatcher's probe.
        (Method::Options, _)
            if !node
                .cluster
                .as_ref()
                .is_none_or(cluster::Membership::is_ready) =>
        {
            node.answer(request, Err(cluster::unavailable("the node is not ready")));
        }
        (Method::Options, _) => request.respond(Response::new(200).with_header("Allow", ALLOW)),
        _ => node.answer(
            request,
            Err(Refusal::new(405, "").with_header("Allow", ALLOW)),
        ),
    }
}
