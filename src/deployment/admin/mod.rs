//! The admin listener: the routes that span all services, and the web console.

mod access;
mod capture;
mod fresh;
mod health;
mod lists;
mod metrics;
mod nodes;
mod refusal;
mod snapshot;
mod summary;

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use http::{StatusCode, header};
use mbcast_access::Verifier;
use mbcast_bmsc::Bmsc;
use mbcast_cluster::Cluster;
use mbcast_engine::Engine;
use mbcast_net::{ClientAuth, HttpServer, Listener, Tap};
use prometheus_client::registry::Registry;

use super::Base;
use crate::failure::Failure;
use access::{Holder, VIEWER};
pub(crate) use capture::Bounds as CaptureBounds;
use fresh::Fresh;
use health::Health;
use refusal::Refusal;
pub(super) use snapshot::Snapshot;

const OPENAPI: &str = include_str!("openapi.json");
const MAX_CONNECTIONS: usize = 256;

/// What the common routes share.
struct Shared {
    verifier: Verifier,
    cluster: Option<Cluster>,
    tap: Tap,
    registry: Registry,
    health: Health,
    started: SystemTime,
    /// `None` once the services have stopped.
    take_snapshot: Box<dyn Fn() -> Option<Snapshot> + Send + Sync>,
    latest: Fresh<Option<Arc<Snapshot>>>,
}

impl Shared {
    fn snapshot(&self) -> Result<Snapshot, Refusal> {
        Ok(Snapshot {
            cluster: self.cluster.as_ref().map(Cluster::status),
            ..(self.take_snapshot)().ok_or_else(Refusal::stopping)?
        })
    }

    /// One snapshot serves all who watch, so that many consoles cost little more than one.
    async fn recent_snapshot(&self) -> Result<Arc<Snapshot>, Refusal> {
        let take = async { self.snapshot().ok().map(Arc::new) };
        self.latest.get(take).await.ok_or_else(Refusal::stopping)
    }
}

pub(super) fn registry() -> Registry {
    Registry::with_prefix("mbcast")
}

/// Serves `routes`, which check their own callers, beside the common ones.
pub(super) async fn start(
    settings: &crate::config::Admin,
    base: &Base,
    mut registry: Registry,
    snapshot: impl Fn() -> Option<Snapshot> + Send + Sync + 'static,
    routes: Router,
) -> Result<HttpServer, Failure> {
    let mut listener = Listener::bind(settings.listen)?.max_connections(MAX_CONNECTIONS);
    if let Some(tls) = base.tls.as_ref().filter(|_| !settings.in_clear) {
        listener = listener.tls(tls.clone(), ClientAuth::None)?;
    }
    let (health, started) = (
        Health::new(base.database.clone(), base.cluster.clone()),
        SystemTime::now(),
    );
    metrics::register(&mut registry, &health, started);
    if let Some(cluster) = &base.cluster {
        cluster.register_metrics(&mut registry);
    }
    let shared = Shared {
        verifier: base.verifier.clone(),
        cluster: base.cluster.clone(),
        tap: base.tap.clone(),
        registry,
        health,
        started,
        take_snapshot: Box::new(snapshot),
        latest: Fresh::default(),
    };
    let mut routes = common_routes()
        .with_state(Arc::new(shared))
        .merge(routes)
        .merge(crate::console::routes())
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(async || {
            let error = "this route does not take that method";
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, error)
        });
    if base.verifier.is_lab() {
        routes = routes.layer(middleware::from_fn(access::local_names_only));
    }
    let server = HttpServer::start(listener, super::audit::watch(routes, &base.verifier));
    if let Some(cluster) = &base.cluster {
        nodes::advertise(cluster, &server).await?;
    }
    Ok(server)
}

fn common_routes() -> Router<Arc<Shared>> {
    let description =
        async |_: Holder<VIEWER>| ([(header::CONTENT_TYPE, "application/json")], OPENAPI);
    let status =
        async |State(shared): State<Arc<Shared>>, _: Holder<VIEWER>| shared.snapshot().map(Json);
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(health::show))
        .route("/metrics", get(metrics::show))
        .route("/api/v1/openapi.json", get(description))
        .route("/api/v1/me", get(access::show))
        .route("/api/v1/status", get(status))
        .route("/api/v1/status/summary", get(summary::show))
        .route("/api/v1/capture", post(capture::record))
        .route("/api/v1/nodes/{name}/drain", post(nodes::drain))
        .merge(lists::routes())
}

/// The admin listener of a BM-SC that runs alone.
pub(crate) async fn watch_bmsc(
    settings: &crate::config::Admin,
    base: &Base,
    engine: &Engine,
    bmsc: &Arc<Bmsc>,
) -> Result<HttpServer, Failure> {
    let mut registry = registry();
    engine.register_metrics(&mut registry);
    bmsc.register_metrics(&mut registry);
    let (engine, bmsc) = (engine.clone(), Arc::downgrade(bmsc));
    let snapshot = move || {
        Some(Snapshot {
            bmsc: Some(bmsc.upgrade()?.status()),
            ..Snapshot::of(&engine)
        })
    };
    start(settings, base, registry, snapshot, Router::new()).await
}
