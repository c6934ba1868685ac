//! The BM-SC under test: requests that are logged, and the services to delete afterwards.

use std::cell::RefCell;
use std::fmt::Write;
use std::time::{Duration, Instant};

use http::{Request, header};
use mbcast_net::{Body, Dialer, HttpClient, Tls};
use mbcast_xmb::{BASE_PATH, Feature, Features, Notification, Session, Spelling};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::super::report::{Exchange, Verdict, require};
use super::Args;
use super::call::{Answer, Call};

const LEAST_ANSWER_LIMIT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_ANSWER_BYTES: usize = 64 << 20;
/// Of each body, in the report.
const SHOWN_BYTES: usize = 2000;

pub(super) struct Peer {
    http: HttpClient,
    anonymous_http: HttpClient,
    base: String,
    token: Option<String>,
    pub(super) has_certificate: bool,
    spelling: Spelling,
    pub(super) timeout: Duration,
    services: RefCell<Vec<String>>,
}

impl Peer {
    pub(super) fn new(args: &Args, own: Option<Tls>, anonymous: Option<Tls>) -> Self {
        let client =
            |tls: Option<Tls>| HttpClient::new(tls.into_iter().fold(Dialer::new(), Dialer::tls));
        let path = if args.url.path() == "/" {
            BASE_PATH
        } else {
            ""
        };
        Self {
            has_certificate: own.is_some() && args.certificate.is_some(),
            http: client(own),
            anonymous_http: client(anonymous),
            base: format!("{}{path}", args.url.as_str().trim_end_matches('/')),
            token: args.token.clone(),
            spelling: args.spelling,
            timeout: args.timeout,
            services: RefCell::default(),
        }
    }

    pub(super) fn base(&self) -> &str {
        &self.base
    }

    pub(super) fn has_credentials(&self) -> bool {
        self.has_certificate || self.token.is_some()
    }

