//! A BM-SC with a tunnel downlink, and servers to talk to it.

use std::net::SocketAddr;
use std::time::Duration;

use mbcast_bmsc::{Bmsc, Builder, Config, Downlink};
use mbcast_diameter::{
    Avps, CloseReason, Connection, Endpoint, Group, Identity, Incoming, Message, Node, ResultCode,
    Target, Timers,
};
use mbcast_mb2::control_plane::{
    APPLICATION, ActionAnswer, ActionRequest, BearerRequest, BearerResponse, GCS_ACTION,
    Notification, answer_avps,
};
use mbcast_mb2::{Area, Qos, ServiceArea, UdpFlow};
use mbcast_net::Dialer;
use mbcast_storage::Database;
use tempfile::TempDir;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

pub(super) use crate::xmb::rig::{in_time, until, with_port_held};

pub(super) fn patient() -> Timers {
    let mut timers = Timers::default();
    (timers.request_timeout, timers.max_redial) =
        (Duration::from_secs(60), Duration::from_millis(50));
    timers
}

pub(super) fn area(id: u16) -> Area {
    ServiceArea::single(id).into()
}

pub(super) fn start(area_id: u16, qos: Qos) -> BearerRequest {
    BearerRequest::start(None, area(area_id), qos)
}

pub(super) struct Site {
    pub(super) config: Config,
    pub(super) folder: TempDir,
    air: UdpSocket,
}

impl Site {
    pub(super) async fn new(change: impl FnOnce(&mut Config)) -> Self {
        let air = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let mut config = Config::default();
        config.xmb.listen.set_port(0);
        config.mb2.listen.set_port(0);
        config.mb2.timers = patient();
        config.downlinks = vec![Downlink::Tunnel(air.local_addr().unwrap())];
        change(&mut config);
        Self {
            config,
            folder: TempDir::new().unwrap(),
            air,
        }
    }

    pub(super) fn builder(&self) -> Builder {
        Bmsc::builder(self.config.clone(), self.folder.path())
    }

    /// Starts in lab mode. Each later start is on the same port.
    pub(super) async fn lab(&mut self) -> Bmsc {
        let database = Database::for_test(&self.folder.path().join("state.db")).await;
        let bmsc = self
            .builder()
            .database(database.unwrap())
            .lab(true)
            .start()
            .await
            .unwrap();
        self.config.mb2.listen = bmsc.mb2_address();
        bmsc
    }

    /// Sends to a bearer, and expects that packet to be the next on the air.
    pub(super) async fn expect_forwarding(&self, bearer: SocketAddr) {
        let packet = packet(&bearer.to_string().into_bytes());
        send("127.0.0.1", &packet, bearer).await;
        let mut buffer = [0; 2048];
        let len = in_time("the packet", self.air.recv(&mut buffer))
            .await
            .unwrap();
        assert_eq!(buffer[..len], packet);
    }
}

pub(super) fn packet(payload: &[u8]) -> Vec<u8> {
    let flow = UdpFlow::new(
        "[2001:db8::1]:9".parse().unwrap(),
        "[ff3e::1]:9".parse().unwrap(),
    );
    flow.unwrap().encapsulate(payload).unwrap()
}

pub(super) async fn send(from: &str, datagram: &[u8], to: SocketAddr) {
    UdpSocket::bind((from, 0))
        .await
        .unwrap()
        .send_to(datagram, to)
        .await
        .unwrap();
}

/// A GCS AS that does only what a test tells it to.
pub(super) struct Server {
    pub(super) connection: Connection,
    endpoint: Endpoint,
    requests: mpsc::Receiver<Incoming>,
}

pub(super) fn node(host: &str) -> Node {
    Node::new(Identity::new(host, "lab.example"), APPLICATION, patient())
}

pub(super) fn message(from: &Node, body: Avps) -> Message {
    from.request(GCS_ACTION, &from.new_session(), "lab.example", None, body)
}

impl Server {
    pub(super) async fn connect(host: &str, bmsc: &Bmsc) -> Self {
        Self::dial(host, bmsc, None).await.unwrap()
    }

    pub(super) async fn dial(
        host: &str,
        bmsc: &Bmsc,
        secure: Option<Dialer>,
    ) -> Result<Self, CloseReason> {
        let (endpoint, requests) = Endpoint::new(node(host));
        let target = Target::parse(&bmsc.mb2_address().to_string(), secure.is_some()).unwrap();
        let connection = endpoint
            .connect(&secure.unwrap_or_default(), &target)
            .await?;
        Ok(Self {
            connection,
            endpoint,
            requests,
        })
    }

    pub(super) fn message(&self, request: &ActionRequest) -> Message {
        message(self.endpoint.node(), request.to_avps())
    }

    /// The answer, or the Result-Code that refuses the whole request.
    pub(super) async fn send(&self, request: Message) -> Result<ActionAnswer, u32> {
        let answer = self.connection.request(request).await.unwrap();
        answer
            .outcome()
            .map_err(|refusal| refusal.result.unwrap().0)?;
        Ok(ActionAnswer::from_avps(&answer.avps).unwrap())
    }

    pub(super) async fn ask(&self, request: ActionRequest) -> ActionAnswer {
        self.send(self.message(&request)).await.unwrap()
    }

    pub(super) async fn bearer(&self, request: BearerRequest) -> BearerResponse {
        self.ask(ActionRequest::bearers(vec![request]))
            .await
            .bearers
            .remove(0)
    }

    /// Takes the next notification, and answers with `restart_counter`.
    pub(super) async fn notification(&mut self, restart_counter: Option<u32>) -> Notification {
        let incoming = in_time("a notification", self.requests.recv())
            .await
            .unwrap();
        let notification = Notification::from_avps(&incoming.request().avps).unwrap();
        let answer = self.endpoint.node().answer(
            incoming.request(),
            ResultCode::SUCCESS,
            answer_avps(restart_counter),
        );
        incoming.answer(answer);
        notification
    }
}
