//! The state of every service of the process, at one time.

use std::time::{SystemTime, UNIX_EPOCH};

use mbcast_engine::Engine;
use serde::Serialize;

/// The answer to `GET /api/v1/status`.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Snapshot {
    pub(crate) version: &'static str,
    /// When it was taken, in Unix seconds. Two of these turn totals into rates.
    pub(crate) time: f64,
    pub(crate) engine: mbcast_engine::Status,
    pub(crate) mcdata: Option<mbcast_control::Status>,
    pub(crate) content_store: Option<mbcast_content_store::Status>,
    pub(crate) bmsc: Option<mbcast_bmsc::Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cluster: Option<mbcast_cluster::Status>,
}

impl Snapshot {
    /// Of a process that has only its data plane.
    pub(crate) fn of(engine: &Engine) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION"),
            time: unix_seconds(SystemTime::now()),
            engine: engine.status(),
            mcdata: None,
            content_store: None,
            bmsc: None,
            cluster: None,
        }
    }
}

pub(super) fn unix_seconds(time: SystemTime) -> f64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_millis() as f64 / 1000.0
}
