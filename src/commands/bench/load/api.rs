//! JSON requests to whichever of several servers answers.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http::{Method, Request};
use mbcast_net::{Body, Dialer, HttpClient};
use serde_json::Value;
use url::Url;

use super::miss::Miss;

/// Far more than any answer that is asked for here.
const MAX_ANSWER: usize = 1 << 20;

pub(super) struct Api {
    http: HttpClient,
    roots: Vec<Url>,
    turn: AtomicUsize,
    patience: Duration,
}

impl Api {
    pub(super) fn new(roots: &[Url], patience: Duration) -> Self {
        Self {
            http: HttpClient::new(Dialer::new()),
            roots: roots.to_vec(),
            turn: AtomicUsize::new(0),
            patience,
        }
    }

    /// After a failure the next server is asked. What does not exist reads as null.
    pub(super) async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Value, Miss> {
        let turn = self.turn.load(Ordering::Relaxed);
        let root = self.roots[turn % self.roots.len()].as_str();
        let url = format!("{}/{path}", root.trim_end_matches('/'));
        let outcome = tokio::time::timeout(self.patience, self.exchange(method, url, body)).await;
        (outcome.unwrap_or(Err(Miss::Unanswered("timeout"))))
            .inspect_err(|_| self.turn.store(turn + 1, Ordering::Relaxed))
    }

    /// As [`call`](Self::call), for what the run cannot start without.
    pub(super) async fn prepare(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> anyhow::Result<Value> {
        const ATTEMPTS: usize = 8;
        let mut attempts = 1;
        loop {
            match self.call(method.clone(), path, body.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(miss) if attempts == ATTEMPTS * self.roots.len() => anyhow::bail!(
                    "{method} {path} at {} failed ({miss}); is `mbcast serve --lab` running there?",
                    self.roots[0]
                ),
                Err(_) => attempts += 1,
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    async fn exchange(
        &self,
        method: Method,
        url: String,
        body: Option<Value>,
    ) -> Result<Value, Miss> {
        let broken = Miss::Unanswered("connection");
        let request = Request::builder()
            .method(&method)
            .uri(url)
            .header("content-type", "application/json")
            .body(body.map_or_else(Body::empty, |json| json.to_string().into()))
            .map_err(|_| broken.clone())?;
        let response = self.http.request(request).await;
        let (head, body) = response.map_err(|_| broken.clone())?.into_parts();
        let body = axum::body::to_bytes(body, MAX_ANSWER).await;
        let body = body.map_err(|_| broken)?;
        match head.status.as_u16() {
            200..300 => Ok(serde_json::from_slice(&body).unwrap_or_default()),
            404 if method == Method::GET => Ok(Value::Null),
            status => Err(Miss::Refused(format!("HTTP {status}"))),
        }
    }
}
