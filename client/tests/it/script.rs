//! The server's side of SIP, and the air.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mbcast_client::signalling::{
    Body, DataPayload, DispositionRequest, FdDisposition, Ids, Info, Message, Payload, RequestType,
    SdsDisposition, SdsSignalling, Warning,
};
use mbcast_client::{Client, Config, Downlink, Events};
use mbcast_mb2::UdpFlow;
use mbcast_sip::{Endpoint, Flow, Incoming, Method, Request, Response};

pub(crate) const USER: &str = "sip:bob@x";
pub(crate) const PEER: &str = "sip:alice@x";
pub(crate) const GROUP: &str = "sip:g@x";

pub(crate) async fn soon<T>(work: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), work)
        .await
        .expect("nothing happened in time")
}

/// The next event that matches, passing over any others.
macro_rules! event {
    ($events:expr, $pattern:pat) => {
        while !matches!(crate::script::soon($events.recv()).await.unwrap(), $pattern) {}
    };
    ($events:expr, $pattern:pat => $value:expr) => {
        loop {
            if let $pattern = crate::script::soon($events.recv()).await.unwrap() {
                break $value;
            }
        }
    };
}
pub(crate) use event;

pub(crate) fn warning(warning: Warning) -> Response {
    Response::new(warning.status()).with_header("Warning", warning.header("x"))
}

pub(crate) fn parts(request: &Request) -> Body {
    Body::parse(
        request.headers().content_type().unwrap_or_default(),
        request.body(),
    )
    .unwrap()
}

pub(crate) fn info(request: &Request) -> Info {
    parts(request).get().unwrap().unwrap()
}

/// The parameters of something from [`PEER`] in [`GROUP`].
pub(crate) fn from_peer(request_type: RequestType) -> Info {
    let mut info = Info::new(request_type);
    (info.calling_user, info.calling_group) = (Some(PEER.into()), Some(GROUP.into()));
    info
}

pub(crate) fn signalling(disposition: Option<DispositionRequest>) -> SdsSignalling {
    let mut signalling = SdsSignalling::new(0, Ids::random());
    signalling.disposition = disposition;
    signalling
}

pub(crate) fn short_data(signalling: &SdsSignalling, text: &str) -> Body {
    let content = DataPayload::new(vec![Payload::text(text).unwrap()]).unwrap();
    Body::new()
        .with(&Message::Sds(signalling.clone()))
        .with(&content)
}

pub(crate) struct Script {
    pub(crate) endpoint: Endpoint,
    requests: mbcast_sip::Events,
    /// The way to the client that logged on last.
    pub(crate) flow: Option<Flow>,
    pub(crate) folder: tempfile::TempDir,
    downlink: Downlink,
    air: UdpSocket,
}

impl Script {
    pub(crate) async fn start() -> Self {
        let any = "127.0.0.1:0".parse().unwrap();
        Self::with(Endpoint::builder().listen(any).start().await.unwrap())
    }

    pub(crate) fn with((endpoint, requests): (Endpoint, mbcast_sip::Events)) -> Self {
        let downlink = Downlink::tunnel("127.0.0.1:0".parse().unwrap()).unwrap();
        let (folder, air) = (
            tempfile::tempdir().unwrap(),
            UdpSocket::bind("127.0.0.1:0").unwrap(),
        );
        Self {
            endpoint,
            requests,
            flow: None,
            folder,
            downlink,
            air,
        }
    }

    pub(crate) fn config(&self) -> Config {
        let mut config = Config::new(
            self.endpoint
                .tcp_addr()
                .or(self.endpoint.tls_addr())
                .unwrap(),
            USER,
        );
        (config.downlink, config.download_dir) = (
            Some(self.downlink.clone()),
            Some(self.folder.path().join("files")),
        );
        config
    }

    pub(crate) async fn connect(&mut self, config: Config) -> (Client, Events) {
        let (connected, _) = tokio::join!(Client::connect(config), self.log_on());
        connected.unwrap()
    }

    pub(crate) async fn log_on(&mut self) -> Request {
        let register = self.next(Method::Register).await;
        self.flow = Some(register.flow());
        let request = register.request().clone();
        register.respond(Response::new(200));
        request
    }

    pub(crate) async fn next(&mut self, method: Method) -> Incoming {
        loop {
            if let mbcast_sip::Event::Request(incoming) = soon(self.requests.recv()).await.unwrap()
            {
                assert_eq!(*incoming.method(), method, "{:?}", parts(&incoming));
                return incoming;
            }
        }
    }

    /// Gives `response` to the next request, and returns that request.
    pub(crate) async fn answer(&mut self, method: Method, response: Response) -> Request {
        let incoming = self.next(method).await;
        let request = incoming.request().clone();
        incoming.respond(response);
        request
    }

    pub(crate) async fn take_message(&mut self) -> Body {
        parts(&self.answer(Method::Message, Response::new(202)).await)
    }

    pub(crate) async fn sds_notification(&mut self) -> (SdsDisposition, Ids) {
        match self.take_message().await.get().unwrap() {
            Some(Message::SdsNotification(notification)) => (notification.kind, notification.ids),
            other => panic!("{other:?}"),
        }
    }

    pub(crate) async fn expect_fd(&mut self, kind: FdDisposition) -> Body {
        let body = self.take_message().await;
        let message = body.get().unwrap();
        assert!(
            matches!(&message, Some(Message::FdNotification(n)) if n.kind == kind),
            "{message:?}"
        );
        body
    }

    pub(crate) fn request(method: Method, body: &Body) -> Request {
        let (content_type, data) = body.encode();
        Request::new(method, USER).with_body(&content_type, data)
    }

    /// Sends a MESSAGE to the client, and gives the status of its answer.
    pub(crate) async fn send(&self, body: &Body) -> u16 {
        let pending = self.endpoint.send(
            Self::request(Method::Message, body),
            self.flow.as_ref().unwrap(),
        );
        soon(pending).await.unwrap().status()
    }

    /// Puts one packet on the downlink, and waits until it has been read, so that none overflows.
    pub(crate) async fn broadcast(&self, destination: SocketAddr, payload: &[u8]) {
        let flow = UdpFlow::new("192.0.2.1:9".parse().unwrap(), destination).unwrap();
        let before = self.downlink.stats().packets;
        self.air
            .send_to(
                &flow.encapsulate(payload).unwrap(),
                self.downlink.local_addr().unwrap(),
            )
            .unwrap();
        soon(async {
            while self.downlink.stats().packets == before {
                tokio::task::yield_now().await;
            }
        })
        .await;
    }

    /// The names in the client's folder, hidden ones too.
    pub(crate) fn files(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.folder.path().join("files")).unwrap();
        entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect()
    }
}
