use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Request};
use mbcast_access::Verifier;
use mbcast_content_store::{AnyUser, Builder, Config, ContentStore, FileInfo, NewFile};
use mbcast_net::{Body, Dialer, HttpClient};
use mbcast_storage::Database;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const ALICE: &str = "sip:alice@x";
pub(crate) const BOB: &str = "sip:bob@x";
pub(crate) const EVE: &str = "sip:eve@x";

pub(crate) struct Fixture {
    pub(crate) store: ContentStore,
    pub(crate) dir: TempDir,
    database: Database,
    config: Config,
    client: HttpClient,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub(crate) fn assert_refused(&self, status: u16, words: &str) {
        assert_eq!(self.status, status, "{:?}", self.body);
        assert!(
            self.json()["error"].as_str().unwrap().contains(words),
            "{:?}",
            self.body
        );
    }
}

impl Fixture {
    pub(crate) async fn start() -> Self {
        Self::with(|_| ()).await
    }

    pub(crate) async fn with(change: impl FnOnce(&mut Config)) -> Self {
        Self::build(Verifier::lab(), change, |builder| builder).await
    }

    pub(crate) async fn build(
        verifier: Verifier,
        change: impl FnOnce(&mut Config),
        finish: impl FnOnce(Builder) -> Builder,
    ) -> Self {
        let mut config = Config::default();
        config.listen.set_port(0);
        change(&mut config);
        Self::open(tempfile::tempdir().unwrap(), config, verifier, finish).await
    }

    async fn open(
        dir: TempDir,
        config: Config,
        verifier: Verifier,
        finish: impl FnOnce(Builder) -> Builder,
    ) -> Self {
        let database = Database::for_test(&dir.path().join("state.db"))
            .await
            .unwrap();
        let builder = ContentStore::builder(
            config.clone(),
            database.clone(),
            verifier,
            dir.path().join("files"),
        );
        let store = finish(builder).start().await.unwrap();
        store.set_policy(Arc::new(AnyUser));
        Self {
            store,
            dir,
            database,
            config,
            client: HttpClient::new(Dialer::new()),
        }
    }

    /// Starts again from what is on disk, on another port.
    pub(crate) async fn restart(self) -> Self {
        self.store.shutdown().await;
        self.database.close().await;
        Self::open(self.dir, self.config, Verifier::lab(), |builder| builder).await
    }

    pub(crate) async fn add(&self, bytes: &Bytes) -> Arc<FileInfo> {
        let mut upload = self.store.create(NewFile::new(ALICE)).await.unwrap();
        upload.write(bytes.clone()).await.unwrap();
        upload.finish().await.unwrap()
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.store.local_addr())
    }

    /// Sends a request, without a token if `token` is empty, and leaves the answer's body unread.
    pub(crate) async fn begin(
        &self,
        token: &str,
        method: &str,
        url: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> http::Response<Body> {
        let mut request = Request::builder().method(method).uri(url);
        if !token.is_empty() {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let request = headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
        soon(self.client.request(request.body(body.into()).unwrap()))
            .await
            .unwrap()
    }

    pub(crate) async fn send(
        &self,
        token: &str,
        method: &str,
        url: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> Reply {
        let (head, body) = self
            .begin(token, method, url, headers, body)
            .await
            .into_parts();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: read_all(body).await.unwrap(),
        }
    }

    pub(crate) async fn get(&self, token: &str, url: &str) -> Reply {
        self.send(token, "GET", url, &[], ()).await
    }

    pub(crate) async fn post(
        &self,
        token: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> Reply {
        self.send(token, "POST", &self.store.upload_url(), headers, body)
            .await
    }

    pub(crate) fn files_on_disk(&self) -> usize {
        std::fs::read_dir(self.dir.path().join("files"))
            .unwrap()
            .count()
    }

    pub(crate) async fn assert_empty(&self) {
        assert_eq!(
            (self.store.status().files, self.store.status().stored_bytes),
            (0, 0)
        );
        until(|| self.files_on_disk() == 0).await;
    }

    pub(crate) fn faults(&self, reason: &str) -> u64 {
        self.store.status().faults.get(reason).copied().unwrap_or(0)
    }
}

pub(crate) async fn read_all(body: Body) -> Result<Bytes, axum::Error> {
    soon(axum::body::to_bytes(body, usize::MAX)).await
}

/// Bytes that differ from place to place, so that a wrong offset shows.
pub(crate) fn content(size: usize) -> Bytes {
    let period: Vec<u8> = (0..65_521u32)
        .map(|n| (n.wrapping_mul(2_654_435_761) >> 24) as u8)
        .collect();
    Bytes::from(period.repeat(size / period.len() + 1)).slice(..size)
}

pub(crate) const MIXED: (&str, &str) = ("content-type", "multipart/mixed; boundary=\"a'b (c)\"");

/// A multipart body of parts, each given as its header lines and its content.
pub(crate) fn multipart(parts: &[(&str, &[u8])]) -> Vec<u8> {
    let mut body = b"a preamble\r\n".to_vec();
    for (headers, content) in parts {
        body.extend(
            [
                format!("--a'b (c)\r\n{headers}\r\n\r\n").as_bytes(),
                content,
                b"\r\n",
            ]
            .concat(),
        );
    }
    [&body[..], b"--a'b (c)--\r\n"].concat()
}

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .unwrap()
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}
