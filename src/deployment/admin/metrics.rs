//! `/metrics`, and the metrics of the process as a whole.

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::State;
use axum::response::IntoResponse;
use http::{HeaderMap, StatusCode, header};
use prometheus_client::encoding::{prometheus_text, text};
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::snapshot::unix_seconds;
use super::{Health, Holder, Shared, VIEWER};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) fn register(registry: &mut Registry, health: &Health, started: SystemTime) {
    let version = Info::new([("version", env!("CARGO_PKG_VERSION"))]);
    registry.register("build", "The version that runs", version);
    let started = ConstGauge::new(unix_seconds(started));
    registry.register("start_time_seconds", "When the services started", started);
    registry.register("ready", "1 while /readyz succeeds", health.ready.clone());
}

/// OpenMetrics for those who ask for it, and otherwise the older format, which every tool reads.
pub(super) async fn show(
    State(shared): State<Arc<Shared>>,
    _: Holder<VIEWER>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, StatusCode> {
    shared.health.check().await;
    let accepted = headers.get(header::ACCEPT).and_then(|v| v.to_str().ok());
    let mut page = String::new();
    let (media_type, encoded) = match accepted {
        Some(types) if types.contains("application/openmetrics-text") => {
            (OPENMETRICS, text::encode(&mut page, &shared.registry))
        }
        _ => (
            PROMETHEUS,
            prometheus_text::encode(&mut page, &shared.registry),
        ),
    };
    encoded.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, media_type)], page))
}
