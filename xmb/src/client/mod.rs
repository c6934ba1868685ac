//! The content provider's side of xMB.

mod error;
mod feed;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{Method, Request, Response, StatusCode, request};
use http_body_util::{BodyExt, Limited};
use mbcast_net::{Body, HttpClient};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

pub use self::error::Error;
pub use self::feed::NotificationFeed;
use crate::{
    ACCEPTED_FEATURES, Features, Notification, OPTIONAL_FEATURES, REQUIRED_FEATURES, Report,
    Service, ServiceId, Session, SessionId, Spelling, encode_name,
};

const TIME_LIMIT: Duration = Duration::from_secs(45);
/// A push gets a second more for each of these bytes: it may be as slow as 256 kbit/s.
const SLOWEST_PUSH: u64 = 32_000;
/// Room for tens of thousands of sessions or notifications.
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// A client of one BM-SC. Clones share its connections.
#[derive(Clone)]
pub struct Client {
    http: HttpClient,
    base: Arc<str>,
    token: Option<Arc<str>>,
    spelling: Spelling,
}

impl Client {
    /// A client of the API at `base`, to which `/xmb/v1.0` is added if it has no path.
    pub fn new(http: HttpClient, mut base: Url) -> Self {
        if base.path() == "/" {
            base.set_path(crate::BASE_PATH);
        }
        Self {
            http,
            base: base.as_str().trim_end_matches('/').into(),
            token: None,
            spelling: Spelling::default(),
        }
    }

