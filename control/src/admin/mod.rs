//! The admin API: the directory, bulk import, the history, and acting on traffic.

mod draft;
mod entries;
mod history;
mod import;
mod planner;
mod problem;
mod send;
mod traffic;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Path, Request};
use axum::routing::{delete, get, post, put};
use bytes::Bytes;
use http::request::Parts;
use http::{StatusCode, header};
use mbcast_access::Scope;
use serde::de::DeserializeOwned;

use problem::Problem;

use crate::directory::{Alias, FieldError, Group, User};
use crate::id::Id;
use crate::node::Node;

/// A group of 100,000 members, a CSV file of several times as many users, or a test file.
const MAX_BODY_BYTES: usize = 64 << 20;

pub(crate) fn router(node: Arc<Node>) -> Router {
    let routes = Router::new()
        .merge(entries::routes::<User>("/users"))
        .merge(entries::routes::<Group>("/groups"))
        .merge(entries::routes::<Alias>("/aliases"))
        .route("/users/{id}/devices", get(traffic::devices))
        .route(
            "/users/{id}/location-request",
            post(traffic::request_location),
        )
        .route("/groups/{id}/members", post(entries::change_members))
        .route("/groups/{id}/emergency", delete(traffic::end_emergency))
        .route("/import", post(import::import))
        .route("/history", get(history::list))
        .route("/history/{message}", get(history::one))
        .route("/sessions", get(traffic::sessions))
        .route("/sessions/{id}", delete(traffic::release))
        .route("/planner", get(planner::show))
        .route("/planner/areas/{area}", put(planner::set))
        .route("/messages", post(send::message))
        .route("/files", post(send::file));
    Router::new()
        .nest("/api/v1", routes)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(node)
}

const VIEWER: u8 = 0;
const OPERATOR: u8 = 1;
const ADMIN: u8 = 2;

/// A caller who has at least this role. As an extractor it runs before any body is read.
struct Holder<const ROLE: u8>(String);

impl<const ROLE: u8> FromRequestParts<Arc<Node>> for Holder<ROLE> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, node: &Arc<Node>) -> Result<Self, Problem> {
        let scope = [Scope::Viewer, Scope::Operator, Scope::Admin][usize::from(ROLE)];
        match node.verifier.verify_bearer(&parts.headers, scope) {
            Ok(holder) => Ok(Self(holder.subject)),
            Err(_) if node.lab => Ok(Self("lab".into())),
            Err(error) => Err(error.into()),
        }
    }
}

impl<const ROLE: u8> Holder<ROLE> {
    /// Logs an action that has been carried out. The listener keeps the audit log.
    fn did(&self, action: &str, target: &str) {
        tracing::info!(target: "admin", who = ?self.0, action, on = ?target);
    }
}

/// The URI in a route's path.
struct Named(Id);

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let Path(text) = Path::<String>::from_request_parts(parts, state)
            .await
            .map_err(|error| FieldError::new("id", error.body_text()))?;
        Ok(Self(identity("id", &text)?))
    }
}

fn identity(field: &str, text: &str) -> Result<Id, Problem> {
    let mut text = text.to_owned();
    crate::directory::canonical(field, &mut text)?;
    Ok(Id::trusted(&text))
}

/// Reads a body or a query string. A fault names its field.
fn read<'de, T: serde::Deserialize<'de>>(
    from: impl serde::Deserializer<'de>,
) -> Result<T, FieldError> {
    serde_path_to_error::deserialize(from).map_err(|error| {
        let (path, problem) = (error.path().to_string(), error.inner().to_string());
        match (path.as_str(), problem.strip_prefix("missing field ")) {
            (".", Some(name)) => FieldError::new(name.trim_matches('`'), "is required"),
            (".", None) => FieldError::new("body", problem),
            _ => FieldError::new(&path, problem),
        }
    })
}

/// A query string whose faults name their field.
struct Query<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let pairs = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        Ok(Self(read(serde_urlencoded::Deserializer::new(pairs))?))
    }
}

/// A JSON body whose faults name their field.
struct Input<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Input<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let body = body(
            request,
            state,
            &["application/json", "application/merge-patch+json"],
        )
        .await?;
        let value: serde_json::Value = serde_json::from_slice(&body)
            .map_err(|error| FieldError::new("body", format!("is not JSON: {error}")))?;
        Ok(Self(read(value)?))
    }
}

async fn body<S: Send + Sync>(
    request: Request,
    state: &S,
    types: &[&str],
) -> Result<Bytes, Problem> {
    require_type(&request, types)?;
    Bytes::from_request(request, state)
        .await
        .map_err(|error| Problem::new(error.status(), error.body_text()))
}

/// Demanding the type keeps a web page from posting to a lab server without a preflight.
fn require_type(request: &Request, types: &[&str]) -> Result<(), Problem> {
    let given = request
        .headers()
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    if !types
        .iter()
        .any(|wanted| mbcast_signalling::mime::is(given, wanted))
    {
        return Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("send the body as Content-Type: {}", types[0]),
        ));
    }
    Ok(())
}
