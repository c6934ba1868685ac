//! A BM-SC with a content provider at one end and a receiver at the other.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::{Request, Response};
use mbcast_bmsc::{Bmsc, Builder, Config, Downlink};
use mbcast_flute::{FileEntry, Receiver, ReceiverConfig, ReceiverEvent, ServiceAnnouncement};
use mbcast_mb2::UdpPacket;
use mbcast_net::{Body, Dialer, HttpClient};
use mbcast_storage::Database;
use mbcast_xmb::{Client, Notification, NotificationFeed};
use prometheus_client::registry::Registry;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

pub(super) fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
}

/// Bytes that differ for each `seed`.
pub(super) fn content(seed: u8, length: usize) -> Vec<u8> {
    (0..length)
        .map(|index| (index % 251) as u8 ^ seed)
        .collect()
}

pub(crate) async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(Duration::from_secs(90), future).await;
    outcome.unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

pub(crate) async fn until(what: &str, condition: impl AsyncFn() -> bool) {
    in_time(what, async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

/// Holds a UDP port for a moment after `start` begins, as a killed process's io_uring does.
pub(crate) async fn with_port_held<T>(address: SocketAddr, start: impl Future<Output = T>) -> T {
    let holder = std::cell::OnceCell::new();
    until("the port", async || {
        (std::net::UdpSocket::bind(address)).is_ok_and(|socket| holder.set(socket).is_ok())
    })
    .await;
    let release = async move {
        tokio::time::sleep(Duration::from_millis(300)).await;
        drop(holder);
    };
    tokio::join!(release, start).1
}

/// The far end of a tunnel.
pub(super) struct Air {
    pub(super) downlink: Downlink,
    peeked: Option<Vec<u8>>,
    /// By TSI.
    receivers: BTreeMap<u64, (Receiver, TempDir)>,
    packets: mpsc::UnboundedReceiver<Vec<u8>>,
    _task: tokio_util::task::AbortOnDropHandle<()>,
}

impl Air {
    pub(super) async fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let downlink = Downlink::Tunnel(socket.local_addr().unwrap());
        let (sender, packets) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            let mut buffer = [0; 2048];
            while let Ok(length) = socket.recv(&mut buffer).await {
                let _ = sender.send(buffer[..length].to_vec());
            }
        });
        Self {
            downlink,
            peeked: None,
            receivers: BTreeMap::new(),
            packets,
            _task: tokio_util::task::AbortOnDropHandle::new(task),
        }
    }

    pub(super) async fn packet(&mut self) -> Vec<u8> {
        match self.peeked.take() {
            Some(packet) => packet,
            None => in_time("a packet", self.packets.recv()).await.unwrap(),
        }
    }

    pub(super) async fn peek(&mut self) -> Vec<u8> {
        self.peeked = Some(self.packet().await);
        self.peeked.clone().unwrap()
    }

    pub(super) fn is_silent(&self) -> bool {
        self.packets.is_empty()
    }

    /// The next `count` files of a FLUTE session, in order of completion.
    pub(super) async fn files(
        &mut self,
        session: &mbcast_flute::Session,
        count: usize,
    ) -> Vec<(FileEntry, Vec<u8>)> {
        let mut files = Vec::new();
        while files.len() < count {
            let packet = self.packet().await;
            let packet = UdpPacket::parse(&packet).unwrap();
            let (receiver, _) = self.receivers.entry(session.tsi).or_insert_with(|| {
                let folder = TempDir::new().unwrap();
                let mut config = ReceiverConfig::new(folder.path());
                config.tsi = Some(session.tsi);
                (Receiver::new(config).unwrap(), folder)
            });
            if packet.destination == session.destination {
                let _ = receiver.handle_packet(SystemTime::now(), packet.payload);
            }
            while let Some(event) = receiver.poll_event() {
                if let ReceiverEvent::Completed { entry, path, .. } = event {
                    files.push((entry, std::fs::read(path).unwrap()));
                }
            }
        }
        files
    }
}

pub(super) struct Rig {
    pub(super) bmsc: Bmsc,
    pub(super) air: Air,
    pub(super) http: HttpClient,
    pub(super) feed: NotificationFeed,
    pub(super) folder: Arc<TempDir>,
    pub(super) config: Config,
}

impl Rig {
    pub(super) async fn new() -> Self {
        Self::with(json!({})).await
    }

    /// In lab mode, with `settings` as the `[bmsc]` table.
    pub(super) async fn with(settings: Value) -> Self {
        Self::built(settings, |builder| builder.lab(true)).await
    }

    pub(super) async fn built(settings: Value, build: impl FnOnce(Builder) -> Builder) -> Self {
        let air = Air::new().await;
        let mut config: Config = serde_json::from_value(settings).unwrap();
        config.xmb.listen.set_port(0);
        config.mb2.listen.set_port(0);
        config.downlinks.push(air.downlink.clone());
        Self::start(config, Arc::new(TempDir::new().unwrap()), air, build).await
    }

    async fn start(
        config: Config,
        folder: Arc<TempDir>,
        air: Air,
        build: impl FnOnce(Builder) -> Builder,
    ) -> Self {
        let database = Database::for_test(&folder.path().join("state.db")).await;
        let bmsc = build(Bmsc::builder(config.clone(), folder.path()).database(database.unwrap()))
            .start()
            .await
            .unwrap();
        let http = HttpClient::new(Dialer::new());
        let feed = Client::new(http.clone(), bmsc.xmb_url()).notification_feed();
        Self {
            bmsc,
            air,
            http,
            feed,
            folder,
            config,
        }
    }