    /// Sends a bearer token with each request.
    #[must_use]
    pub fn with_token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into().into());
        self
    }

    /// Writes sessions in this spelling.
    #[must_use]
    pub fn with_spelling(mut self, spelling: Spelling) -> Self {
        self.spelling = spelling;
        self
    }

    /// Creates a service, and returns the features agreed for it (5.2.1.2.2, 9.1).
    pub async fn create_service(
        &self,
        required: Features,
        optional: Features,
    ) -> Result<(ServiceId, Features), Error> {
        let mut request = self
            .request(Method::POST, "/services")
            .header(CONTENT_LENGTH, 0);
        if let Some(headers) = request.headers_mut() {
            required.write_header(headers, REQUIRED_FEATURES);
            optional.write_header(headers, OPTIONAL_FEATURES);
        }
        let answer = self.send(request, Body::empty(), TIME_LIMIT).await?;
        let (accepted, _) = Features::from_headers(answer.headers(), &ACCEPTED_FEATURES);
        Ok((
            ServiceId(created(answer.body(), "service-res-id")?),
            accepted,
        ))
    }

    /// This content provider's services.
    pub async fn services(&self) -> Result<Vec<Service>, Error> {
        self.list("/services").await
    }

    /// One service.
    pub async fn service(&self, id: ServiceId) -> Result<Service, Error> {
        decode(self.get(&service_path(id)).await?)
    }

    /// Changes the properties that are set in `patch`, and returns the whole service.
    pub async fn patch_service(&self, id: ServiceId, patch: &Service) -> Result<Service, Error> {
        decode(
            self.modify(Method::PATCH, &service_path(id), encode(patch)?)
                .await?,
        )
    }

    /// Replaces a service's properties; those not set go back to their defaults.
    pub async fn put_service(&self, id: ServiceId, service: &Service) -> Result<Service, Error> {
        decode(
            self.modify(Method::PUT, &service_path(id), encode(service)?)
                .await?,
        )
    }

    /// Deletes a service and its sessions.
    pub async fn delete_service(&self, id: ServiceId) -> Result<(), Error> {
        self.delete(&service_path(id)).await
    }

    /// Creates a session with default properties (5.2.2.2.2).
    pub async fn create_session(&self, service: ServiceId) -> Result<SessionId, Error> {
        let request = self
            .request(Method::POST, &format!("/services/{service}/sessions"))
            .header(CONTENT_LENGTH, 0);
        let answer = self.send(request, Body::empty(), TIME_LIMIT).await?;
        Ok(SessionId {
            service,
            session: created(answer.body(), "session-res-id")?,
        })
    }

    /// A service's sessions.
    pub async fn sessions(&self, service: ServiceId) -> Result<Vec<Session>, Error> {
        let sessions = self.list(&format!("/services/{service}/sessions")).await?;
        sessions.into_iter().map(decode_session).collect()
    }

    /// One session.
    pub async fn session(&self, id: SessionId) -> Result<Session, Error> {
        decode_session(self.get(&session_path(id)).await?)
    }

    /// Changes the properties that are set in `patch`, and returns the whole session.
    pub async fn patch_session(&self, id: SessionId, patch: &Session) -> Result<Session, Error> {
        self.modify_session(Method::PATCH, id, patch).await
    }

    /// Replaces a session's properties; those not set go back to their defaults.
    pub async fn put_session(&self, id: SessionId, session: &Session) -> Result<Session, Error> {
        self.modify_session(Method::PUT, id, session).await
    }

    /// Deletes a session, whatever its state.
    pub async fn delete_session(&self, id: SessionId) -> Result<(), Error> {
        self.delete(&session_path(id)).await
    }

    /// Streams a file of `length` bytes to a push session (6.2.2), as `name` below `push_url`.
    pub async fn push(
        &self,
        push_url: &str,
        name: &str,
        content_type: &str,
        length: u64,
        body: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<(), Error> {
        let url = format!("{}/{}", push_url.trim_end_matches('/'), encode_name(name));
        let request = self
            .follow(Method::PUT, &url)?
            .header(CONTENT_TYPE, content_type)
            .header(CONTENT_LENGTH, length);
        let limit = TIME_LIMIT + Duration::from_secs(length / SLOWEST_PUSH);
        self.send(request, Body::from_stream(body), limit)
            .await
            .map(drop)
    }

    /// Fetches the SA file at a session's `sa-file-url`.
    pub async fn sa_file(&self, sa_file_url: &str) -> Result<Bytes, Error> {
        Ok(self
            .send(
                self.follow(Method::GET, sa_file_url)?,
                Body::empty(),
                TIME_LIMIT,
            )
            .await?
            .into_body())
    }

    /// The reports about a service (5.2.3).
    pub async fn service_reports(&self, id: ServiceId) -> Result<Vec<Report>, Error> {
        self.list(&format!("{}/reports", service_path(id))).await
    }

    /// The reports about a session.
    pub async fn session_reports(&self, id: SessionId) -> Result<Vec<Report>, Error> {
        self.list(&format!("{}/reports", session_path(id))).await
    }

    /// The notifications that the BM-SC holds now.
    pub async fn notifications(&self) -> Result<Vec<Notification>, Error> {
        self.list("/notifications").await
    }

    /// Follows the notifications, starting with those that the BM-SC holds now.
    pub fn notification_feed(&self) -> NotificationFeed {
        NotificationFeed::new(self.clone())
    }

    async fn modify_session(
        &self,
        method: Method,
        id: SessionId,
        session: &Session,
    ) -> Result<Session, Error> {
        let mut json = encode(session)?;
        self.spelling.respell(&mut json);
        decode_session(self.modify(method, &session_path(id), json).await?)
    }

    async fn modify(&self, method: Method, path: &str, json: Value) -> Result<Value, Error> {
        let request = self
            .request(method, path)
            .header(CONTENT_TYPE, "application/json");
        let answer = self
            .send(request, json.to_string().into(), TIME_LIMIT)
            .await?;
        match answer.status() {
            StatusCode::NO_CONTENT => self.get(path).await,
            _ => parse(answer.body()),
        }
    }

    async fn get(&self, path: &str) -> Result<Value, Error> {
        parse(
            self.send(self.request(Method::GET, path), Body::empty(), TIME_LIMIT)
                .await?
                .body(),
        )
    }

    /// Annex B gives a session's reports as one object rather than a list, and an empty collection
    /// may be any content that says so (5.2.1.2.5).
    async fn list<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, Error> {
        match self.get(path).await? {
            list @ Value::Array(_) => decode(list),
            one if one.get("id").is_some() => Ok(vec![decode(one)?]),
            _ => Ok(Vec::new()),
        }
    }

    async fn delete(&self, path: &str) -> Result<(), Error> {
        self.send(
            self.request(Method::DELETE, path),
            Body::empty(),
            TIME_LIMIT,
        )
        .await
        .map(drop)
    }

    fn request(&self, method: Method, path: &str) -> request::Builder {
        Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.base))
    }

    /// A request to a URL that the BM-SC gave, which must not take the token out of TLS.
    fn follow(&self, method: Method, url: &str) -> Result<request::Builder, Error> {
        if self.base.starts_with("https:") && !url.starts_with("https:") {
            return Err(Error::BadAnswer(format!("{url:?} is not an https URL")));
        }
        Ok(Request::builder().method(method).uri(url))
    }

    async fn send(
        &self,
        mut request: request::Builder,
        body: Body,
        limit: Duration,
    ) -> Result<Response<Bytes>, Error> {
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request
            .body(body)
            .map_err(|error| Error::BadRequest(error.to_string()))?;
        let exchange = async {
            let (head, body) = self
                .http
                .request(request)
                .await
                .map_err(|error| error.to_string())?
                .into_parts();
            let body = Limited::new(body, MAX_ANSWER_BYTES)
                .collect()
                .await
                .map_err(|error| error.to_string())?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        let timed_out = |_| Err(format!("timed out after {} s", limit.as_secs()));
        let answer = tokio::time::timeout(limit, exchange)
            .await
            .unwrap_or_else(timed_out)
            .map_err(Error::Unreachable)?;
        if answer.status().is_success() {
            Ok(answer)
        } else {
            Err(Error::refused(answer.status(), answer.body()))
        }
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client")
            .field("base", &self.base)
            .finish_non_exhaustive()
    }
}

fn service_path(id: ServiceId) -> String {
    format!("/services/{id}")
}

fn session_path(id: SessionId) -> String {
    format!("/services/{}/sessions/{}", id.service, id.session)
}

fn encode(resource: &impl Serialize) -> Result<Value, Error> {
    serde_json::to_value(resource).map_err(|error| Error::BadRequest(error.to_string()))
}

fn parse(body: &[u8]) -> Result<Value, Error> {
    if body.is_empty() {
        return Ok(Value::Null);
    }
    serde_json::from_slice(body).map_err(|error| Error::BadAnswer(format!("not JSON: {error}")))
}

fn decode<T: DeserializeOwned>(json: Value) -> Result<T, Error> {
    serde_path_to_error::deserialize(json).map_err(|error| Error::BadAnswer(error.to_string()))
}

fn decode_session(mut json: Value) -> Result<Session, Error> {
    Spelling::AnnexB.respell(&mut json);
    decode(json)
}

fn created(body: &[u8], key: &str) -> Result<u32, Error> {
    let id = crate::scalar::text_of(parse(body)?.get(key).cloned().unwrap_or_default());
    id.parse()
        .map_err(|_| Error::BadAnswer(format!("{key} is missing or not a number")))
}
