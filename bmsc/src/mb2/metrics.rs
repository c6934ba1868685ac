//! The counters of the MB2 side.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type ByReason = Family<[(&'static str, String); 1], Counter>;

#[derive(Clone, Default)]
pub(super) struct Metrics {
    pub(super) tmgis: Gauge,
    pub(super) bearers: Gauge,
    refusals: ByReason,
    bearers_ended: ByReason,
}

impl Metrics {
    /// Counts a refused operation once for each reason that its result mask names.
    pub(super) fn refused(&self, result: impl ToString) {
        for words in result.to_string().split(", ") {
            let reason = words.to_lowercase().replace(' ', "_");
            self.refusals.get_or_create(&[("reason", reason)]).inc();
        }
    }

    pub(super) fn bearer_ended(&self, reason: &'static str) {
        self.bearers.dec();
        self.bearers_ended
            .get_or_create(&[("reason", reason.to_owned())])
            .inc();
    }

    pub(super) fn register(&self, registry: &mut Registry) {
        registry.register("tmgis", "TMGIs allocated over MB2", self.tmgis.clone());
        registry.register("bearers", "Bearers started over MB2", self.bearers.clone());
        registry.register(
            "refusals",
            "TMGI and bearer operations refused",
            self.refusals.clone(),
        );
        registry.register(
            "bearers_ended",
            "MB2 bearers that ended",
            self.bearers_ended.clone(),
        );
    }
}