    /// Stops, and starts again on the same folder with a new tunnel.
    pub(super) async fn restart(self) -> Self {
        self.rebuild(|builder| builder.lab(true)).await
    }

    /// Restarts while `port` is still held.
    pub(super) async fn restart_with_port_held(self, port: SocketAddr) -> Self {
        self.bmsc.shutdown().await;
        let start = Self::start(self.config, self.folder, self.air, |builder| {
            builder.lab(true)
        });
        with_port_held(port, start).await
    }

    pub(super) async fn rebuild(mut self, build: impl FnOnce(Builder) -> Builder) -> Self {
        self.bmsc.shutdown().await;
        let air = Air::new().await;
        self.config.downlinks = vec![air.downlink.clone()];
        Self::start(self.config, self.folder, air, build).await
    }

    /// Sends a request to a whole URL, or to a path below the API.
    pub(super) async fn send(
        &self,
        method: &str,
        url: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> Response<Bytes> {
        let url = if url.starts_with('/') {
            format!("{}{url}", self.bmsc.xmb_url())
        } else {
            url.to_owned()
        };
        let request = headers.iter().fold(
            Request::builder().method(method).uri(url),
            |request, (name, value)| request.header(*name, *value),
        );
        let (head, body) = self
            .http
            .request(request.body(body.into()).unwrap())
            .await
            .unwrap()
            .into_parts();
        Response::from_parts(head, axum::body::to_bytes(body, usize::MAX).await.unwrap())
    }

    pub(super) async fn call(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let response = self.send(method, path, &[], body).await;
        (
            response.status().as_u16(),
            serde_json::from_slice(response.body()).unwrap(),
        )
    }

    async fn succeed(&self, method: &str, path: &str, body: Value) -> Value {
        let (status, body) = self.call(method, path, body).await;
        assert!((200..300).contains(&status), "{method} {path}: {body}");
        body
    }

    pub(super) async fn get(&self, path: &str) -> Value {
        self.succeed("GET", path, Value::Null).await
    }

    pub(super) async fn patch(&self, path: &str, patch: Value) -> Value {
        self.succeed("PATCH", path, patch).await
    }

    pub(super) async fn delete(&self, path: &str) {
        self.succeed("DELETE", path, Value::Null).await;
    }

    /// Creates a service and returns its path.
    pub(super) async fn service(&self) -> String {
        format!(
            "/services/{}",
            self.succeed("POST", "/services", Value::Null).await["service-res-id"]
        )
    }

    pub(super) async fn session_of(&self, service: &str) -> String {
        let sessions = format!("{service}/sessions");
        format!(
            "{sessions}/{}",
            self.succeed("POST", &sessions, Value::Null).await["session-res-id"]
        )
    }

    /// Creates a session in a service of its own, patches it, and returns its path.
    pub(super) async fn session(&self, patch: Value) -> String {
        let path = self.session_of(&self.service().await).await;
        self.patch(&path, patch).await;
        path
    }

    /// An active push session, slow enough that the tunnel's socket drops nothing.
    pub(super) async fn push_session(&self) -> String {
        self.session(
            json!({"session-start": now(), "ingest-mode": "Push", "max-ingest-bitrate": 4000}),
        )
        .await
    }

    pub(super) async fn push(&self, session: &str, name: &str, content: &[u8]) -> u16 {
        let url = format!(
            "{}{name}",
            self.get(session).await["files-session"]["push-url"]
                .as_str()
                .unwrap()
        );
        self.send("PUT", &url, &[], content.to_vec())
            .await
            .status()
            .as_u16()
    }

    pub(super) async fn announcement(&self, session: &str) -> ServiceAnnouncement {
        let session = self.get(session).await;
        let response = self
            .send(
                "GET",
                session["files-session"]["sa-file-url"].as_str().unwrap(),
                &[],
                "",
            )
            .await;
        ServiceAnnouncement::parse(response.body()).unwrap()
    }

    /// The FLUTE session that the SA file describes.
    pub(super) async fn channel(&self, session: &str) -> mbcast_flute::Session {
        self.announcement(session)
            .await
            .services
            .remove(0)
            .sessions
            .remove(0)
    }

    /// Receives files with nothing but what the SA file says.
    pub(super) async fn receive(
        &mut self,
        session: &str,
        count: usize,
    ) -> Vec<(FileEntry, Vec<u8>)> {
        let channel = self.channel(session).await;
        self.air.files(&channel, count).await
    }

    /// Reads on to the next notification with this name.
    pub(super) async fn notified(&mut self, name: &str) -> Notification {
        in_time(name, async {
            loop {
                let notification = self.feed.next().await.unwrap();
                if notification.message_name == name {
                    return notification;
                }
            }
        })
        .await
    }

    /// The value of a counter, with its labels, less the prefix `bmsc_xmb_`.
    pub(super) fn count(&self, name: &str) -> u64 {
        let (mut registry, mut text) = (Registry::default(), String::new());
        self.bmsc.register_metrics(&mut registry);
        prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
        let samples: BTreeMap<_, _> = text
            .lines()
            .filter_map(|line| line.strip_prefix("bmsc_xmb_")?.rsplit_once(' '))
            .collect();
        samples.get(name).map_or(0, |value| value.parse().unwrap())
    }

    pub(super) fn files_on_disk(&self) -> usize {
        std::fs::read_dir(self.folder.path().join("files"))
            .unwrap()
            .count()
    }
}
