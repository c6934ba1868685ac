//! The HTTP interface of both stores.

mod audit;
mod download;
mod flags;
mod inflow;
mod objects;
mod partner;
mod place;
mod refusal;
mod representation;
mod search;
mod turns;
mod upload;

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use http::{HeaderMap, StatusCode};
use mbcast_access::{RateLimit, Scope, TokenError, Verifier};
use parking_lot::RwLock;

use crate::files::{ANONYMOUS, Files};
use crate::{Config, MessageStore, Policy};
pub(crate) use partner::PARTNER_PATH;
use refusal::Refusal;
use turns::Turns;

type Answer = Result<Response, Refusal>;

pub(crate) struct Service {
    pub(crate) files: Arc<Files>,
    pub(crate) messages: MessageStore,
    pub(crate) policy: RwLock<Option<Arc<dyn Policy>>>,
    verifier: Verifier,
    base_url: String,
    downloads: Turns,
    uploads: Turns,
    requests: RateLimit,
}

/// Makes a route's handler from a function of the service and the request.
macro_rules! handler {
    ($function:path) => {
        |State(service): State<Arc<Service>>, request: axum::extract::Request| async move {
            let witness = $crate::web::audit::Witness::of(&service, &request);
            let answer = $function(&service, request).await;
            service.conclude(witness, answer)
        }
    };
}
use handler;

impl Service {
    pub(crate) fn new(
        files: Arc<Files>,
        messages: MessageStore,
        verifier: Verifier,
        config: &Config,
        base_url: String,
    ) -> Self {
        let each = |limit| (!verifier.is_lab()).then_some(limit);
        let (downloads, uploads) = (
            Turns::new(config.max_downloads, each(config.user_downloads)),
            Turns::new(config.max_uploads, each(config.user_uploads)),
        );
        Self {
            files,
            messages,
            policy: RwLock::default(),
            verifier,
            base_url,
            downloads,
            uploads,
            requests: RateLimit::new(config.user_requests_per_second),
        }
    }

    pub(crate) fn routes(self: &Arc<Self>) -> Router {
        Router::new()
            .route("/files", post(handler!(upload::upload)))
            .route("/files/", post(handler!(upload::upload)))
            .route(
                "/files/{id}",
                get(handler!(download::download)).delete(handler!(download::remove)),
            )
            .route(
                "/partners/{*url}",
                get(handler!(download::download)).delete(handler!(download::remove)),
            )
            .merge(objects::routes())
            .fallback(handler!(unknown))
            .with_state(self.clone())
    }

    fn conclude(&self, witness: audit::Witness<'_>, answer: Answer) -> Response {
        let response = answer.unwrap_or_else(|refusal| refusal.into_response(&self.files.counters));
        witness.saw(response.status());
        response
    }

    /// The MCData ID in the request's token.
    fn user(&self, headers: &HeaderMap) -> Result<String, Refusal> {
        self.admitted(self.verifier.verify_bearer(headers, Scope::User)?.subject)
    }

    /// A token outlives its user's removal.
    fn admitted(&self, user: String) -> Result<String, Refusal> {
        if self.policy().is_some_and(|policy| !policy.admits(&user)) {
            return Err(Refusal::forbidden(
                "the token's user is unknown or disabled",
            ));
        }
        if !self.verifier.is_lab() && !self.requests.admits(&user, Instant::now()) {
            return Err(Refusal::too_many("too many requests from this user"));
        }
        Ok(user)
    }

    /// As [`user`](Self::user), but lab mode admits a request without a token.
    fn user_or_anonymous(&self, headers: &HeaderMap) -> Result<String, Refusal> {
        match self.verifier.verify_bearer(headers, Scope::User) {
            Err(TokenError::Missing) if self.verifier.is_lab() => Ok(ANONYMOUS.into()),
            verified => self.admitted(verified?.subject),
        }
    }

    fn is_anonymous(&self, user: &str) -> bool {
        self.verifier.is_lab() && user == ANONYMOUS
    }

    fn policy(&self) -> Option<Arc<dyn Policy>> {
        self.policy.read().clone()
    }
}

async fn unknown(_: &Service, _: axum::extract::Request) -> Answer {
    Err(Refusal::not_found("no such resource"))
}

fn json(status: StatusCode, value: serde_json::Value) -> Response {
    axum::response::IntoResponse::into_response((status, axum::Json(value)))
}

/// A 201 for the resource at `url`.
fn created(url: &str, description: serde_json::Value) -> Answer {
    let mut response = json(StatusCode::CREATED, description);
    response.headers_mut().insert(
        http::header::LOCATION,
        url.parse().map_err(crate::Error::other)?,
    );
    Ok(response)
}

fn no_content() -> Answer {
    Ok(axum::response::IntoResponse::into_response(
        StatusCode::NO_CONTENT,
    ))
}

/// The value of a query parameter.
fn query(uri: &http::Uri, name: &str) -> Option<String> {
    url::form_urlencoded::parse(uri.query()?.as_bytes())
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into())
}
