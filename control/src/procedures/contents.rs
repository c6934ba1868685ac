//! What a request carries, and who it is from.

use mbcast_access::Scope;
use mbcast_signalling::{Body, Info, Part, ResourceList, Service, Warning, mime};
use mbcast_sip::{Incoming, Method, Request, Transport};

use crate::clock::Time;
use crate::cluster;
use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Caller, Credentials, Origin, has_indicator};

/// Client IDs are URNs of 45 characters; contacts that stand in for them are not much longer.
const MAX_CLIENT_BYTES: usize = 256;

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

    pub(super) fn read(node: &Node, request: &mut Incoming) -> Result<Self, Refusal> {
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
    pub(super) fn take_credentials(
        &mut self,
        node: &Node,
        request: &Request,
    ) -> Result<(), Refusal> {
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
    pub(super) fn partners_user(&self, node: &Node) -> Option<(usize, Id)> {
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

    /// The parts that reach the recipients unchanged. Keys for protected payloads are among them (6.6).
    pub(crate) fn relayed_parts(&self) -> Vec<Part> {
        let location = (self.info.alert == Some(true)).then_some(mime::LOCATION);
        let kinds = [mime::SIGNALLING, mime::PAYLOAD, mime::MIKEY]
            .into_iter()
            .chain(location);
        kinds
            .filter_map(|kind| Some(Part::new(kind, self.body.part(kind)?.data.clone())))
            .collect()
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
            has_indicator(info)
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

pub(super) fn client_name(name: String) -> Result<String, Refusal> {
    if name.len() > MAX_CLIENT_BYTES || name.contains(char::is_control) {
        return Err(Refusal::new(
            400,
            "the client ID is too long or holds a control character",
        ));
    }
    Ok(name)
}
