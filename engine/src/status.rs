//! The engine's state as operators see it: a snapshot, and the same as Prometheus metrics.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use serde::Serialize;

use crate::BackendChoice;
use crate::counters::{Count, Counters, Dropped, LATENCY_BUCKETS, Refused};
use crate::shard::Home;

/// Which back end runs, and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Backend {
    /// [`Uring`](BackendChoice::Uring) or [`Sockets`](BackendChoice::Sockets).
    pub kind: BackendChoice,
    /// Why, and for a fallback the remedy.
    pub reason: String,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            BackendChoice::Uring => write!(f, "io_uring ({})", self.reason),
            _ => write!(f, "sockets ({})", self.reason),
        }
    }
}

/// One bucket of a latency histogram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct LatencyBucket {
    /// Where the bucket ends. The last also holds everything longer.
    pub up_to_micros: u64,
    /// How many sends fell in this bucket and no earlier one.
    pub count: u64,
}

/// A snapshot of the engine. Totals count from its start.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Status {
    /// Which back end runs, and why.
    pub backend: Backend,
    /// Datagrams sent by each shard.
    pub shard_packets: Vec<u64>,
    /// Open bearers, with one for each IP connectivity endpoint.
    pub bearers: u64,
    /// Open MSRP relays.
    pub relays: u64,
    /// Open MSRP legs.
    pub legs: u64,
    /// Open MSRP connections.
    pub connections: u64,
    /// Datagrams sent, counting each address of a tunnel.
    pub packets_sent: u64,
    /// Their UDP payload bytes.
    pub bytes_sent: u64,
    /// The sends that carried them: fewer than the datagrams when offload is at work.
    pub sends: u64,
    /// Datagrams received.
    pub packets_received: u64,
    /// MSRP bytes received.
    pub msrp_bytes_received: u64,
    /// MSRP bytes sent by unicast.
    pub msrp_bytes_sent: u64,
    /// Bearers on which segmentation offload failed and was turned off.
    pub offload_failures: u64,
    /// Multishot receives that ran out of buffers and were started again.
    pub receive_renewals: u64,
    /// Packets dropped, by reason.
    pub dropped: BTreeMap<&'static str, u64>,
    /// MSRP requests, legs and connections turned away, by reason.
    pub refused: BTreeMap<&'static str, u64>,
    /// The time from a relay taking data until it left on a bearer, sampled once a send.
    pub latency: Vec<LatencyBucket>,
}

/// Reads the shards' counters.
pub(crate) struct Reader {
    pub(crate) backend: Backend,
    pub(crate) homes: Vec<Arc<Home>>,
}

impl Reader {
    fn sum(&self, pick: impl Fn(&Counters) -> &Count) -> u64 {
        let counts = self.homes.iter().map(|home| pick(&home.counters).get());
        counts.sum()
    }

    fn by_reason(
        &self,
        labels: &[&'static str],
        pick: impl Fn(&Counters) -> &[Count],
    ) -> BTreeMap<&'static str, u64> {
        let total = |index: usize| self.sum(|counters| &pick(counters)[index]);
        labels.iter().copied().zip((0..).map(total)).collect()
    }

    pub(crate) fn status(&self) -> Status {
        let shards = self.homes.iter().map(|home| &home.counters);
        Status {
            backend: self.backend.clone(),
            shard_packets: shards.map(|c| c.packets_sent.get()).collect(),
            bearers: self.sum(|c| &c.bearers),
            relays: self.sum(|c| &c.relays),
            legs: self.sum(|c| &c.legs),
            connections: self.sum(|c| &c.connections),
            packets_sent: self.sum(|c| &c.packets_sent),
            bytes_sent: self.sum(|c| &c.bytes_sent),
            sends: self.sum(|c| &c.sends),
            packets_received: self.sum(|c| &c.packets_received),
            msrp_bytes_received: self.sum(|c| &c.msrp_bytes_received),
            msrp_bytes_sent: self.sum(|c| &c.msrp_bytes_sent),
            offload_failures: self.sum(|c| &c.offload_failures),
            receive_renewals: self.sum(|c| &c.receive_renewals),
            dropped: self.by_reason(Dropped::LABELS, |c| &c.dropped),
            refused: self.by_reason(Refused::LABELS, |c| &c.refused),
            latency: (0..LATENCY_BUCKETS)
                .map(|bucket| LatencyBucket {
                    up_to_micros: 1 << bucket,
                    count: self.sum(|c| &c.latency[bucket]),
                })
                .collect(),
        }
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.backend.fmt(f)
    }
}

impl Collector for Reader {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let s = self.status();
        for (name, help, value) in [
            ("bearers", "Open bearers", s.bearers),
            ("relays", "Open MSRP relays", s.relays),
            ("legs", "Open MSRP legs", s.legs),
            ("connections", "Open MSRP connections", s.connections),
        ] {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            metric.encode_gauge(&(value as i64))?;
        }
        #[rustfmt::skip]
        let totals = [
            ("sent_packets", "Datagrams sent", s.packets_sent),
            ("sent_bytes", "UDP payload bytes sent", s.bytes_sent),
            ("sends", "Sends that carried the datagrams", s.sends),
            ("received_packets", "Datagrams received", s.packets_received),
            ("msrp_received_bytes", "MSRP bytes received", s.msrp_bytes_received),
            ("msrp_sent_bytes", "MSRP bytes sent by unicast", s.msrp_bytes_sent),
            ("offload_failures", "Bearers on which offload failed", s.offload_failures),
            ("receive_renewals", "Receives that ran out of buffers", s.receive_renewals),
        ];
        for (name, help, value) in totals {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            metric.encode_counter::<NoLabelSet, _, u64>(&value, None)?;
        }
        for (name, help, reasons) in [
            ("dropped_packets", "Packets not sent on", &s.dropped),
            ("msrp_refusals", "MSRP traffic turned away", &s.refused),
        ] {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (reason, value) in reasons {
                // Keys in JSON are kebab-case, and label values snake_case.
                let reason = reason.replace('-', "_");
                let labels = [("reason", reason.as_str())];
                let mut metric = family.encode_family(&labels)?;
                metric.encode_counter::<NoLabelSet, _, u64>(value, None)?;
            }
        }

        let seconds = |micros: u64| micros as f64 / 1e6;
        let mut buckets: Vec<_> = (s.latency.iter())
            .map(|bucket| (seconds(bucket.up_to_micros), bucket.count))
            .collect();
        buckets[LATENCY_BUCKETS - 1].0 = f64::INFINITY;
        let count = buckets.iter().map(|(_, count)| count).sum();
        let sum = seconds(self.sum(|c| &c.latency_micros));
        let (name, help) = ("fanout_latency_seconds", "Time from MSRP in to bearer out");
        let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
        metric.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }
}
