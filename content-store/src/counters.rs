//! The store's status and metrics.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;

/// The store's state, and its totals since it started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Status {
    /// Files held.
    pub files: u64,
    /// Their size.
    pub stored_bytes: u64,
    /// Files added.
    pub uploads: u64,
    /// Whole downloads begun.
    pub downloads: u64,
    /// Downloads of byte ranges begun.
    pub range_requests: u64,
    /// File bytes asked for in whole downloads.
    pub download_bytes: u64,
    /// File bytes asked for in ranges.
    pub range_bytes: u64,
    /// Files removed or expired.
    pub removals: u64,
    /// Files retrieved from partner systems.
    pub retrievals: u64,
    /// Messages put in the message store.
    pub deposits: u64,
    /// What was refused or went wrong, by reason.
    pub faults: BTreeMap<&'static str, u64>,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) files: Gauge,
    pub(crate) stored_bytes: Gauge,
    pub(crate) uploads: Counter,
    pub(crate) downloads: Counter,
    pub(crate) range_requests: Counter,
    pub(crate) download_bytes: Counter,
    pub(crate) range_bytes: Counter,
    pub(crate) removals: Counter,
    pub(crate) retrievals: Counter,
    pub(crate) deposits: Counter,
    faults: Family<[(&'static str, &'static str); 1], Counter>,
    reasons: Mutex<BTreeMap<&'static str, Counter>>,
}

impl Counters {
    pub(crate) fn fault(&self, reason: &'static str) {
        let labelled = || self.faults.get_or_create(&[("reason", reason)]).clone();
        self.reasons
            .lock()
            .entry(reason)
            .or_insert_with(labelled)
            .inc();
    }

    pub(crate) fn status(&self) -> Status {
        Status {
            files: self.files.get().unsigned_abs(),
            stored_bytes: self.stored_bytes.get().unsigned_abs(),
            uploads: self.uploads.get(),
            downloads: self.downloads.get(),
            range_requests: self.range_requests.get(),
            download_bytes: self.download_bytes.get(),
            range_bytes: self.range_bytes.get(),
            removals: self.removals.get(),
            retrievals: self.retrievals.get(),
            deposits: self.deposits.get(),
            faults: self
                .reasons
                .lock()
                .iter()
                .map(|(reason, count)| (*reason, count.get()))
                .collect(),
        }
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("content");
        registry.register("files", "Files held", self.files.clone());
        registry.register(
            "stored_bytes",
            "Size of the files held",
            self.stored_bytes.clone(),
        );
        registry.register("faults", "Requests refused or failed", self.faults.clone());
        for (name, help, counter) in [
            ("uploads", "Files added", &self.uploads),
            ("downloads", "Whole downloads begun", &self.downloads),
            (
                "range_requests",
                "Range downloads begun",
                &self.range_requests,
            ),
            (
                "download_bytes",
                "Bytes asked for in whole downloads",
                &self.download_bytes,
            ),
            (
                "range_bytes",
                "Bytes asked for in ranges",
                &self.range_bytes,
            ),
            ("removals", "Files removed or expired", &self.removals),
            (
                "retrievals",
                "Files retrieved from partner systems",
                &self.retrievals,
            ),
            ("deposits", "Messages stored", &self.deposits),
        ] {
            registry.register(name, help, counter.clone());
        }
    }
}
