//! What the xMB side counts.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

/// A counter for each of a fixed set of reasons.
#[derive(Default)]
pub(super) struct ByReason(Family<[(&'static str, &'static str); 1], Counter>);

impl ByReason {
    pub(super) fn count(&self, reason: &'static str) {
        self.0.get_or_create(&[("reason", reason)]).inc();
    }
}

#[derive(Default)]
pub(crate) struct Metrics {
    pub(super) requests: Counter,
    pub(super) refusals: ByReason,
    pub(super) failures: ByReason,
    pub(super) active_sessions: Gauge,
    pub(super) ingested_bytes: Counter,
    pub(super) files_sent: Counter,
    pub(super) repair_requests: Counter,
    pub(super) reports: Counter,
}

impl Metrics {
    /// Counts a connection that could not be passed on to the node that is the BM-SC.
    pub(crate) fn count_unserved(&self) {
        self.failures.count("no_node");
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("xmb");
        registry.register("requests", "HTTP requests", self.requests.clone());
        registry.register(
            "refusals",
            "Requests answered with an error",
            self.refusals.0.clone(),
        );
        registry.register(
            "failures",
            "Fetches, pushed notifications, bearers and writes that failed",
            self.failures.0.clone(),
        );
        registry.register(
            "active_sessions",
            "Sessions whose bearer is up",
            self.active_sessions.clone(),
        );
        registry.register(
            "ingested_bytes",
            "Bytes of the files pushed or fetched",
            self.ingested_bytes.clone(),
        );
        registry.register(
            "files_sent",
            "Files whose last transmission is done",
            self.files_sent.clone(),
        );
        registry.register(
            "repair_requests",
            "File repair requests from UEs",
            self.repair_requests.clone(),
        );
        registry.register(
            "reception_reports",
            "Reception reports from UEs",
            self.reports.clone(),
        );
    }
}
