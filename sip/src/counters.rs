use std::collections::BTreeMap;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;

/// An endpoint's state and totals.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Status {
    /// Open TCP and TLS connections.
    pub connections: usize,
    /// Live sessions and subscriptions.
    pub dialogs: usize,
    /// Requests sent whose transactions have not ended.
    pub client_transactions: usize,
    /// Requests received and not yet answered.
    pub unanswered: usize,
    /// Unsent and half-received bytes.
    pub buffered_bytes: usize,
    /// Requests received, without ACK, CANCEL and repeats.
    pub requests_received: u64,
    /// Requests sent, without ACK and repeats.
    pub requests_sent: u64,
    /// Requests and responses sent again.
    pub retransmissions: u64,
    /// Requests that were too large for UDP and tried TCP.
    pub moved_to_tcp: u64,
    /// What went wrong, by reason.
    pub faults: BTreeMap<&'static str, u64>,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) connections: Gauge,
    pub(crate) requests_received: Counter,
    pub(crate) requests_sent: Counter,
    pub(crate) retransmissions: Counter,
    pub(crate) moved_to_tcp: Counter,
    faults: Family<[(&'static str, &'static str); 1], Counter>,
    /// A metric family cannot be listed, so the status has its own copy.
    listed: Mutex<BTreeMap<&'static str, u64>>,
}

impl Counters {
    pub(crate) fn fault(&self, reason: &'static str) {
        self.faults.get_or_create(&[("reason", reason)]).inc();
        *self.listed.lock().entry(reason).or_default() += 1;
    }

    pub(crate) fn status(&self) -> Status {
        Status {
            connections: usize::try_from(self.connections.get()).unwrap_or_default(),
            requests_received: self.requests_received.get(),
            requests_sent: self.requests_sent.get(),
            retransmissions: self.retransmissions.get(),
            moved_to_tcp: self.moved_to_tcp.get(),
            faults: self.listed.lock().clone(),
            ..Status::default()
        }
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("sip");
        registry.register(
            "connections",
            "Open TCP and TLS connections",
            self.connections.clone(),
        );
        registry.register(
            "faults",
            "Messages refused or lost, and connections dropped",
            self.faults.clone(),
        );
        for (name, help, counter) in [
            (
                "requests_received",
                "Requests received",
                &self.requests_received,
            ),
            ("requests_sent", "Requests sent", &self.requests_sent),
            (
                "retransmissions",
                "Messages sent again",
                &self.retransmissions,
            ),
            (
                "moved_to_tcp",
                "Requests too large for UDP",
                &self.moved_to_tcp,
            ),
        ] {
            registry.register(name, help, counter.clone());
        }
    }
}
