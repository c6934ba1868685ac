//! A partner's requests. It is believed for its own users; all else is checked as for anyone.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mbcast_content_store::{Description, Error};
use mbcast_signalling::{
    Body, FdSignalling, Info, Message, Part, Payload, RequestType, ResourceList, Service, Warning,
    mime,
};
use mbcast_sip::{Event, Events, Incoming, Method, Response};

use super::DESCRIPTION;
use super::link::Link;
use crate::id::Id;
use crate::node::Node;
use crate::procedures::{self, Contents, body_of, record_notification};
use crate::refusal::{Refusal, require};

/// One partner's requests in progress. Beyond it, its connection is not read.
const MAX_IN_PROGRESS: usize = 1024;
/// The most recipients that an answer lists, which keeps it well within a SIP message.
const MAX_LISTED: usize = 500;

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
    let outcome = match read(node, index, &request) {
        Ok((user, contents)) => classify(node, &node.partners.0[index], &user, contents).await,
        Err(refusal) => Err(refusal),
    };
    node.answer(request, outcome);
}

/// TS 24.282 6.8: warning 180 unless the request is from the partner, for one of its users.
fn read(node: &Node, index: usize, request: &Incoming) -> Result<(Id, Contents), Refusal> {
    let (partner, headers) = (&node.partners.0[index].partner, request.headers());
    require(request.peer_names().contains(&partner.name), Warning::W180)?;
    if *request.method() != Method::Message {
        return Err(Refusal::new(405, "").with_header("Allow", "MESSAGE"));
    }
    let asserted = headers.address("P-Asserted-Identity");
    let asserted = asserted.and_then(|address| Id::parse(address.uri()));
    require(asserted == Id::parse(&partner.identity), Warning::W180)?;

    let body = body_of(request)?;
    let info: Info = body.get()?.ok_or(Warning::W199)?;
    let user = info.calling_user.as_deref().and_then(Id::parse);
    let user = user
        .filter(|user| node.read(|state| state.directory.partner_of(user)) == Some(index))
        .ok_or(Warning::W180)?;
    let service = headers.all("P-Asserted-Service").find_map(Service::find);
    Ok((user.clone(), Contents::vouched(user, service, info, body)))
}

async fn classify(
    node: &Arc<Node>,
    link: &Link,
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
    let message = contents.body.get::<Message>()?.ok_or(Warning::W199)?;
    // Clients show this element in place of the calling user.
    let named = match &message {
        Message::Sds(sds) => sds.sender.as_deref(),
        Message::Fd(offer) => offer.sender.as_deref(),
        Message::SdsNotification(report) => report.sender.as_deref(),
        Message::FdNotification(report) => report.sender.as_deref(),
        _ => None,
    };
    require(
        named.is_none_or(|uri| Id::parse(uri).as_ref() == Some(user)),
        Warning::W180,
    )?;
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
            let offer = Message::Fd(prefix_url(link, user, &contents, offer).await?);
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
        (accepted.group.is_some() && present.len() <= MAX_LISTED)
            .then(|| ResourceList::new(present.iter().map(Id::to_string)))
    });
    Ok(reached
        .into_iter()
        .fold(reply.into_response(), |response, list| {
            let (content_type, body) = Body::default().with(&list).encode();
            response.with_body(&content_type, body)
        }))
}

/// TS 23.282 7.5.2.4.3 step 6: recipients are offered the file under this system's content server.
async fn prefix_url(
    link: &Link,
    user: &Id,
    contents: &Contents,
    mut offer: FdSignalling,
) -> Result<FdSignalling, Refusal> {
    let files = link.files.as_ref().ok_or(Warning::W180)?;
    require(offer.payloads.len() == 1, Warning::W210)?;
    let url = offer.file_url().ok_or(Warning::W211)?;
    let part = contents.body.part(DESCRIPTION).ok_or(Warning::W199)?;
    let description: Description = serde_json::from_slice(&part.data).map_err(|_| Warning::W199)?;
    let until = description.available_until;
    let group = contents.info.request_uri.as_deref().and_then(Id::parse);
    let copy = match files
        .receive(url, description, user, group.as_deref())
        .await
    {
        Err(Error::TooLarge { .. }) if group.is_some() => Err(Warning::W208.into()),
        Err(Error::TooLarge { .. }) => Err(Warning::W220.into()),
        Err(Error::WrongHash) => Err(Warning::W212.into()),
        received => received.map_err(Refusal::from),
    }?;
    offer.payloads = vec![Payload::file_url(&copy.url)?];
    let asked = &mut offer.metadata.get_or_insert_default().available_until;
    *asked = Some(asked.map_or(until, |asked| asked.min(until)));
    Ok(offer)
}
