//! Trying again, after pauses that grow.

use std::time::Duration;

use crate::Error;

/// Tries in a row that may fail. Their waits add up to about four minutes, which outlasts a server's
/// restart or its database's: nothing makes up for a report or a download that is given up.
pub(crate) const ATTEMPTS: u32 = 40;

/// Waits that grow from 0.1 s to 10 s. Each is random, so that clients do not return in step.
pub(crate) struct Backoff {
    next: Duration,
    growth: f64,
    longest: Duration,
}

impl Backoff {
    /// Each wait is twice the last.
    pub(crate) fn new() -> Self {
        Self {
            growth: 2.0,
            ..Self::gentle(Duration::MAX)
        }
    }

    /// Each wait is about a quarter of all before it, up to `longest`, so that a short outage is
    /// not made much longer.
    pub(crate) fn gentle(longest: Duration) -> Self {
        let next = Duration::from_millis(100);
        let longest = longest.clamp(next, Duration::from_secs(10));
        Self {
            next,
            growth: 1.25,
            longest,
        }
    }

    pub(crate) async fn wait(&mut self) {
        tokio::time::sleep(self.next.mul_f64(rand::random_range(0.5..1.0))).await;
        self.next = self.next.mul_f64(self.growth).min(self.longest);
    }
}

/// Tries `work` until it ends in anything but a transient error, at most [`ATTEMPTS`] times.
pub(crate) async fn persist<T, F: Future<Output = Result<T, Error>>>(
    mut work: impl FnMut() -> F,
) -> Result<T, Error> {
    let mut backoff = Backoff::new();
    for _ in 1..ATTEMPTS {
        match work().await {
            Err(error) if error.is_transient() => tracing::debug!(%error, "trying again"),
            outcome => return outcome,
        }
        backoff.wait().await;
    }
    work().await
}
