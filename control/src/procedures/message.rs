//! Tells the kinds of SIP MESSAGE apart (TS 24.282 6.3.1.1), and serves the small ones.

use std::sync::Arc;

use mbcast_signalling::{Location, MbmsUsage, Message, RequestType, Service, Warning, mime};
use mbcast_sip::{Incoming, Response};

use super::presence::require_own;
use super::{Contents, emergency, report, sds};
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{DeviceId, Place, Record, Template, has_indicator};
use crate::{cluster, fd};

/// A 2xx, and a MESSAGE that the procedure sends after it.
pub(crate) struct Reply {
    response: Response,
    then: Option<(DeviceId, Service, Template)>,
}

impl Reply {
    pub(crate) fn ok() -> Self {
        Response::new(200).into()
    }

    pub(crate) fn into_response(self) -> Response {
        self.response
    }

    pub(crate) fn then(mut self, device: DeviceId, service: Service, template: Template) -> Self {
        self.then = Some((device, service, template));
        self
    }
}

impl From<Response> for Reply {
    fn from(response: Response) -> Self {
        Self {
            response,
            then: None,
        }
    }
}

pub(super) async fn serve(node: &Arc<Node>, request: Incoming, contents: Contents) {
    match classify(node, &contents).await {
        Ok(Reply { response, then }) => {
            request.respond(response);
            if let Some((device, service, template)) = then
                && let Some(target) = node.read(|state| state.registry.get(device)?.target())
            {
                node.tell(&target, service, &template);
            }
        }
        Err(refusal) if let Some(share) = refusal.share() => {
            let here = Box::pin(cluster::bring_to_owner(node, request, &contents, share));
            if let Some(request) = here.await {
                Box::pin(serve(node, request, contents)).await;
            }
        }
        Err(refusal) => {
            let refusal = Box::pin(crate::partner::resolve_alias(node, &contents, refusal)).await;
            crate::trail::refused(&contents, &refusal);
            node.answer(request, Err(refusal));
        }
    }
}

async fn classify(node: &Arc<Node>, contents: &Contents) -> Result<Reply, Refusal> {
    use RequestType::*;
    let unknown = || Refusal::forbidden("the request is of no known MCData kind");
    let Contents {
        body,
        info,
        service,
        ..
    } = contents;
    service.ok_or_else(unknown)?;
    let signalling = body.get::<Message>()?;
    match (&info.request_type, signalling) {
        (_, Some(message @ (Message::SdsNotification(_) | Message::FdNotification(_)))) => {
            report::serve(node, contents, &message).await
        }
        (Some(OneToOneSds | GroupSds), signalling) => sds::serve(node, contents, signalling).await,
        (_, Some(message @ (Message::DeferredRequest | Message::Termination(_)))) => {
            Box::pin(fd::serve(node, contents, Some(message))).await
        }
        (Some(OneToOneFd | GroupFd | DiscoveryRequest), signalling) => {
            Box::pin(fd::serve(node, contents, signalling)).await
        }
        (Some(StoreControl), _) => control_storage(node, contents).await,
        (None, Some(Message::Sds(_) | Message::Fd(_))) => {
            contents.caller(node).and(Err(Warning::W199.into()))
        }
        (_, Some(_)) => Err(unknown()),
        _ if has_indicator(info) => emergency::serve(node, contents).await,
        _ if body.part(mime::MBMS_USAGE).is_some() => report_listening(node, contents),
        _ if body.part(mime::LOCATION).is_some() => report_location(node, contents).await,
        _ => Err(unknown()),
    }
}

/// 21.3.
async fn control_storage(node: &Node, contents: &Contents) -> Result<Reply, Refusal> {
    let user = contents.caller(node)?.user;
    let lists = contents.body.get::<mbcast_signalling::StoreControl>()?;
    let _turn = node.turns.of(&user).await;
    node.change(|state, _| {
        Ok((
            state.control_storage(&user, &contents.info, lists.as_ref())?,
            Reply::ok(),
        ))
    })
    .await
}

/// 19.2.3: an unknown sender gets 403 here, not 404.
fn report_listening(node: &Node, contents: &Contents) -> Result<Reply, Refusal> {
    let caller = contents
        .caller(node)
        .map_err(|_| Refusal::forbidden("the sender is not logged on"))?;
    require_own(&caller, contents.info.request_uri.as_deref())?;
    let usage: MbmsUsage = contents.body.get()?.unwrap_or_default();
    if !usage.announcements.is_empty() {
        return Err(Refusal::forbidden("only the server announces bearers"));
    }
    node.mbms.handle_usage(caller.device, &usage);
    Ok(Reply::ok())
}

/// 17.2.4.
async fn report_location(node: &Node, contents: &Contents) -> Result<Reply, Refusal> {
    let caller = contents.caller(node)?;
    let Some(Location::Report(report)) = contents.body.get()? else {
        return Err(Refusal::forbidden("a client may only report its location"));
    };
    let place = Place {
        cell: report.cell.map(|cell| cell.to_string()),
        service_area: report.service_area,
        coordinate: report
            .coordinate
            .map(|point| (point.latitude(), point.longitude())),
    };
    node.change(|state, _| {
        let device = state.registry.get(caller.device).ok_or(Warning::W141)?;
        let moved = device.place.as_ref() != Some(&place);
        Ok((
            moved
                .then(|| Record::Place(caller.device, Some(place)).into())
                .into_iter()
                .collect(),
            Reply::ok(),
        ))
    })
    .await
}
