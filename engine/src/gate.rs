//! The time after which a shard may send no datagram.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const NEVER: u64 = u64::MAX;

pub(crate) struct Gate {
    epoch: Instant,
    /// Nanoseconds after `epoch`.
    shuts: AtomicU64,
}

impl Gate {
    pub(crate) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            shuts: NEVER.into(),
        }
    }

    pub(crate) fn shut_at(&self, deadline: Instant) {
        let nanos = deadline.saturating_duration_since(self.epoch).as_nanos();
        self.shuts.store(nanos.try_into().unwrap_or(NEVER), Relaxed);
    }

    /// Reads the clock itself: the process may have been stopped since the turn began.
    #[inline]
    pub(crate) fn is_shut(&self) -> bool {
        match self.shuts.load(Relaxed) {
            NEVER => false,
            nanos => self.epoch.elapsed() >= Duration::from_nanos(nanos),
        }
    }
}
