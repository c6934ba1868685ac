//! The token bucket that holds a bearer to its rate.

use std::time::{Duration, Instant};

/// By default a bearer makes up for a shard that was late by this much.
const DEFAULT_BURST: f64 = 0.020;
/// Of its burst, a bearer that was idle may spend only this much at once.
const IDLE_BURST: f64 = 0.002;
/// A fast bearer is woken no more often than this, and sends a run each time.
const QUANTUM: f64 = 0.000_25;

/// A packet may go whenever the credit is not negative, and its cost is then owed. So any packet
/// is affordable at any rate, and an urgent one waits at most for the one before it to be paid.
pub(super) struct Pacer {
    bytes_per_second: f64,
    credit: f64,
    ceiling: f64,
    updated: Instant,
}

impl Pacer {
    /// A pacer whose bursts are at most `burst` bytes, or one packet if that is more.
    pub(super) fn new(
        bits_per_second: u64,
        burst: Option<usize>,
        mtu: usize,
        now: Instant,
    ) -> Self {
        let bytes_per_second = bits_per_second as f64 / 8.0;
        let ceiling = match burst {
            Some(burst) => burst.saturating_sub(mtu) as f64,
            None => (bytes_per_second * DEFAULT_BURST).max(mtu as f64),
        };
        Self {
            bytes_per_second,
            credit: 0.0,
            ceiling,
            updated: now,
        }
    }

    /// Takes over what `old` owed, so that changing the rate earns nothing.
    pub(super) fn succeed(&mut self, old: &mut Self, now: Instant) {
        old.refill(now);
        self.credit = old.credit.min(0.0);
    }

    pub(super) fn refill(&mut self, now: Instant) {
        let earned = (now - self.updated).as_secs_f64() * self.bytes_per_second;
        self.credit = (self.credit + earned).min(self.ceiling);
        self.updated = now;
    }

    /// Notes that the bearer has something to send after having had nothing.
    pub(super) fn resume(&mut self, now: Instant) {
        self.refill(now);
        self.credit = self.credit.min(self.bytes_per_second * IDLE_BURST);
    }

    /// How many bytes may go before the last packet, or `None` if no packet may.
    pub(super) fn allowance(&mut self, now: Instant) -> Option<usize> {
        self.refill(now);
        (self.credit >= 0.0).then_some(self.credit as usize)
    }

    pub(super) fn spend(&mut self, bytes: usize) {
        self.credit -= bytes as f64;
    }

    /// When to send again, if not at once.
    pub(super) fn due(&self) -> Option<Instant> {
        (self.credit < 0.0).then(|| {
            let quantum = (self.bytes_per_second * QUANTUM).min(self.ceiling / 2.0);
            let seconds = (quantum - self.credit) / self.bytes_per_second;
            self.updated + Duration::from_secs_f64(seconds) + Duration::from_nanos(1)
        })
    }
}
