//! A SIP endpoint that sends exactly the requests that a test spells out.

use mbcast_signalling::{
    Body, DataPayload, DispositionRequest, Entry, FOREVER, Ids, Info, Message, Notification,
    Payload, Presence, RequestType, ResourceList, SdsDisposition, SdsSignalling, Service, Subject,
    Tuple, Warning,
};
use mbcast_sip::{Endpoint, Event, Events, Flow, Incoming, Method, Request, Response};

use crate::fixture::{CREW, PATIENCE, Site};

pub(crate) struct Handset {
    pub(crate) id: String,
    pub(crate) client: String,
    pub(crate) endpoint: Endpoint,
    pub(crate) flow: Flow,
    events: Events,
}

/// A response's status, and its warning's code or 0.
pub(crate) fn verdict(response: &Response) -> (u16, u16) {
    (
        response.status(),
        response
            .headers()
            .get("Warning")
            .and_then(Warning::code_in)
            .unwrap_or(0),
    )
}

pub(crate) fn body_of(headers: &mbcast_sip::Headers, data: &bytes::Bytes) -> Body {
    Body::parse(headers.content_type().unwrap_or_default(), data).unwrap()
}

pub(crate) fn info_of(body: &Body) -> Info {
    body.get().unwrap().unwrap()
}

pub(crate) fn text_of(body: &Body) -> String {
    body.get::<DataPayload>().unwrap().unwrap().payloads[0]
        .as_text()
        .unwrap()
        .into()
}

pub(crate) fn ids_of(body: &Body) -> Ids {
    body.get::<Message>().unwrap().unwrap().ids().unwrap()
}

pub(crate) fn to_crew(request_type: RequestType) -> Info {
    let mut info = Info::new(request_type);
    info.request_uri = Some(CREW.into());
    info
}

/// The signalling and payload parts of a text that asks for both dispositions.
pub(crate) fn text(words: &str) -> Body {
    let mut signalling = SdsSignalling::new(1_700_000_000, Ids::random());
    signalling.disposition = Some(DispositionRequest::DeliveryAndRead);
    let payload = DataPayload::new(vec![Payload::text(words).unwrap()]).unwrap();
    Body::default()
        .with(&Message::from(signalling))
        .with(&payload)
}

pub(crate) fn group_text(words: &str) -> Body {
    text(words).with(&to_crew(RequestType::GroupSds))
}

pub(crate) fn private_text(to: &str, words: &str) -> Body {
    text(words)
        .with(&Info::new(RequestType::OneToOneSds))
        .with(&ResourceList::new([to]))
}

impl Handset {
    pub(crate) async fn connect(site: &Site, id: &str) -> Self {
        let (endpoint, events) = Endpoint::builder().start().await.unwrap();
        let flow = endpoint
            .connect(&Flow::tcp(site.server.sip_addr()))
            .await
            .unwrap();
        Self {
            id: id.into(),
            client: format!("urn:uuid:{}", uuid::Uuid::new_v4()),
            endpoint,
            flow,
            events,
        }
    }

    /// Drops the connection without logging off.
    pub(crate) async fn vanish(&self) {
        self.endpoint.shutdown().await;
    }

    /// The same device on a new connection.
    pub(crate) async fn come_back(&self, site: &Site) -> Self {
        let again = Self {
            client: self.client.clone(),
            ..Self::connect(site, &self.id).await
        };
        let token = site
            .key
            .issue(&self.id, mbcast_access::Scope::User, crate::fixture::NEVER);
        assert_eq!(again.register(&token, 3600).await.status(), 200);
        again
    }

    pub(crate) fn request(&self, method: Method, service: Service, body: &Body) -> Request {
        let request = Request::new(method, "sip:mcdata@lab.example").with_from(&self.id);
        let request = request.with_header("P-Preferred-Service", service.icsi());
        if body.parts.is_empty() {
            return request;
        }
        let (content_type, data) = body.encode();
        request.with_body(&content_type, data)
    }

    pub(crate) async fn send(&self, request: Request) -> Response {
        self.endpoint.send(request, &self.flow).await.unwrap()
    }

    pub(crate) async fn message(&self, service: Service, body: &Body) -> (u16, u16) {
        verdict(
            &self
                .send(self.request(Method::Message, service, body))
                .await,
        )
    }

    pub(crate) async fn sds(&self, body: &Body) -> (u16, u16) {
        self.message(Service::Sds, body).await
    }

    pub(crate) fn credentials(&self, token: &str) -> Body {
        let mut info = Info::default();
        (info.access_token, info.client_id) = (Some(token.into()), Some(self.client.clone()));
        Body::default().with(&info)
    }

    pub(crate) async fn register(&self, token: &str, seconds: u32) -> Response {
        let request = self.request(Method::Register, Service::Base, &self.credentials(token));
        self.send(request.with_to(&self.id).with_header("Expires", seconds))
            .await
    }

    pub(crate) fn presence(&self, subject: Subject, uris: &[&str]) -> Presence {
        let mut presence = Presence::new(subject, &self.id);
        presence.tuples = vec![Tuple::new(
            &self.client,
            uris.iter().map(|uri| Entry::new(*uri, None)).collect(),
        )];
        presence
    }

    pub(crate) async fn publish(&self, presence: &Presence, seconds: u32) -> Response {
        let request = self.request(
            Method::Publish,
            Service::Base,
            &Body::default().with(presence),
        );
        self.send(
            request
                .with_header("Event", "presence")
                .with_header("Expires", seconds),
        )
        .await
    }

    pub(crate) async fn affiliate(&self, groups: &[&str]) -> Response {
        self.publish(&self.presence(Subject::Affiliation, groups), FOREVER)
            .await
    }

    pub(crate) async fn report(&self, sender: &Self, ids: Ids, kind: SdsDisposition) -> (u16, u16) {
        let notification = Message::from(Notification::new(kind, 1_700_000_001, ids));
        self.sds(
            &Body::default()
                .with(&notification)
                .with(&ResourceList::new([&sender.id])),
        )
        .await
    }

    /// The next request, unanswered.
    pub(crate) async fn next(&mut self) -> Incoming {
        match tokio::time::timeout(PATIENCE, self.events.recv()).await {
            Ok(Some(Event::Request(request))) => request,
            _ => panic!("{} was sent nothing", self.id),
        }
    }

    /// The body of the next MESSAGE, which is answered 200.
    pub(crate) async fn receive(&mut self) -> Body {
        let request = self.next().await;
        assert_eq!(*request.method(), Method::Message);
        let body = body_of(request.headers(), request.body());
        request.respond(Response::new(200));
        body
    }

    /// Shows that nothing was sent before now: a message that the user sends itself comes next.
    pub(crate) async fn assert_idle(&mut self) {
        assert_eq!(self.sds(&private_text(&self.id, "marker")).await, (202, 0));
        let body = self.receive().await;
        assert!(
            body.get::<DataPayload>().unwrap().is_some() && text_of(&body) == "marker",
            "{} was sent {body:?}",
            self.id
        );
    }
}
