//! Systems that are each other's partners, each a running `mbcast serve`, and their users.

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use mbcast_access::{Scope, SigningKey};
use mbcast_client::signalling::Payload;
use mbcast_client::{Downlink, Event, OutgoingFile, Sds, Transport};
use mbcast_net::{Authority, Body, Dialer, HttpClient, Tls};
use serde_json::Value;
use tempfile::TempDir;
use tokio::net::TcpSocket;
use tokio::process::Command;

use crate::launch::{Server, mbcast};
use crate::member::{Member, PATIENCE, soon};
use crate::traffic::{confirmed, random_file};

pub(crate) const FIRE: &str = "fire.example";
pub(crate) const POLICE: &str = "police.example";
/// A group of `ann`, `bob` and `cy` of both systems.
pub(crate) const JOINT: &str = "sip:joint@fire.example";

pub(crate) fn id(name: &str, domain: &str) -> String {
    format!("sip:{name}@{domain}")
}

/// A confirmed message with more payloads after its text than a SIP MESSAGE can hold.
pub(crate) fn long(words: &str) -> Sds {
    let mut sds = confirmed(words);
    let filler = Payload::text(&"x".repeat(60_000)).unwrap();
    sds.payloads.extend(vec![filler; 6]);
    sds
}

/// A port that stays this test's while nothing listens on it.
pub(crate) struct Port(TcpSocket);

impl Port {
    fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        Self(socket)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}

pub(crate) struct System {
    pub(crate) domain: &'static str,
    pub(crate) authority: Authority,
    /// Where it serves a partner.
    pub(crate) sip: Port,
    pub(crate) files: Port,
    store: Port,
    folder: TempDir,
    /// What its users' ports show: `own`, or `other`, which lacks the name that partners expect.
    pub(crate) certificate: &'static str,
    downlink: Downlink,
    /// Their tables of the configuration.
    pub(crate) partners: String,
    /// Whether it runs in lab mode, where only the link between partners has TLS.
    pub(crate) lab: bool,
    /// Its processes. Clients and partners come to the last.
    running: Vec<Server>,
}

impl System {
    pub(crate) fn new(domain: &'static str) -> Self {
        let (authority, folder) = (Authority::generate().unwrap(), TempDir::new().unwrap());
        for (file, name) in [("own", domain), ("other", "other.example")] {
            let issued = authority.issue(&[name, "127.0.0.1"]).unwrap();
            let path = folder.path().join(file);
            std::fs::write(path.with_extension("pem"), issued.certificate).unwrap();
            std::fs::write(path.with_extension("key"), issued.key).unwrap();
        }
        Self {
            domain,
            authority,
            sip: Port::reserve(),
            files: Port::reserve(),
            store: Port::reserve(),
            folder,
            certificate: "own",
            downlink: Downlink::tunnel("127.0.0.1:0".parse().unwrap()).unwrap(),
            partners: String::new(),
            lab: true,
            running: Vec::new(),
        }
    }

    /// Fire and police, running.
    pub(crate) async fn pair() -> (Self, Self) {
        Self::link(Self::new(FIRE), Self::new(POLICE)).await
    }

    pub(crate) async fn link(mut fire: Self, mut police: Self) -> (Self, Self) {
        fire.add_partner(&police, "30s");
        police.add_partner(&fire, "30s");
        tokio::join!(fire.start(), police.start());
        (fire, police)
    }

    /// Only the first partner is served at the reserved ports.
    pub(crate) fn add_partner(&mut self, other: &Self, timeout: &str) {
        let (name, sip, files) = (other.domain, other.sip.address(), other.files.address());
        let ca = self.folder.path().join(format!("{name}.pem"));
        std::fs::write(ca, other.authority.certificate()).unwrap();
        let [listen, files_listen] =
            [&self.sip, &self.files].map(|port| match self.partners.is_empty() {
                true => port.address().to_string(),
                false => "127.0.0.1:0".into(),
            });
        write!(
            self.partners,
            "[[mcdata.partners]]
             name = '{name}'
             identity = 'sip:mcdata@{name}'
             domains = ['{name}']
             sip = '{sip}'
             files = 'https://{files}'
             listen = '{listen}'
             files-listen = '{files_listen}'
             timeout = '{timeout}'
             tls = {{ certificate = 'own.pem', key = 'own.key', ca = '{name}.pem' }}
             "
        )
        .unwrap();
    }

