//! The operator's routes that span all services: health, metrics and status.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use http::{StatusCode, header};
use mbcast_access::{Scope, TokenError, Verifier};
use mbcast_bmsc::Bmsc;
use mbcast_engine::Engine;
use mbcast_net::{ClientAuth, HttpServer, Listener};
use prometheus_client::registry::Registry;

use super::Base;
use crate::failure::Failure;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const MAX_CONNECTIONS: usize = 256;

pub(super) fn registry() -> Registry {
    Registry::with_prefix("mbcast")
}

/// Serves `routes`, which check their own callers, beside the common ones.
pub(super) fn start(
    listen: SocketAddr,
    base: &Base,
    registry: Registry,
    status: impl Fn() -> serde_json::Value + Clone + Send + Sync + 'static,
    routes: Router,
) -> Result<HttpServer, Failure> {
    let mut listener = Listener::bind(listen)?.max_connections(MAX_CONNECTIONS);
    if let Some(tls) = &base.tls {
        listener = listener.tls(tls.clone(), ClientAuth::None)?;
    }
    let common = Router::new()
        .route("/metrics", get(metrics).with_state(Arc::new(registry)))
        .route("/api/v1/status", get(async move || Json(status())))
        .route_layer(middleware::from_fn_with_state(
            base.verifier.clone(),
            viewers_only,
        ))
        .route("/healthz", get("ok\n"));
    Ok(HttpServer::start(listener, common.merge(routes)))
}

/// The admin listener of a BM-SC that runs alone.
pub(crate) fn watch_bmsc(
    listen: SocketAddr,
    base: &Base,
    engine: &Engine,
    bmsc: &Arc<Bmsc>,
) -> Result<HttpServer, Failure> {
    let mut registry = registry();
    engine.register_metrics(&mut registry);
    bmsc.register_metrics(&mut registry);
    let (engine, bmsc) = (engine.clone(), Arc::downgrade(bmsc));
    let status = move || {
        serde_json::json!({
            "version": env!("CARGO_PKG_VERSION"),
            "engine": engine.status(),
            "bmsc": bmsc.upgrade().map(|bmsc| bmsc.status()),
        })
    };
    start(listen, base, registry, status, Router::new())
}

async fn metrics(State(registry): State<Arc<Registry>>) -> Response {
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &registry) {
        Ok(()) => ([(header::CONTENT_TYPE, OPENMETRICS)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

async fn viewers_only(State(verifier): State<Verifier>, request: Request, next: Next) -> Response {
    let refusal = match verifier.verify_bearer(request.headers(), Scope::Viewer) {
        Err(refusal) if !verifier.is_lab() => refusal,
        _ => return next.run(request).await,
    };
    let status = match refusal {
        TokenError::LacksScope(_) => StatusCode::FORBIDDEN,
        _ => StatusCode::UNAUTHORIZED,
    };
    let body = Json(serde_json::json!({"error": refusal.to_string()}));
    (status, [(header::WWW_AUTHENTICATE, "Bearer")], body).into_response()
}
