//! Puts a table of HTTP routes to a list of callers.

use std::collections::BTreeSet;

use mbcast_access::Scope;
use mbcast_net::{Dialer, HttpClient, Tls};
use serde_json::Value;

use super::world::World;
use crate::site::soon;

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];
/// Stands for a status where the TLS handshake fails.
pub(super) const NO_HANDSHAKE: u16 = 0;

#[derive(Clone)]
pub(super) struct Caller {
    name: &'static str,
    http: HttpClient,
    token: Option<String>,
}

impl Caller {
    pub(super) fn new(name: &'static str, tls: Tls, token: Option<String>) -> Self {
        let http = HttpClient::new(Dialer::new().tls(tls));
        Self { name, http, token }
    }

    pub(super) fn holding(world: &World, subject: &'static str, scope: Scope) -> Self {
        Self::new(
            subject,
            world.anonymous(),
            Some(world.token(subject, scope)),
        )
    }

    /// Those who would be `subject`, and have no valid token to show.
    pub(super) async fn strangers(world: &World, subject: &str, scope: Scope) -> Vec<(Self, u16)> {
        let tokens = [
            ("no credentials", None),
            (
                "an expired token",
                Some(world.expired_token(subject, scope).await),
            ),
            (
                "another deployment's token",
                Some(world.foreign_token(subject, scope)),
            ),
            ("a lab token", Some(subject.into())),
        ];
        let caller = |(name, token)| (Self::new(name, world.anonymous(), token), 401);
        tokens.map(caller).into()
    }

    pub(super) async fn send(
        &self,
        method: &str,
        url: &str,
        kind: &str,
        body: &str,
    ) -> (u16, String) {
        let mut request = http::Request::builder().method(method).uri(url);
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let request = request
            .header("content-type", kind)
            .body(body.to_owned().into());
        let Ok(response) = soon(self.http.request(request.unwrap())).await else {
            return (NO_HANDSHAKE, String::new());
        };
        let status = response.status().as_u16();
        let body = soon(axum::body::to_bytes(response.into_body(), usize::MAX)).await;
        (status, String::from_utf8_lossy(&body.unwrap()).into())
    }

    /// The answer to a request that must succeed.
    pub(super) async fn json(&self, method: &str, url: &str, body: &str) -> Value {
        let (status, answer) = self.send(method, url, "application/json", body).await;
        assert!(
            (200..300).contains(&status),
            "{method} {url}: {status} {answer}"
        );
        serde_json::from_str(&answer).unwrap_or_default()
    }
}

/// A request, who is refused it and how, and who is granted it.
pub(super) struct Row {
    method: &'static str,
    template: String,
    url: String,
    body: (&'static str, String),
    refused: Vec<(Caller, u16)>,
    granted: (Caller, u16),
}

impl Row {
    pub(super) fn body(&mut self, kind: &'static str, body: impl Into<String>) -> &mut Self {
        self.body = (kind, body.into());
        self
    }

    pub(super) fn json(&mut self, body: impl ToString) -> &mut Self {
        self.body("application/json", body.to_string())
    }

    pub(super) fn refuses(&mut self, caller: &Caller, status: u16) -> &mut Self {
        self.refused.push((caller.clone(), status));
        self
    }

    async fn expect(&self, (caller, wanted): &(Caller, u16)) {
        let Self { method, url, .. } = self;
        let (status, answer) = caller.send(method, url, self.body.0, &self.body.1).await;
        assert_eq!(
            status, *wanted,
            "{method} {url} with {}: {answer}",
            caller.name
        );
    }
}

pub(super) struct Table {
    base: String,
    /// What each `{name}` in a path stands for.
    values: Vec<(&'static str, String)>,
    /// Refused by each row that is added from now on.
    pub(super) refused: Vec<(Caller, u16)>,
    rows: Vec<Row>,
}

impl Table {
    pub(super) fn new(base: &str, refused: Vec<(Caller, u16)>) -> Self {
        Self {
            base: base.into(),
            values: Vec::new(),
            refused,
            rows: Vec::new(),
        }
    }

    pub(super) fn set(&mut self, name: &'static str, value: impl ToString) {
        self.values.insert(0, (name, value.to_string()));
    }

    /// Adds `route`, a method and a path, which `caller` is granted with `status`.
    pub(super) fn row(&mut self, route: &str, caller: &Caller, status: u16) -> &mut Row {
        let (method, path) = route.split_once(' ').unwrap();
        let fill = |path: String, (name, value): &(&str, String)| {
            path.replace(&format!("{{{name}}}"), value)
        };
        self.rows.push_mut(Row {
            method: METHODS
                .into_iter()
                .chain(["HEAD"])
                .find(|known| *known == method)
                .unwrap(),
            template: path.split('?').next().unwrap().into(),
            url: self.base.clone() + &self.values.iter().fold(path.into(), fill),
            body: ("text/plain", String::new()),
            refused: self.refused.clone(),
            granted: (caller.clone(), status),
        })
    }

    pub(super) fn paths(&self) -> BTreeSet<&str> {
        self.rows.iter().map(|row| &*row.template).collect()
    }

    fn has(&self, method: &str, path: &str) -> bool {
        (self.rows.iter()).any(|row| row.method == method && row.template == path)
    }

    /// Fails if an operation of an OpenAPI document has no row.
    pub(super) fn assert_covers(&self, document: &Value) {
        let paths = document["paths"].as_object().unwrap();
        assert!(!paths.is_empty());
        for (path, operations) in paths {
            for method in METHODS {
                let listed = operations.get(method.to_lowercase()).is_some();
                assert!(
                    !listed || self.has(method, path),
                    "no row for {method} {path}"
                );
            }
        }
    }

    /// Makes every refused request, and shows that no path has a method that the table lacks.
    pub(super) async fn refuse(&self) {
        for row in &self.rows {
            for refusal in &row.refused {
                row.expect(refusal).await;
            }
            for method in METHODS
                .iter()
                .filter(|method| !self.has(method, &row.template))
            {
                let (status, _) = row.granted.0.send(method, &row.url, "text/plain", "").await;
                assert_eq!(status, 405, "no row for {method} {}", row.template);
            }
        }
    }

    /// Makes every granted request, in order. A removal that succeeds here was not done before.
    pub(super) async fn grant(&self) {
        for row in &self.rows {
            row.expect(&row.granted).await;
        }
    }
}

/// How often `mark` stands in a source folder: a count of routes that no OpenAPI document has.
pub(super) fn count_in(folder: &str, mark: &str) -> usize {
    let files = std::fs::read_dir(format!("{}/{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let sources = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap());
    sources.map(|source| source.matches(mark).count()).sum()
}