    fn settings(&self) -> String {
        let (domain, store, partners) = (self.domain, self.store.address(), &self.partners);
        let certificate = self.certificate;
        let users = ["ann", "bob", "cy", "outsider"]
            .map(|name| format!("{{ id = '{}' }}", id(name, domain)));
        let members =
            [FIRE, POLICE].map(|domain| ["ann", "bob", "cy"].map(|name| id(name, domain)));
        let (users, members) = (users.join(", "), members.concat());
        format!(
            "admin.listen = '127.0.0.1:0'
             tls = {{ certificate = '{certificate}.pem', key = '{certificate}.key' }}
             msrp = {{ listen = '127.0.0.1:0', tls-listen = '127.0.0.1:0' }}
             bmsc = {{ xmb.listen = '127.0.0.1:0', mb2.listen = '127.0.0.1:0' }}
             content-store.listen = '{store}'
             [mcdata]
             identity = 'sip:mcdata@{domain}'
             listen = '127.0.0.1:0'
             tls-listen = '127.0.0.1:0'
             timers = {{ aggregation = '10m', resend = '200ms', invite = '30s', map-repeat = '50ms' }}
             files = {{ delivery = 'broadcast', answer-wait = '30s', idle = '30s' }}
             users = [{users}]
             groups = [{{ id = '{JOINT}', members = {members:?} }}]
             aliases = [{{ id = 'sip:duty@{domain}', users = ['sip:ann@{domain}'] }}]
             {partners}"
        )
    }

    /// Where `MBCAST_TEST_CLUSTER` names a program that prints the top-level keys for a new database
    /// and store, the system is a cluster of two, whose first node owns every group.
    pub(crate) async fn start(&mut self) {
        let Some(program) = std::env::var_os("MBCAST_TEST_CLUSTER") else {
            return self.launch(self.settings(), "data", &[]).await;
        };
        let keys = Command::new(program).output().await.unwrap().stdout;
        let settings =
            String::from_utf8(keys).unwrap() + "cluster.lease = '20s'\n" + &self.settings();
        let public = format!(
            "content-store.public-url = '{}'\n[mcdata]\nshares = 1",
            self.store_url()
        );
        let settings = settings.replacen("[mcdata]", &public, 1);
        // The nodes share a key, and trust each other's certificate.
        std::fs::write(
            self.folder.path().join("ca.pem"),
            self.authority.certificate(),
        )
        .unwrap();
        let settings = settings.replacen(
            "tls = {",
            "tokens.key = 'data/token.key'\ntls = { ca = 'ca.pem',",
            1,
        );
        std::fs::create_dir_all(self.folder.path().join("data")).unwrap();
        self.launch(settings.clone(), "owner", &["--free-ports"])
            .await;
        // Elsewhere the status needs credentials, and a share that is not yet taken may go to either.
        if self.lab {
            self.shows("/mcdata/bearers/0/active", true).await;
        }
        self.launch(settings, "data", &[]).await;
    }

    async fn launch(&mut self, settings: String, data: &str, flags: &[&str]) {
        std::fs::write(self.folder.path().join("mbcast.toml"), settings).unwrap();
        let downlink = format!("tunnel:{}", self.downlink.local_addr().unwrap());
        let mut command = mbcast();
        command
            .args(["serve", "--json", "--config", "mbcast.toml"])
            .args(self.lab.then_some("--lab"))
            .args(["--data", data, "--downlink", &downlink])
            .args(flags)
            .current_dir(self.folder.path());
        let starting = tokio::task::spawn_blocking(move || Server::start(&mut command));
        self.running.push(starting.await.unwrap());
    }

