//! A partner's requests. It is believed for its own users; all else is checked as for anyone.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mbcast_signalling::{Body, Info, Message, Part, RequestType, Service, Warning, mime};
use mbcast_sip::{Event, Events, Incoming, Method, Response};

use super::answer::Reached;
use super::files::prefix_url;
use crate::cluster;
use crate::id::Id;
use crate::node::Node;
use crate::procedures::{self, Contents, body_of, record_notification};
use crate::refusal::{Refusal, require};

/// One partner's requests in progress. Beyond it, its connection is not read.
const MAX_IN_PROGRESS: usize = 1024;
const ALLOW: &str = "MESSAGE, INVITE, ACK, BYE, CANCEL, INFO, UPDATE, OPTIONS";

/// Requests are started in order of arrival, so a sender's messages keep their order.
pub(super) async fn serve(node: Arc<Node>, index: usize, mut events: Events) {
    let mut in_progress = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            Some(()) = in_progress.next() => {}
            () = node.stop.cancelled() => break,
            event = events.recv(), if in_progress.len() < MAX_IN_PROGRESS => match event {
                Some(Event::Request(request)) => in_progress.push(answer(&node, index, request)),
                Some(_) => {}
                None => break,
            },
        }
    }
    while in_progress.next().await.is_some() {}
}

async fn answer(node: &Arc<Node>, index: usize, request: Incoming) {
    let outcome = match (request.method(), authenticate(node, index, &request)) {
        (_, Err(refusal)) => Err(refusal),
        (Method::Options, _) => Ok(Response::new(200).with_header("Allow", ALLOW)),
        (Method::Message | Method::Invite, _) => match read(node, index, &request) {
            Ok((user, contents)) => return dispatch(node, index, &user, request, contents).await,
            Err(refusal) => Err(refusal),
        },
        _ => Err(Refusal::new(405, "").with_header("Allow", ALLOW)),
    };
    node.answer(request, outcome);
}

/// Serves a MESSAGE or an INVITE that is known to be from the partner, for its `user`.
pub(crate) async fn dispatch(
    node: &Arc<Node>,
    index: usize,
    user: &Id,
    request: Incoming,
    contents: Contents,
) {
    let Some(request) = cluster::route(node, request, &contents).await else {
        return;
    };
    if *request.method() == Method::Invite {
        return Box::pin(crate::session::invite(node, request, contents)).await;
    }
    let outcome = classify(node, index, user, contents).await;
    // The partner sends a report again, and by then its share has settled.
    let moving = |refusal: Refusal| match refusal.share() {
        Some(_) => cluster::unavailable("the group is changing node"),
        None => refusal,
    };
    node.answer(request, outcome.map_err(moving));
}

/// TS 24.282 6.8: warning 180 unless the request is from the partner.
fn authenticate(node: &Node, index: usize, request: &Incoming) -> Result<(), Refusal> {
    let (partner, headers) = (&node.partners.0[index].partner, request.headers());
    require(request.peer_names().contains(&partner.name), Warning::W180)?;
    let asserted = headers.address("P-Asserted-Identity");
    let asserted = asserted.and_then(|address| Id::parse(address.uri()));
    require(asserted == Id::parse(&partner.identity), Warning::W180)
}

/// The same, unless it is for one of the partner's users.
fn read(node: &Node, index: usize, request: &Incoming) -> Result<(Id, Contents), Refusal> {
    let body = body_of(request)?;
    let info: Info = body.get()?.ok_or(Warning::W199)?;
    let user = info.calling_user.as_deref().and_then(Id::parse);
    let user = user
        .filter(|user| node.read(|state| state.directory.partner_of(user)) == Some(index))
        .ok_or(Warning::W180)?;
    // Clients show this element in place of the calling user.
    let named = match body.get::<Message>()? {
        Some(Message::Sds(sds)) => sds.sender,
        Some(Message::Fd(offer)) => offer.sender,
        Some(Message::SdsNotification(report)) => report.sender,
        Some(Message::FdNotification(report)) => report.sender,
        _ => None,
    };
    let agrees = named.is_none_or(|uri| Id::parse(&uri).as_ref() == Some(&user));
    require(agrees, Warning::W180)?;
    let mut services = request.headers().all("P-Asserted-Service");
    let service = services.find_map(Service::find);
    Ok((user.clone(), Contents::vouched(user, service, info, body)))
}

async fn classify(
    node: &Arc<Node>,
    index: usize,
    user: &Id,
    mut contents: Contents,
) -> Result<Response, Refusal> {
    use RequestType::{GroupFd, GroupSds, OneToOneFd, OneToOneSds};
    if contents.info.call_to_alias == Some(true) {
        let listed = contents.listed()?.unwrap_or_default();
        let alias = listed
            .first()
            .and_then(|uri| Id::parse(uri))
            .ok_or(Warning::W145)?;
        return Err(node.read(|state| state.redirect_to_holder(user, &alias)));
    }
    let Some(message) = contents.body.get::<Message>()? else {
        let (info, location) = (&contents.info, contents.body.part(mime::LOCATION));
        require(
            info.alert.is_some() && info.request_type.is_none(),
            Warning::W199,
        )?;
        let alerting = node.change(|state, now| {
            let changes = state.follow_partners_alert(now, user, info, location)?;
            Ok((changes, Response::new(200)))
        });
        return alerting.await;
    };
    let ids = message.ids();
    let reply = match (contents.info.request_type.clone(), message) {
        (_, report @ (Message::SdsNotification(_) | Message::FdNotification(_))) => {
            let sender = contents.info.request_uri.as_deref().and_then(Id::parse);
            let sender = sender.ok_or(Warning::W145)?;
            let part = contents.body.part(mime::SIGNALLING).ok_or(Warning::W199)?;
            record_notification(node, user, Some(&sender), &report, &part.data).await?;
            return Ok(Response::new(202));
        }
        (Some(OneToOneSds | GroupSds), sds) => {
            procedures::serve_sds(node, &contents, Some(sds)).await?
        }
        (Some(OneToOneFd | GroupFd), Message::Fd(offer)) => {
            let offer = Message::Fd(prefix_url(node, (index, user), &contents, offer).await?);
            let signalling = Part::new(mime::SIGNALLING, offer.try_encode()?);
            contents
                .body
                .parts
                .retain(|part| !part.is(mime::SIGNALLING));
            contents.body.parts.push(signalling);
            Box::pin(crate::fd::serve(node, &contents, Some(offer))).await?
        }
        _ => {
            return Err(Refusal::forbidden(
                "the request is of no kind that a partner may make",
            ));
        }
    };

    // Our own addition: the answer for a group names those whose reports are worth waiting for.
    let reached = node.read(|state| {
        let accepted = state
            .ledger
            .with_ids(ids?)
            .find(|found| found.sender == *user)?;
        let present = &accepted.recipients[..accepted.present];
        accepted
            .group
            .as_ref()
            .and(Reached::among(present).into_list())
    });
    Ok(reached
        .into_iter()
        .fold(reply.into_response(), |response, list| {
            let (content_type, body) = Body::default().with(&list).encode();
            response.with_body(&content_type, body)
        }))
}
