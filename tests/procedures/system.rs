//! A whole system on free loopback ports, and its users.

#[path = "nodes.rs"]
pub(crate) mod nodes;

use std::time::Duration;

use mbcast_access::{Scope, SigningKey, Verifier};
use mbcast_bmsc::Bmsc;
use mbcast_client::{Downlink, Envelope, Error, Transport};
use mbcast_content_store::ContentStore;
use mbcast_control::{Config, Group, Rights, Server, Status, User};
use mbcast_engine::Engine;
use mbcast_mb2::{GcsAs, GcsConfig};
use mbcast_net::{Authority, Dialer, HttpClient, Tls};
use mbcast_storage::Database;

use crate::member::{Member, PATIENCE, soon};
use nodes::Nodes;

pub(crate) const CREW: &str = "sip:crew@fire.example";
/// The first has every right. All but the last are members of [`CREW`].
const USERS: [&str; 5] = ["chief", "ann", "bob", "cy", "outsider"];

pub(crate) fn id(name: &str) -> String {
    format!("sip:{name}@fire.example")
}

pub(crate) fn to(name: &str) -> Envelope {
    Envelope::user(id(name))
}

pub(crate) fn crew() -> Envelope {
    Envelope::group(CREW)
}

pub(crate) fn warning<T: std::fmt::Debug>(outcome: Result<T, Error>) -> u16 {
    let error = outcome.unwrap_err();
    error.warning_code().unwrap_or_else(|| panic!("{error}"))
}

pub(crate) struct System {
    pub(crate) server: Option<Nodes>,
    pub(crate) config: Config,
    pub(crate) store: ContentStore,
    pub(crate) downlink: Downlink,
    pub(crate) bmsc: Option<Bmsc>,
    bmsc_config: mbcast_bmsc::Config,
    /// Where the server looks for xMB from its next start, if not at the BM-SC.
    pub(crate) xmb_url: Option<url::Url>,
    engine: Engine,
    database: Database,
    pub(crate) key: SigningKey,
    /// The certificate and trust of both sides, if bearers are to be protected.
    tls: Option<Tls>,
    pub(crate) folder: tempfile::TempDir,
}

impl System {
    /// With no BM-SC.
    pub(crate) async fn start(change: impl FnOnce(&mut Config)) -> Self {
        Self::with_store(|_| (), change).await
    }

    /// With no BM-SC, and a content store that is set otherwise.
    pub(crate) async fn with_store(
        store: impl FnOnce(&mut mbcast_content_store::Config),
        change: impl FnOnce(&mut Config),
    ) -> Self {
        let mut system = Self::assemble(store, change).await;
        system.start_server().await;
        system
    }

    /// With a BM-SC, whose downlink reaches every member.
    pub(crate) async fn with_bmsc(change: impl FnOnce(&mut Config)) -> Self {
        Self::with_bmsc_set(|_| (), change).await
    }

    /// With a BM-SC that is set otherwise.
    pub(crate) async fn with_bmsc_set(
        bmsc: impl FnOnce(&mut mbcast_bmsc::Config),
        change: impl FnOnce(&mut Config),
    ) -> Self {
        let mut system = Self::assemble(|_| (), change).await;
        bmsc(&mut system.bmsc_config);
        system.start_bmsc().await;
        system.start_server().await;
        system
    }

    async fn assemble(
        store: impl FnOnce(&mut mbcast_content_store::Config),
        change: impl FnOnce(&mut Config),
    ) -> Self {
        let mut config = Config::default();
        config.listen.set_port(0);
        config.tls_listen.set_port(0);
        config.users = USERS.map(|name| User::new(id(name))).into();
        config.users[0].rights = Rights::all();
        config.groups = vec![Group::new(CREW, USERS[..4].iter().map(|name| id(name)))];
        // Long enough that on a slow host, too, these end because everyone has answered.
        let patient = Duration::from_secs(30);
        (
            config.timers.invite,
            config.timers.aggregation,
            config.files.answer_wait,
        ) = (patient, patient, patient);
        config.timers.map_repeat = Duration::from_millis(50);
        change(&mut config);

        let (folder, key, any) = (
            tempfile::tempdir().unwrap(),
            SigningKey::generate(),
            "127.0.0.1:0".parse().unwrap(),
        );
        let database = Database::for_test(&folder.path().join("state.db"))
            .await
            .unwrap();
        let mut settings = mbcast_content_store::Config::default();
        settings.listen = any;
        store(&mut settings);
        let store = ContentStore::builder(
            settings,
            database.clone(),
            Verifier::new(&key),
            folder.path().join("store"),
        );
        let tls = (config.mbms.protect == Some(true))
            .then(|| Authority::generate().unwrap().tls(&["127.0.0.1"]).unwrap());
        let engine = Engine::builder(mbcast_engine::Config::unpinned());
        let engine = tls
            .iter()
            .fold(engine, |engine, tls| engine.msrp_tls(any, tls.clone()));
        let (downlink, mut bmsc_config) = (
            Downlink::tunnel(any).unwrap(),
            mbcast_bmsc::Config::default(),
        );
        bmsc_config.xmb.listen.set_port(0);
        bmsc_config.mb2.listen.set_port(0);
        bmsc_config.downlinks = vec![mbcast_bmsc::Downlink::Tunnel(
            downlink.local_addr().unwrap(),
        )];
        Self {
            tls,
            server: None,
            config,
            store: store.start().await.unwrap(),
            downlink,
            bmsc: None,
            bmsc_config,
            xmb_url: None,
            engine: engine.msrp(any).start().unwrap(),
            database,
            key,
            folder,
        }
    }