    /// Ends the process without warning.
    pub(crate) async fn crash(&mut self) {
        let server = self.running.pop().unwrap();
        tokio::task::spawn_blocking(|| drop(server)).await.unwrap();
    }

    fn address(&self, service: &str) -> &str {
        self.running.last().unwrap().address(service)
    }

    /// What the URLs of its content server start with.
    pub(crate) fn store_url(&self) -> String {
        format!("http://{}", self.store.address())
    }

    /// Credentials from this system's authority, for connecting to `other`.
    pub(crate) fn tls(&self, name: &str, other: &Self) -> Tls {
        let own = self.authority.issue(&[name]).unwrap();
        Tls::from_pem(Some(&own), Some(&other.authority.certificate())).unwrap()
    }

    /// The status of the groups' owner, with the content store that clients and partners use.
    pub(crate) async fn status(&self) -> Value {
        let of = async |server: &Server| -> Value {
            let admin = server.address("admin").trim_end_matches('/');
            serde_json::from_slice(&get(&format!("{admin}/api/v1/status"), None).await.1).unwrap()
        };
        let mut status = of(&self.running[0]).await;
        if let [_, .., last] = &self.running[..] {
            status["content-store"] = of(last).await["content-store"].take();
        }
        status
    }

    /// Waits until the status has `value` at the JSON pointer `path`.
    pub(crate) async fn shows(&self, path: &str, value: impl Into<Value>) {
        let value = value.into();
        println!("waiting for {path} of {} to be {value}", self.domain);
        soon(async {
            while self.status().await.pointer(path) != Some(&value) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        })
        .await;
    }

    pub(crate) async fn member(
        &self,
        name: &str,
        change: impl FnOnce(&mut mbcast_client::Config),
    ) -> Member {
        let mut config = mbcast_client::Config::new(self.address("sip"), id(name, self.domain));
        config.service = id("mcdata", self.domain);
        config.groups = vec![JOINT.into()];
        config.downlink = Some(self.downlink.clone());
        config.download_dir = Some(self.folder.path().join(name));
        config.patience = PATIENCE;
        if !self.lab {
            let key = SigningKey::load(&self.folder.path().join("data/token.key")).unwrap();
            config.token = Some(key.issue(&config.user, Scope::User, Duration::from_secs(3600)));
            config.tls = Some(Tls::from_pem(None, Some(&self.authority.certificate())).unwrap());
            (config.server, config.transport) = (self.address("sip-tls").into(), Transport::Tls);
        }
        change(&mut config);
        Member::connect(config).await
    }

    pub(crate) async fn members<const N: usize>(&self, names: [&str; N]) -> [Member; N] {
        let members = futures_util::future::join_all(names.map(|name| self.member(name, |_| ())));
        members.await.try_into().ok().unwrap()
    }

    pub(crate) fn file(&self, size: usize) -> OutgoingFile {
        random_file(self.folder.path(), size)
    }
}

/// The status and body of a GET, as `user` if there is one.
pub(crate) async fn get(url: &str, user: Option<&str>) -> (u16, bytes::Bytes) {
    let mut request = http::Request::get(url);
    if let Some(user) = user {
        request = request.header("Authorization", format!("Bearer {user}"));
    }
    let http = HttpClient::new(Dialer::new());
    let response = soon(http.request(request.body(Body::empty()).unwrap()))
        .await
        .unwrap();
    let status = response.status().as_u16();
    (
        status,
        axum::body::to_bytes(response.into_body(), usize::MAX)
            .await
            .unwrap(),
    )
}

impl Member {
    /// The first text of the next message, or the content of the next file, whichever comes first.
    pub(crate) async fn delivery(&mut self) -> Vec<u8> {
        loop {
            match self.next().await {
                Event::Sds(sds) => return sds.text().unwrap().into(),
                Event::FileReceived(file) => return std::fs::read(file.path).unwrap(),
                _ => {}
            }
        }
    }

    pub(crate) async fn offered_url(&mut self) -> String {
        self.offered().await.signalling.file_url().unwrap().into()
    }
}
