//! What each shard counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

macro_rules! counted {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $label:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $name { $($variant),* }

        impl $name {
            pub(crate) const LABELS: &[&str] = &[$($label),*];
        }
    };
}

counted! {
    /// Why a packet was not sent on.
    Dropped {
        Closed = "closed",
        Congested = "congested",
        SendFailed = "send-failed",
        TooLarge = "too-large",
        Injected = "injected-loss",
        WrongSource = "wrong-source",
        OverRate = "over-rate",
        OverVolume = "over-volume",
        Malformed = "malformed",
        Overflow = "overflow",
        NoRoute = "no-route",
    }
}

counted! {
    /// Why an MSRP request or connection was turned away.
    Refused {
        Malformed = "malformed",
        UnknownSession = "unknown-session",
        AlreadyBound = "already-bound",
        UnknownMethod = "unknown-method",
        Forbidden = "forbidden",
        Oversize = "oversize",
        NotStored = "not-stored",
        TooManyConnections = "too-many-connections",
        AcceptFailed = "accept-failed",
        Tls = "tls",
        Stalled = "stalled",
        Idle = "idle",
        NeverConnected = "never-connected",
    }
}

/// A number that any thread may read.
#[derive(Debug, Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    /// Adds to a count that has one writer, and so needs no locked instruction.
    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.0.store(self.get() + amount as u64, Relaxed);
    }

    #[inline]
    pub(crate) fn set(&self, value: usize) {
        self.0.store(value as u64, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Bucket `n` of the latency histogram ends at 2^n microseconds; the last has no end.
pub(crate) const LATENCY_BUCKETS: usize = 25;

/// One shard's counts, written only by that shard.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) packets_sent: Count,
    pub(crate) bytes_sent: Count,
    pub(crate) sends: Count,
    pub(crate) packets_received: Count,
    pub(crate) msrp_bytes_received: Count,
    pub(crate) msrp_bytes_sent: Count,
    pub(crate) offload_failures: Count,
    pub(crate) receive_renewals: Count,
    pub(crate) bearers: Count,
    pub(crate) relays: Count,
    pub(crate) legs: Count,
    pub(crate) connections: Count,
    pub(crate) dropped: [Count; Dropped::LABELS.len()],
    pub(crate) refused: [Count; Refused::LABELS.len()],
    pub(crate) latency: [Count; LATENCY_BUCKETS],
    pub(crate) latency_micros: Count,
}

impl Counters {
    pub(crate) fn drop_packets(&self, reason: Dropped, packets: usize) {
        self.dropped[reason as usize].add(packets);
    }

    pub(crate) fn refuse(&self, reason: Refused) {
        self.refused[reason as usize].add(1);
    }

    pub(crate) fn record_latency(&self, latency: Duration) {
        let micros = latency.as_micros() as usize;
        let bucket = micros.next_power_of_two().ilog2() as usize;
        self.latency[bucket.min(LATENCY_BUCKETS - 1)].add(1);
        self.latency_micros.add(micros);
    }
}
