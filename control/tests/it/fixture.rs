//! A server with its own folder, engine and content store.

use std::time::Duration;

use mbcast_access::{Scope, SigningKey, Verifier};
use mbcast_content_store::ContentStore;
use mbcast_control::{Config, Group, Server, Status, User};
use mbcast_engine::Engine;
use mbcast_net::{Dialer, HttpClient, HttpServer, Listener};
use mbcast_storage::Database;
use serde_json::Value;
use tempfile::TempDir;

use crate::handset::Handset;

pub(crate) const CREW: &str = "sip:crew@x.example";
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
/// Longer than any test.
pub(crate) const NEVER: Duration = Duration::from_secs(3600);

pub(crate) fn id(name: &str) -> String {
    format!("sip:{name}@x.example")
}

/// Users a to e, of whom a to d are the crew. Reports are only aggregated once all are in.
pub(crate) fn config() -> Config {
    let mut config = Config::default();
    config.listen.set_port(0);
    config.timers.aggregation = NEVER;
    config.users = ["a", "b", "c", "d", "e"]
        .map(|name| User::new(id(name)))
        .into();
    config.groups = vec![Group::new(CREW, ["a", "b", "c", "d"].map(id))];
    config
}

pub(crate) struct Site {
    pub(crate) server: Server,
    pub(crate) store: ContentStore,
    pub(crate) key: SigningKey,
    admin: HttpServer,
    database: Database,
    folder: TempDir,
}

impl Site {
    pub(crate) async fn start(adjust: impl FnOnce(&mut Config)) -> Self {
        let mut config = config();
        adjust(&mut config);
        Self::fresh(config, false).await
    }

    pub(crate) async fn lab() -> Self {
        let mut config = Config::default();
        config.listen.set_port(0);
        Self::fresh(config, true).await
    }

    async fn fresh(config: Config, lab: bool) -> Self {
        Self::open(
            config,
            lab,
            SigningKey::generate(),
            tempfile::tempdir().unwrap(),
        )
        .await
    }

    async fn open(config: Config, lab: bool, key: SigningKey, folder: TempDir) -> Self {
        let database = Database::for_test(&folder.path().join("state.db"))
            .await
            .unwrap();
        let verifier = if lab {
            Verifier::lab()
        } else {
            Verifier::new(&key)
        };
        let engine = Engine::builder(mbcast_engine::Config::unpinned())
            .msrp("127.0.0.1:0".parse().unwrap())
            .start()
            .unwrap();
        let mut store = mbcast_content_store::Config::default();
        store.listen.set_port(0);
        let store = ContentStore::builder(
            store,
            database.clone(),
            verifier.clone(),
            folder.path().join("files"),
        );
        let store = store.start().await.unwrap();
        let server = Server::builder(config, database.clone(), verifier, engine)
            .lab(lab)
            .content_store(store.clone());
        let server = server.start().await.unwrap();
        let admin = HttpServer::start(
            Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap(),
            server.admin_router(),
        );
        Self {
            server,
            admin,
            store,
            key,
            database,
            folder,
        }
    }

    /// Stops without draining, and starts on the same folder.
    pub(crate) async fn restart(self, adjust: impl FnOnce(&mut Config)) -> Self {
        let Self {
            server,
            admin,
            store,
            key,
            database,
            folder,
        } = self;
        // With the database closed first, nothing is written that a crash would have lost.
        database.close().await;
        server.shutdown().await;
        store.shutdown().await;
        admin.shutdown().await;
        let mut config = config();
        adjust(&mut config);
        Self::open(config, false, key, folder).await
    }

    pub(crate) fn token(&self, name: &str) -> String {
        self.key.issue(&id(name), Scope::User, NEVER)
    }

    /// A handset that is logged on.
    pub(crate) async fn user(&self, name: &str) -> Handset {
        let handset = Handset::connect(self, &id(name)).await;
        assert_eq!(
            handset.register(&self.token(name), 3600).await.status(),
            200
        );
        handset
    }

    /// Handsets that are logged on and affiliated to the crew.
    pub(crate) async fn crew<const N: usize>(&self, names: [&str; N]) -> [Handset; N] {
        let mut handsets = Vec::new();
        for name in names {
            let handset = self.user(name).await;
            assert_eq!(handset.affiliate(&[CREW]).await.status(), 200);
            handsets.push(handset);
        }
        handsets.try_into().ok().unwrap()
    }

    /// Calls the admin API with a token, or none. `call` is a method and a path under `/api/v1`.
    pub(crate) async fn call_as(
        &self,
        token: Option<&str>,
        call: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> (u16, Value) {
        let (method, path) = call.split_once(' ').unwrap();
        http(
            method,
            &format!(
                "{}/api/v1{path}",
                self.admin.base_url().trim_end_matches('/')
            ),
            token,
            content_type,
            body,
        )
        .await
    }

    pub(crate) async fn admin(&self, call: &str, body: Value) -> (u16, Value) {
        let token = self.key.issue("tester", Scope::Admin, NEVER);
        self.call_as(
            Some(&token),
            call,
            "application/json",
            body.to_string().into(),
        )
        .await
    }

    pub(crate) async fn stored_messages(&self) -> u64 {
        let count = mbcast_storage::Statement::new("SELECT COUNT(*) FROM control_communications");
        self.database.query(count).await.unwrap()[0].get(0).unwrap()
    }

    /// Makes every write fail from now on.
    pub(crate) async fn lose_database(&self) {
        self.database.close().await;
    }

    pub(crate) async fn until(&self, holds: impl Fn(&Status) -> bool) {
        let wait = async {
            while !holds(&self.server.status()) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let waited = tokio::time::timeout(PATIENCE, wait).await;
        assert!(waited.is_ok(), "{:#?}", self.server.status());
    }
}

/// Asks until the answer is true.
pub(crate) async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    assert!(tokio::time::timeout(PATIENCE, wait).await.is_ok(), "{what}");
}

pub(crate) async fn http(
    method: &str,
    url: &str,
    token: Option<&str>,
    content_type: &str,
    body: Vec<u8>,
) -> (u16, Value) {
    let mut request = http::Request::builder()
        .method(method)
        .uri(url)
        .header("Content-Type", content_type);
    if let Some(token) = token {
        request = request.header("Authorization", format!("Bearer {token}"));
    }
    let response = HttpClient::new(Dialer::new())
        .request(request.body(body.into()).unwrap())
        .await
        .unwrap();
    let status = response.status().as_u16();
    let body = axum::body::to_bytes(response.into_body(), usize::MAX)
        .await
        .unwrap();
    (status, serde_json::from_slice(&body).unwrap_or_default())
}
