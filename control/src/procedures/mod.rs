//! SIP requests outside a dialog: each is read, put to the rules, and answered.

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
use mbcast_access::Scope;
use mbcast_signalling::{Body, Info, ResourceList, Service, Warning};
use mbcast_sip::{Event, Events, Incoming, Method, Request, Response, Transport};

pub(crate) use message::Reply;
pub(crate) use presence::alias_turn;
pub(crate) use report::record_notification;
pub(crate) use sds::{accepted, deposit, serve as serve_sds};
pub(crate) use watchers::Watchers;

use crate::clock::Time;
use crate::cluster;
use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Caller, Credentials, Origin};

/// Requests in progress, most of them waiting for the disk. Beyond it only urgent ones are taken.
const MAX_IN_PROGRESS: usize = 16_384;
/// Client IDs are URNs of 45 characters; contacts that stand in for them are not much longer.
const MAX_CLIENT_BYTES: usize = 256;
const ALLOW: &str =
    "REGISTER, PUBLISH, SUBSCRIBE, MESSAGE, INVITE, ACK, BYE, CANCEL, INFO, UPDATE, OPTIONS";

/// What a request carries, and who it says it is from.
pub(crate) struct Contents {
    pub(crate) body: Body,
    /// Empty if the request has no mcdata-info.
    pub(crate) info: Info,
    pub(crate) credentials: Credentials,
    /// The MCData service that it names.
    pub(crate) service: Option<Service>,
    /// The sender, where a partner system or another node answers for them.
    vouched: Option<Caller>,
    /// Whether another node of the cluster passed it on.
    pub(crate) passed_on: bool,
}

impl Contents {
    /// A request that a partner system makes for `user`, who has no device here.
    pub(crate) fn vouched(user: Id, service: Option<Service>, info: Info, body: Body) -> Self {
        let credentials = Credentials {
            identity: None,
            token: None,
            origin: Origin::Unknown,
            client: None,
        };
        Self {
            body,
            info,
            credentials,
            service,
            // No log-on has this number.
            vouched: Some(Caller { user, device: 0 }),
            passed_on: false,
        }
    }

    fn read(node: &Node, request: &mut Incoming) -> Result<Self, Refusal> {
        let body = body_of(request)?;
        let info: Info = body.get()?.unwrap_or_default();
        if let Some(caller) = cluster::read_hop(node, request, &info)? {
            let service = request
                .headers()
                .all("P-Asserted-Service")
                .find_map(Service::find);
            return Ok(Self {
                vouched: Some(caller.clone()),
                passed_on: true,
                ..Self::vouched(caller.user, service, info, body)
            });
        }
        crate::gate::check_transport(node, request, &body)?;
        let headers = request.headers();
        let trusted = node.config.trusts(request.source().ip());
        let origin = match request.flow().connection() {
            _ if trusted => Origin::Core,
            Some(connection) => Origin::Connection(connection),
            None if request.transport() == Transport::Udp
                && headers.list("Via").nth(1).is_none() =>
            {
                Origin::Datagram(request.source())
            }
            None => Origin::Unknown,
        };
        let asserted = headers
            .address("P-Asserted-Identity")
            .filter(|_| trusted || node.lab);
        let identity = match request.method() {
            Method::Register => headers.to_uri(),
            _ if trusted && !node.lab => asserted.map(|address| address.uri()),
            _ => asserted.map(|address| address.uri()).or(headers.from_uri()),
        };
        let names = [
            "P-Asserted-Service",
            "P-Preferred-Service",
            "Accept-Contact",
        ];
        let mut contents = Self {
            service: names
                .into_iter()
                .flat_map(|name| headers.all(name))
                .find_map(Service::find),
            credentials: Credentials {
                identity: identity.and_then(Id::parse),
                token: None,
                origin,
                client: None,
            },
            body,
            info,
            vouched: None,
            passed_on: false,
        };
        contents.take_credentials(node, request)?;
        crate::gate::check_rate(node, request, &contents)?;
        Ok(contents)
    }

    /// Reads the client ID, and a token from the mcdata-info or from `Authorization` (RFC 8898).
    fn take_credentials(&mut self, node: &Node, request: &Request) -> Result<(), Refusal> {
        self.credentials.client = self.info.client_id.clone().map(client_name).transpose()?;
        let bearer = request.headers().all("Authorization").find_map(|value| {
            value
                .split_once(' ')
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
                .map(|(_, token)| token)
        });
        if let Some(token) = self.info.access_token.take().as_deref().or(bearer) {
            let holder = node
                .verifier
                .verify(token, Scope::User)
                .map_err(|_| Warning::W101)?;
            let user = Id::parse(&holder.subject).ok_or(Warning::W101)?;
            self.credentials.token = Some((user, holder.expires.map_or(Time::NEVER, Time::from)));
        }
        Ok(())
    }

    pub(crate) fn caller(&self, node: &Node) -> Result<Caller, Refusal> {
        match self.vouched.clone() {
            Some(caller) => Ok(caller),
            None => node.read(|state| state.identify(&self.credentials)),
        }
    }

    /// The partner system and its user, if another node has passed on a request of theirs.
    fn partners_user(&self, node: &Node) -> Option<(usize, Id)> {
        let user = &self.vouched.as_ref()?.user;
        Some((
            node.read(|state| state.directory.partner_of(user))?,
            user.clone(),
        ))
    }

    /// The URIs of the resource list, if there is one.
    pub(crate) fn listed(&self) -> Result<Option<Vec<String>>, Refusal> {
        Ok(self.body.get::<ResourceList>()?.map(|list| list.uris))
    }

    /// TS 24.282 6.3.1.1: a request that does not name its service is of no known kind.
    pub(crate) fn require_service(&self, service: Service) -> Result<(), Refusal> {
        match self.service {
            Some(named) if named == service => Ok(()),
            _ => Err(Refusal::forbidden(
                "the request does not name the MCData service that it uses",
            )),
        }
    }

    pub(crate) fn is_urgent(&self, node: &Node) -> bool {
        let info = &self.info;
        let group = info.request_uri.as_deref().and_then(Id::parse);
        self.caller(node).is_ok_and(|caller| {
            info.emergency
                .or(info.imminent_peril)
                .or(info.alert)
                .is_some()
                || node.read(|state| state.urgency_of(&caller.user, group.as_ref()))
                    != Default::default()
        })
    }
}

pub(crate) fn body_of(request: &Request) -> Result<Body, Refusal> {
    Ok(Body::parse(
        request.headers().content_type().unwrap_or_default(),
        request.body(),
    )?)
}

fn client_name(name: String) -> Result<String, Refusal> {
    if name.len() > MAX_CLIENT_BYTES || name.contains(char::is_control) {
        return Err(Refusal::new(
            400,
            "the client ID is too long or holds a control character",
        ));
    }
    Ok(name)
}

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
