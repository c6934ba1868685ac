//! The server's counters and gauges.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::refusal::Refusal;
use crate::rules::Kind;

type Labelled<V> = Family<[(&'static str, V); 1], Counter>;

/// These are shown from the start, as Prometheus sees no increase in a series that appears at 1.
const ABANDONED: [&str; 4] = ["expired", "not_a_member", "refused", "too_many_waiting"];
const FAULTS: [&str; 9] = [
    "media_file",
    "no_media_leg",
    "node_behind",
    "partner_unanswered",
    "relay",
    "storage",
    "unusable_answer",
    "xmb_session",
    "xmb_transfer",
];

/// Clones share their values.
#[derive(Clone, Default)]
pub(crate) struct Metrics {
    pub(crate) sds_accepted: Counter,
    files_accepted: Counter,
    alerts_accepted: Counter,
    pub(crate) unicast_deliveries: Counter,
    pub(crate) broadcast_deliveries: Counter,
    pub(crate) resends: Counter,
    pub(crate) reports: Counter,
    refused: Labelled<String>,
    abandoned: Labelled<&'static str>,
    faults: Labelled<&'static str>,
    pub(crate) clients: Gauge,
    pub(crate) sessions: Gauge,
    pub(crate) pending: Gauge,
}

impl Metrics {
    pub(crate) fn accepted(&self, kind: Kind) {
        match kind {
            Kind::Sds => self.sds_accepted.inc(),
            Kind::File => self.files_accepted.inc(),
            Kind::Alert => self.alerts_accepted.inc(),
            Kind::FileNotice => return,
        };
    }

    pub(crate) fn refused(&self, refusal: &Refusal) {
        self.refused
            .get_or_create(&[("reason", refusal.reason())])
            .inc();
    }

    pub(crate) fn abandoned(&self, reason: &'static str) {
        self.abandoned.get_or_create(&[("reason", reason)]).inc();
    }

    /// Counts a failure that the server works around.
    pub(crate) fn fault(&self, reason: &'static str) {
        self.faults.get_or_create(&[("reason", reason)]).inc();
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("mcdata");
        for (name, help, counter) in [
            (
                "sds_accepted",
                "Short data messages accepted",
                &self.sds_accepted,
            ),
            (
                "files_accepted",
                "File offers accepted",
                &self.files_accepted,
            ),
            (
                "alerts_accepted",
                "Emergency alerts and cancellations accepted",
                &self.alerts_accepted,
            ),
            (
                "unicast_deliveries",
                "Copies that a recipient acknowledged by unicast",
                &self.unicast_deliveries,
            ),
            (
                "broadcast_deliveries",
                "Copies left to a broadcast",
                &self.broadcast_deliveries,
            ),
            ("resends", "Copies sent again", &self.resends),
            (
                "reports",
                "Dispositions and download reports, without repeats",
                &self.reports,
            ),
        ] {
            registry.register(name, help, counter.clone());
        }
        for (family, reasons) in [(&self.abandoned, &ABANDONED[..]), (&self.faults, &FAULTS)] {
            for &reason in reasons {
                drop(family.get_or_create(&[("reason", reason)]));
            }
        }
        registry.register("refused", "Requests refused", self.refused.clone());
        registry.register("abandoned", "Deliveries given up", self.abandoned.clone());
        registry.register(
            "faults",
            "Failures that were worked around",
            self.faults.clone(),
        );
        registry.register("clients", "Devices logged on", self.clients.clone());
        registry.register(
            "sessions",
            "Media-plane communications",
            self.sessions.clone(),
        );
        registry.register(
            "pending_deliveries",
            "Deliveries under way or waiting",
            self.pending.clone(),
        );
    }
}