    /// Sends a request. A service that it creates is noted for [`Self::clean_up`].
    pub(super) async fn send(&self, log: &mut Exchange, call: Call<'_>) -> Result<Answer, Verdict> {
        let url = if call.url.starts_with('/') {
            format!("{}{}", self.base, call.url)
        } else {
            call.url.to_owned()
        };
        require(
            url.starts_with("https:") || !self.base.starts_with("https:"),
            || format!("{url} is not an https URL"),
        )?;
        log.sent(shown(
            format!("{} {url}", call.method),
            call.headers.iter().map(|(name, value)| (*name, &**value)),
            &call.body,
        ));
        let mut request = Request::builder().method(call.method).uri(url);
        if !matches!(call.method, "GET" | "DELETE") {
            request = request.header(header::CONTENT_LENGTH, call.body.len());
        }
        if let Some(token) = self.token.as_ref().filter(|_| !call.anonymous) {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = call.headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, value)
        });
        let http = if call.anonymous {
            &self.anonymous_http
        } else {
            &self.http
        };
        let exchange = async {
            let (head, body) = http
                .request(request.body(Body::from(call.body))?)
                .await?
                .into_parts();
            Ok::<_, Verdict>((head, axum::body::to_bytes(body, MAX_ANSWER_BYTES).await?))
        };
        let answered = tokio::time::timeout(self.timeout.max(LEAST_ANSWER_LIMIT), exchange).await;
        let (head, body) = answered.map_err(|_| Verdict::fail("no answer in time"))??;
        let headers = head
            .headers
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("3gpp"));
        log.received(shown(
            head.status.to_string(),
            headers.map(|(name, value)| (name.as_str(), value.to_str().unwrap_or("?"))),
            &body,
        ));

        let answer = Answer {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
        };
        if (call.method, call.url) == ("POST", "/services")
            && let Ok(json) = answer.json::<Value>()
        {
            let id = &json["service-res-id"];
            let id = id.as_u64().or_else(|| id.as_str()?.parse().ok());
            self.services
                .borrow_mut()
                .extend(id.map(|id| format!("/services/{id}")));
        }
        Ok(answer)
    }

    /// Deletes the services that the probe made, and with them their sessions.
    pub(super) async fn clean_up(&self) {
        // Each stays on the list until it is done, in case this is interrupted and run again.
        while let Some(path) = self.last_service() {
            let answer = self
                .send(&mut Exchange::default(), Call::new("DELETE", &path))
                .await;
            if answer
                .and_then(|answer| answer.expect(&[200, 204, 404]))
                .is_err()
            {
                tracing::warn!("could not delete {}{path}", self.base);
            }
            self.services.borrow_mut().pop();
        }
    }

    fn last_service(&self) -> Option<String> {
        self.services.borrow().last().cloned()
    }

    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        log: &mut Exchange,
        path: &str,
    ) -> Result<T, Verdict> {
        self.send(log, Call::new("GET", path))
            .await?
            .expect(&[200])?
            .json()
    }

    pub(super) async fn try_modify(
        &self,
        log: &mut Exchange,
        method: &str,
        path: &str,
        mut json: Value,
    ) -> Result<Answer, Verdict> {
        self.spelling.respell(&mut json);
        self.send(
            log,
            Call::new(method, path).body("application/json", json.to_string()),
        )
        .await
    }

    pub(super) async fn modify(
        &self,
        log: &mut Exchange,
        method: &str,
        path: &str,
        json: Value,
    ) -> Result<(), Verdict> {
        self.try_modify(log, method, path, json)
            .await?
            .expect(&[200, 204])
            .map(drop)
    }

    /// Creates a service and returns its path. The check is not supported without all of `needed`.
    pub(super) async fn service(
        &self,
        log: &mut Exchange,
        needed: &[Feature],
    ) -> Result<String, Verdict> {
        let wished = Features::of(needed).union(Features::of(&[
            Feature::FilePush,
            Feature::FilePull,
            Feature::SaProfile,
        ]));
        let answer = self
            .send(
                log,
                Call::new("POST", "/services").header("3gpp-Optional-Features", wished),
            )
            .await?
            .expect(&[201])?;
        let path = format!("/services/{}", answer.id("service-res-id")?);
        match Features::of(needed).without(answer.accepted()) {
            Features::NONE => Ok(path),
            lacking => Err(Verdict::not_supported(format_args!(
                "{lacking} was not accepted"
            ))),
        }
    }

    /// Creates a session and returns its path.
    pub(super) async fn session(
        &self,
        log: &mut Exchange,
        service: &str,
    ) -> Result<String, Verdict> {
        let sessions = format!("{service}/sessions");
        let id = self
            .send(log, Call::new("POST", &sessions))
            .await?
            .expect(&[201])?
            .id("session-res-id")?;
        Ok(format!("{sessions}/{id}"))
    }

    /// Reads a session in either spelling.
    pub(super) async fn read_session(
        &self,
        log: &mut Exchange,
        path: &str,
    ) -> Result<Session, Verdict> {
        let mut json = self.get(log, path).await?;
        Spelling::AnnexB.respell(&mut json);
        Ok(serde_path_to_error::deserialize(json)?)
    }

    /// Tries `attempt` until it finds something. Only the last try is logged.
    pub(super) async fn wait<T>(
        &self,
        log: &mut Exchange,
        what: &str,
        extra: Duration,
        attempt: impl AsyncFn(&mut Exchange) -> Result<Option<T>, Verdict>,
    ) -> Result<T, Verdict> {
        let deadline = Instant::now() + self.timeout + extra;
        while Instant::now() < deadline {
            match attempt(&mut Exchange::default()).await {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => tokio::time::sleep(POLL_INTERVAL).await,
                Err(_) => break,
            }
        }
        attempt(log)
            .await?
            .ok_or_else(|| Verdict::fail(format_args!("timed out waiting for {what}")))
    }

    /// Waits for a notification with this name about the session at `path`.
    pub(super) async fn notified(
        &self,
        log: &mut Exchange,
        path: &str,
        name: &str,
    ) -> Result<Notification, Verdict> {
        let found = async |log: &mut Exchange| {
            let all: Value = self.get(log, "/notifications").await?;
            let mut all = all
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|one| serde_json::from_value(one.clone()).ok());
            Ok(all.find(|one| is_about(one, path, name)))
        };
        self.wait(log, name, Duration::ZERO, found).await
    }
}

pub(super) fn is_about(notification: &Notification, path: &str, name: &str) -> bool {
    let source = notification
        .session()
        .map(|id| format!("/services/{}/sessions/{}", id.service, id.session));
    notification.message_name == name && source.as_deref() == Some(path)
}

fn shown<'a>(
    mut text: String,
    headers: impl Iterator<Item = (&'a str, &'a str)>,
    body: &[u8],
) -> String {
    for (name, value) in headers {
        let _ = write!(text, "\n  {name}: {value}");
    }
    let _ = match str::from_utf8(body) {
        Ok("") => Ok(()),
        Ok(body) if body.len() <= SHOWN_BYTES => write!(text, "\n  {body}"),
        Ok(body) => write!(
            text,
            "\n  {}... ({} bytes)",
            &body[..body.floor_char_boundary(SHOWN_BYTES)],
            body.len()
        ),
        Err(_) => write!(text, "\n  ({} bytes)", body.len()),
    };
    text
}
