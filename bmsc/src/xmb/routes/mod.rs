//! The HTTP routes of xMB-C and xMB-U (TS 29.116 5.1.1), and those that UEs use.

mod caller;
mod content;
mod feedback;
mod misbehave;
mod ranges;
mod resources;
mod ue;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use bytes::Bytes;
use http::{StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use mbcast_access::AuditEntry;
use mbcast_net::Peer;
use mbcast_xmb::BASE_PATH;

use super::UE_PATH;
use super::catalog::Catalog;
use super::refusal::Refusal;
use crate::Faults;

type App = State<Arc<Catalog>>;
type Routes = Router<Arc<Catalog>>;

const OPENAPI: &str = include_str!("../../../openapi.json");
const SERVICE: &str = "/services/{service}";
const SESSION: &str = "/services/{service}/sessions/{session}";

/// The xMB API, with the routes for UEs too if they have no listener of their own.
pub(super) fn for_providers(catalog: &Arc<Catalog>, with_ues: bool) -> Router {
    use resources::*;
    let mut api = Routes::new()
        .route("/services", get(list_services).post(create_service))
        .route(
            SERVICE,
            get(read_service)
                .put(modify_service)
                .patch(modify_service)
                .delete(delete_service),
        )
        .route(
            &format!("{SERVICE}/sessions"),
            get(list_sessions).post(create_session),
        )
        .route(
            SESSION,
            get(read_session)
                .put(modify_session)
                .patch(modify_session)
                .delete(delete_session),
        )
        .route(&format!("{SESSION}/files/{{*name}}"), put(content::push))
        .route(&format!("{SESSION}/sa-file"), get(content::sa_file))
        .route("/notifications", get(feedback::list_notifications))
        .route(
            "/notifications/{notification}",
            get(feedback::read_notification),
        )
        .route(
            "/openapi.json",
            get(([(header::CONTENT_TYPE, "application/json")], OPENAPI)),
        );
    for owner in ["", SERVICE, SESSION] {
        api = api
            .route(&format!("{owner}/reports"), get(feedback::list_reports))
            .route(
                &format!("{owner}/reports/{{report}}"),
                get(feedback::read_report),
            );
    }
    let api = api.layer(from_fn_with_state(catalog.clone(), audit));
    let routes = Routes::new().nest(BASE_PATH, api).merge(if with_ues {
        ue_routes()
    } else {
        Routes::new()
    });
    let router = finish(routes, catalog);
    if catalog.shared.faults == Faults::default() {
        return router;
    }
    // Around the whole router, because a fault may change the method before a route is chosen.
    Router::new()
        .fallback_service(router)
        .layer(from_fn_with_state(catalog.clone(), misbehave::apply))
}

pub(super) fn for_ues(catalog: &Arc<Catalog>) -> Router {
    finish(ue_routes(), catalog)
}

fn ue_routes() -> Routes {
    Routes::new()
        .route(
            &format!("{UE_PATH}/{{secret}}/files/{{file}}"),
            get(ue::repair_by_id),
        )
        .route(
            &format!("{UE_PATH}/{{secret}}/repair"),
            get(ue::repair_by_uri),
        )
        .route(&format!("{UE_PATH}/{{secret}}/reports"), post(ue::report))
}

fn finish(routes: Routes, catalog: &Arc<Catalog>) -> Router {
    let not_allowed = async || {
        Refusal::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "method",
            "the resource does not take this method",
        )
    };
    routes
        .fallback(async || Refusal::not_found("resource"))
        .method_not_allowed_fallback(not_allowed)
        .layer(from_fn_with_state(catalog.clone(), supervise))
        .with_state(catalog.clone())
}

/// Counts each request, and lets one that changes something run on if its caller hangs up: stopped
/// between storing and applying, it would leave the resource undefined (5.1.2).
async fn supervise(State(catalog): App, request: Request, next: Next) -> Response {
    let shared = &catalog.shared;
    shared.metrics.requests.inc();
    let response = if request.method().is_safe() {
        next.run(request).await
    } else {
        let failed = |error| {
            Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error).into_response()
        };
        shared
            .tasks
            .spawn(next.run(request))
            .await
            .unwrap_or_else(failed)
    };
    if let Some(refusal) = response.extensions().get::<Refusal>() {
        tracing::debug!(
            status = refusal.status.as_u16(),
            reason = refusal.reason,
            "refused an xMB request"
        );
        shared.metrics.refusals.count(refusal.reason);
    }
    response
}

/// Records every change, and every refusal of credentials.
async fn audit(State(catalog): App, request: Request, next: Next) -> Response {
    let shared = &catalog.shared;
    let Some(peer) = request.extensions().get::<Peer>().filter(|_| !shared.lab) else {
        return next.run(request).await;
    };
    let who = caller::provider(shared, peer, request.headers()).ok();
    let (who, from) = (who.or_else(|| peer.names.first().cloned()), peer.addr.ip());
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let response = next.run(request).await;
    if !method.is_safe() || response.status() == StatusCode::UNAUTHORIZED {
        let action = format!("{method} {}", uri.path());
        let mut entry = AuditEntry::request("xmb", action, from, response.status().as_u16());
        if let Some(Ok(made)) = (response.headers().get(header::LOCATION)).map(|url| url.to_str()) {
            entry = entry.with(serde_json::json!({ "made": made }));
        }
        shared.verifier.audit().record(entry.by(who.as_deref()));
    }
    response
}

/// Reads a body that is held in memory.
async fn read_body(body: Body, limit: usize) -> Result<Bytes, Refusal> {
    match Limited::new(body, limit).collect().await {
        Ok(body) => Ok(body.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(Refusal::too_large("the body", limit)),
        Err(error) => Err(Refusal::malformed(format_args!(
            "the body was cut off: {error}"
        ))),
    }
}

/// The value of a query parameter.
fn query(uri: &http::Uri, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(uri.query()?.as_bytes());
    pairs
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
}