    /// Starts it on the ports that it had before, if it had any.
    pub(crate) async fn start_bmsc(&mut self) {
        let config = &mut self.bmsc_config;
        let builder = Bmsc::builder(config.clone(), self.folder.path().join("bmsc"));
        let bmsc = builder
            .lab(true)
            .engine(self.engine.clone())
            .start()
            .await
            .unwrap();
        (config.xmb.listen, config.mb2.listen) = (bmsc.xmb_address(), bmsc.mb2_address());
        self.bmsc = Some(bmsc);
    }

    /// Waits until a bearer is up and that many devices hear it.
    pub(crate) async fn listening(&self, listeners: usize) {
        self.until(|status| {
            status
                .bearers
                .iter()
                .any(|bearer| bearer.active && bearer.listeners == listeners)
        })
        .await;
    }

    pub(crate) async fn start_server(&mut self) {
        let build = |config, database| {
            let builder = Server::builder(
                config,
                database,
                Verifier::new(&self.key),
                self.engine.clone(),
            );
            let mut builder = builder.content_store(self.store.clone());
            if let Some(tls) = &self.tls {
                builder = builder.tls(tls.clone());
            }
            if let Some(bmsc) = &self.bmsc {
                let mut gcs = GcsConfig::default();
                gcs.peer = bmsc.mb2_address().to_string();
                let url = self.xmb_url.clone().unwrap_or_else(|| bmsc.xmb_url());
                let xmb = mbcast_xmb::Client::new(HttpClient::new(Dialer::new()), url);
                builder = builder.mb2(GcsAs::builder(gcs)).xmb(xmb);
            }
            builder
        };
        let path = self.folder.path().join("state.db");
        let nodes = Nodes::start((&self.database, &path), &self.config, build).await;
        self.config.listen = nodes.edge().sip_addr();
        self.server = Some(nodes);
    }

    pub(crate) fn server(&self) -> &Server {
        self.server.as_ref().unwrap().owner()
    }

    pub(crate) async fn until(&self, reached: impl Fn(&Status) -> bool) {
        soon(async {
            while !reached(&self.server().status()) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        })
        .await;
    }

    pub(crate) fn token(&self, name: &str) -> String {
        self.key
            .issue(&id(name), Scope::User, Duration::from_secs(3600))
    }

    /// The settings of a client that affiliates to [`CREW`].
    pub(crate) fn settings(&self, name: &str) -> mbcast_client::Config {
        let mut config = mbcast_client::Config::new(self.config.listen, id(name));
        (config.token, config.groups) = (Some(self.token(name)), vec![CREW.into()]);
        (config.downlink, config.download_dir) = (
            Some(self.downlink.clone()),
            Some(self.folder.path().join(name)),
        );
        if let Some(address) = self.server.as_ref().unwrap().edge().tls_addr() {
            (config.server, config.transport, config.tls) =
                (address.to_string(), Transport::Tls, self.tls.clone());
        }
        config.patience = PATIENCE;
        config
    }

    pub(crate) async fn member(
        &self,
        name: &str,
        change: impl FnOnce(&mut mbcast_client::Config),
    ) -> Member {
        let mut config = self.settings(name);
        change(&mut config);
        Member::connect(config).await
    }

    pub(crate) async fn members<const N: usize>(&self, names: [&str; N]) -> [Member; N] {
        let members =
            futures_util::future::join_all(names.map(|name| self.member(name, |_| ()))).await;
        members.try_into().ok().unwrap()
    }
}
