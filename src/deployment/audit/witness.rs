//! What the admin listener puts in the audit log, and its limit on each caller.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use futures_util::TryStreamExt;
use http::{StatusCode, header};
use mbcast_access::{AuditEntry, RateLimit, Scope, Verifier};
use mbcast_net::Peer;
use parking_lot::Mutex;
use serde_json::{Value, json};

/// A script that adds users one by one waits for the disk each time, and stays below this.
const REQUESTS_PER_SECOND: u32 = 1000;
/// A larger body is recorded by its size. This holds a group of some 500 members.
const MAX_DETAIL_BYTES: usize = 16 << 10;

/// Limits each caller's rate, and records every change and every refusal of credentials.
pub(crate) fn watch(routes: Router, verifier: &Verifier) -> Router {
    if verifier.is_lab() {
        return routes;
    }
    let state = (
        verifier.clone(),
        Arc::new(RateLimit::new(REQUESTS_PER_SECOND)),
    );
    routes.layer(middleware::from_fn_with_state(state, witness))
}

async fn witness(
    State((verifier, rate)): State<(Verifier, Arc<RateLimit>)>,
    request: Request,
    next: Next,
) -> Response {
    let holder = [Scope::Viewer, Scope::User, Scope::Xmb]
        .into_iter()
        .find_map(|scope| verifier.verify_bearer(request.headers(), scope).ok());
    let who = holder.map(|holder| holder.subject);
    if (who.as_ref()).is_some_and(|who| !rate.admits(who, Instant::now())) {
        let body = Json(json!({"error": "too many requests from this caller"}));
        let retry = [(header::RETRY_AFTER, "1")];
        return (StatusCode::TOO_MANY_REQUESTS, retry, body).into_response();
    }
    let peer = request.extensions().get::<Peer>();
    let from = peer.map_or([0; 4].into(), |peer| peer.addr.ip());
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let audit = verifier.audit().clone();
    let entry = move |status: StatusCode, shown: &str| {
        let shown = percent_encoding::percent_decode_str(shown).decode_utf8_lossy();
        AuditEntry::request("admin", format!("{method} {shown}"), from, status.as_u16())
            .by(who.as_deref())
    };
    if request.method().is_safe() {
        let response = next.run(request).await;
        if matches!(response.status().as_u16(), 401 | 403) {
            audit.record(entry(response.status(), uri.path()));
        }
        return response;
    }
    // In a task of its own, or a caller could hang up between the change and its entry.
    let change = tokio::spawn(async move {
        let seen = Arc::<Mutex<Seen>>::default();
        let response = next.run(request.map(|body| copy(body, seen.clone()))).await;
        let status = response.status();
        if !status.is_success() {
            audit.record(entry(status, uri.path()));
            return response;
        }
        let asked = uri.path_and_query().map_or("", |asked| asked.as_str());
        audit.record(entry(status, asked).with(seen.lock().detail(uri.path())));
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || audit.flush()).await {
            tracing::error!(%error, "a change may be missing from the audit log");
        }
        response
    });
    let failed = |_| StatusCode::INTERNAL_SERVER_ERROR.into_response();
    change.await.unwrap_or_else(failed)
}

/// The start of a request's body, and its whole size.
#[derive(Default)]
struct Seen {
    start: Vec<u8>,
    bytes: usize,
}

fn copy(body: Body, seen: Arc<Mutex<Seen>>) -> Body {
    Body::from_stream(body.into_data_stream().inspect_ok(move |piece| {
        let mut seen = seen.lock();
        seen.bytes += piece.len();
        if seen.bytes <= MAX_DETAIL_BYTES {
            seen.start.extend_from_slice(piece);
        }
    }))
}

impl Seen {
    /// What a message or a file says is not for the log.
    fn detail(&self, path: &str) -> Value {
        let whole = self.bytes <= MAX_DETAIL_BYTES && !path.ends_with("/files");
        match serde_json::from_slice(&self.start) {
            Ok(Value::Object(mut fields)) if whole => {
                fields.remove("text");
                fields.into()
            }
            _ if self.bytes == 0 => Value::Null,
            _ => json!({ "bytes": self.bytes }),
        }
    }
}
