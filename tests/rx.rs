//! `mbcast serve` with a PCRF: what it asks for, and that nothing depends on the answer.
#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

mod launch;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbcast_client::{Barring, Client, Envelope, Event, Events, Sds, Session, Urgency};
use mbcast_diameter::{Application, Avps, Endpoint, Identity, Node, ResultCode, Timers, base};
use mbcast_net::{Body, Dialer, HttpClient, Listener};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

const AA: u32 = 265;
const PATIENCE: Duration = Duration::from_secs(90);

mbcast_diameter::attributes! {
    PRIORITY: u32 = ("Reservation-Priority", 458, 13019, false);
    FILTER: String = ("Flow-Description", 507, 10415, true);
    DOWNLINK: u32 = ("Max-Requested-Bandwidth-DL", 515, 10415, true);
    UPLINK: u32 = ("Max-Requested-Bandwidth-UL", 516, 10415, true);
    COMPONENT: Avps = ("Media-Component-Description", 517, 10415, true);
    SUB_COMPONENT: Avps = ("Media-Sub-Component", 519, 10415, true);
    SHARING: u32 = ("Priority-Sharing-Indicator", 550, 10415, false);
}

/// Gives one result to everything, and knows the media component of each open session.
struct Pcrf {
    endpoint: Endpoint,
    address: String,
    sessions: Arc<Mutex<BTreeMap<String, Avps>>>,
}

impl Pcrf {
    fn start(result: ResultCode) -> Self {
        let rx = Application::new(base::VENDOR_3GPP, 16_777_236);
        let (endpoint, mut requests) = Endpoint::new(Node::new(
            Identity::new("pcrf", "example"),
            rx,
            Timers::default(),
        ));
        let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = listener.local_addr().to_string();
        endpoint.listen(listener, |_, _| true);
        let sessions = Arc::new(Mutex::new(BTreeMap::new()));
        let (node, open) = (endpoint.node().clone(), sessions.clone());
        tokio::spawn(async move {
            while let Some(incoming) = requests.recv().await {
                let request = incoming.request();
                let (id, mut open) = (
                    request.avps.required(base::SESSION_ID).unwrap(),
                    open.lock().unwrap(),
                );
                match request.header.command {
                    AA => open.insert(id, request.avps.required(COMPONENT).unwrap()),
                    _ => open.remove(&id),
                };
                let answer = node.answer(request, result, Avps::new());
                incoming.answer(answer);
            }
        });
        Self {
            endpoint,
            address,
            sessions,
        }
    }

    /// Waits until the open sessions have these priorities, and returns their media components.
    async fn holds(&self, priorities: &[u32]) -> Vec<Avps> {
        eventually(async || {
            let open: Vec<_> = self.sessions.lock().unwrap().values().cloned().collect();
            let found = open.iter().map(|media| media.required(PRIORITY).unwrap());
            found.eq(priorities.iter().copied()).then_some(open)
        })
        .await
    }
}

async fn eventually<T>(look: impl AsyncFn() -> Option<T>) -> T {
    let search = async {
        loop {
            match look().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, search).await.unwrap()
}

struct Server {
    process: launch::Server,
    _folder: TempDir,
}

impl Server {
    fn start(pcrf: &Pcrf) -> Self {
        let folder = TempDir::new().unwrap();
        let settings = format!(
            "[pcrf.rx]\npeer = '{}'\ntimers.request-timeout = '90s'",
            pcrf.address
        );
        std::fs::write(folder.path().join("mbcast.toml"), settings).unwrap();
        let mut command = launch::mbcast();
        command.args(["serve", "--lab", "--free-ports", "--json"]);
        command.args(["--config=mbcast.toml", "--data=data"]);
        Self {
            process: launch::Server::start(command.current_dir(&folder)),
            _folder: folder,
        }
    }

    fn address(&self, service: &str) -> &str {
        self.process.address(service)
    }

    async fn admin(&self, path: &str) -> String {
        let url = format!("{}/{path}", self.address("admin").trim_end_matches('/'));
        let request = http::Request::get(url).body(Body::empty()).unwrap();
        let response = HttpClient::new(Dialer::new())
            .request(request)
            .await
            .unwrap();
        let body = axum::body::to_bytes(response.into_body(), usize::MAX)
            .await
            .unwrap();
        String::from_utf8(body.into()).unwrap()
    }

    /// Waits until two reservations are in `state`, and returns the operator's view.
    async fn shows_two(&self, state: &str) -> Value {
        eventually(async || {
            let mut status: Value =
                serde_json::from_str(&self.admin("api/v1/status").await).unwrap();
            Some(status["mcdata"]["rx"].take()).filter(|rx| rx[state] == 2)
        })
        .await
    }

    async fn log_on(&self, user: &str) -> (Client, Events) {
        let mut config = mbcast_client::Config::new(self.address("sip"), user);
        config.patience = PATIENCE;
        Client::connect(config).await.unwrap()
    }

    /// Two users in a session, through which a message has passed.
    async fn call(&self) -> (Session, [(Client, Events); 2]) {
        let (caller, mut called) = (
            self.log_on("sip:user1@lab.example").await,
            self.log_on("sip:user2@lab.example").await,
        );
        let session = caller
            .0
            .open_session(&Envelope::user("sip:user2@lab.example"))
            .await
            .unwrap();
        session.send(&Sds::text("hello").unwrap()).await.unwrap();
        let arrival = async { while !matches!(called.1.recv().await.unwrap(), Event::Sds(_)) {} };
        tokio::time::timeout(PATIENCE, arrival).await.unwrap();
        (session, [caller, called])
    }
}

fn rates(media: &Avps) -> (u32, u32) {
    (
        media.required(UPLINK).unwrap(),
        media.required(DOWNLINK).unwrap(),
    )
}

#[tokio::test]
async fn a_sessions_resources_are_requested_raised_lowered_and_released() {
    let pcrf = Pcrf::start(ResultCode::SUCCESS);
    let server = Server::start(&pcrf);
    let (session, _users) = server.call().await;
    for media in pcrf.holds(&[0, 0]).await {
        assert_eq!(
            (rates(&media), media.required(SHARING)),
            ((256_000, 256_000), Ok(0))
        );
    }
    server.shows_two("granted").await;
    for (urgency, level) in [(Urgency::Emergency, 15), (Urgency::Normal, 0)] {
        session.set_urgency(urgency).await.unwrap();
        pcrf.holds(&[level, level]).await;
    }
    session.close().await;
    pcrf.holds(&[]).await;
}

#[tokio::test]
async fn a_tunnel_gets_the_rate_that_it_asks_for_up_to_the_limit() {
    let pcrf = Pcrf::start(ResultCode::SUCCESS);
    let server = Server::start(&pcrf);
    let (caller, _events) = server.log_on("sip:user1@lab.example").await;
    let (called, _calls) = server.log_on("sip:user2@lab.example").await;
    called.bar_ip(Barring::Origins(Vec::new()));
    let mut to = Envelope::user("sip:user2@lab.example");
    // A running tunnel follows its caller's emergency state.
    let (tunnel, group) = (
        caller.open_ip(&to, None).await.unwrap(),
        "sip:all@lab.example",
    );
    pcrf.holds(&[0, 0]).await;
    caller.alert(group).await.unwrap();
    pcrf.holds(&[15, 15]).await;
    caller.cancel_alert(group, None, false).await.unwrap();
    pcrf.holds(&[0, 0]).await;
    tunnel.close().await;
    pcrf.holds(&[]).await;

    for (urgency, level, kbps, rate) in [
        (Urgency::Normal, 0, 64, 64_000),
        (Urgency::Emergency, 15, 5000, 1_000_000),
    ] {
        to.urgency = urgency;
        let tunnel = caller.open_ip(&to, Some(kbps)).await.unwrap();
        for media in pcrf.holds(&[level, level]).await {
            assert_eq!(rates(&media), (rate, rate));
            let filters = media.required(SUB_COMPONENT).unwrap().all(FILTER).unwrap();
            assert!(
                filters[0].starts_with("permit out 17 from 127.0.0.1 "),
                "{filters:?}"
            );
        }
        tunnel.close().await;
        pcrf.holds(&[]).await;
    }
}

#[tokio::test]
async fn an_http_transfer_has_resources_for_as_long_as_it_lasts() {
    /// More than the sockets' buffers hold, so that a download that is not read stays open.
    const SIZE: usize = 16_000_000;
    let pcrf = Pcrf::start(ResultCode::SUCCESS);
    let server = Server::start(&pcrf);
    let store = url::Url::parse(server.address("files"))
        .unwrap()
        .socket_addrs(|| None)
        .unwrap()[0];
    let head = |start: &str, more: &str| {
        format!(
            "{start} HTTP/1.1\r\nHost: {store}\r\nAuthorization: Bearer sip:user1@lab.example\r\n{more}\r\n"
        )
    };

    let mut upload = TcpStream::connect(store).await.unwrap();
    upload
        .write_all(head("POST /files", &format!("Content-Length: {SIZE}\r\n")).as_bytes())
        .await
        .unwrap();
    let media = pcrf.holds(&[0]).await.remove(0);
    assert_eq!(rates(&media), (10_000_000, 500_000));
    let ports = (upload.local_addr().unwrap().port(), store.port());
    let uplink = format!(
        "permit in 6 from 127.0.0.1 {} to 127.0.0.1 {}",
        ports.0, ports.1
    );
    assert!(
        media
            .required(SUB_COMPONENT)
            .unwrap()
            .all(FILTER)
            .unwrap()
            .contains(&uplink)
    );
    upload.write_all(&vec![7; SIZE]).await.unwrap();
    let mut lines = BufReader::new(upload).lines();
    let path = loop {
        if let Some(url) = lines
            .next_line()
            .await
            .unwrap()
            .unwrap()
            .strip_prefix("location: ")
        {
            break url::Url::parse(url).unwrap().path().to_owned();
        }
    };
    pcrf.holds(&[]).await;

    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut download = socket.connect(store).await.unwrap();
    download
        .write_all(head(&format!("GET {path}"), "").as_bytes())
        .await
        .unwrap();
    assert_eq!(rates(&pcrf.holds(&[0]).await[0]), (500_000, 10_000_000));
    drop(download);
    pcrf.holds(&[]).await;
}

#[tokio::test]
async fn a_refusal_holds_nothing_up_and_the_operator_sees_it() {
    let pcrf = Pcrf::start(ResultCode::AUTHORIZATION_REJECTED);
    let server = Server::start(&pcrf);
    let _call = server.call().await;
    let rx = server.shows_two("default-priority").await;
    assert!(
        rx["last-shortfall"].as_str().unwrap().contains("5003"),
        "{rx}"
    );
    assert!(
        server
            .admin("metrics")
            .await
            .contains("mbcast_rx_shortfalls_total{reason=\"refused\"} 2")
    );
}

#[tokio::test]
async fn nor_does_a_pcrf_that_is_down() {
    let pcrf = Pcrf::start(ResultCode::SUCCESS);
    let server = Server::start(&pcrf);
    pcrf.endpoint.shutdown().await;
    let _call = server.call().await;
    let rx = server.shows_two("default-priority").await;
    assert_eq!(
        (&rx["connected"], &rx["last-shortfall"]),
        (&false.into(), &"the PCRF cannot be reached".into())
    );
}
