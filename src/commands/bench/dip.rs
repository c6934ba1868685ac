//! What a short task costs a saturated data plane, on a machine whose speed drifts by far more.

use std::time::{Duration, Instant};

/// Of the normal distribution, which the mean of many rounds follows.
const Z_95: f64 = 1.96;

/// How the count of packets fell behind while a task ran.
#[derive(Clone, Copy)]
pub(super) struct Dip {
    /// Packets a second, just before and just after.
    rate: f64,
    /// Packets that this rate would have added meanwhile, less those that were.
    missing: f64,
}

impl Dip {
    /// Reads `sent` over three slices of time. The second begins with `task`, and lasts at least as long.
    pub(super) async fn during<T>(
        sent: impl Fn() -> u64,
        slice: Duration,
        task: impl Future<Output = T>,
    ) -> (Self, T) {
        let start = Instant::now();
        let read = || (start.elapsed().as_secs_f64(), sent() as f64);
        let first = read();
        tokio::time::sleep(slice).await;
        let second = read();
        let (output, ()) = tokio::join!(task, tokio::time::sleep(slice));
        let third = read();
        tokio::time::sleep(slice).await;
        (Self::between([first, second, third, read()]), output)
    }

    /// From four readings of (seconds, packets).
    fn between(readings: [(f64, f64); 4]) -> Self {
        let [before, during, after] = [0, 1, 2].map(|slice| {
            let (from, to) = (readings[slice], readings[slice + 1]);
            (to.0 - from.0, to.1 - from.1)
        });
        let rate = (before.1 + after.1) / (before.0 + after.0);
        Self {
            rate,
            missing: rate * during.0 - during.1,
        }
    }
}

/// What it costs to run the task once in each period.
pub(super) struct Cost {
    /// Packets a second without the task.
    pub(super) rate: f64,
    /// The share of them that is left with it.
    pub(super) ratio: f64,
    /// Half the width of the ratio's 95% confidence interval.
    pub(super) error: f64,
}

impl Cost {
    /// From at least two dips.
    pub(super) fn of(dips: &[Dip], period: Duration) -> Self {
        let count = dips.len() as f64;
        let rate = dips.iter().map(|dip| dip.rate).sum::<f64>() / count;
        let shares = (dips.iter()).map(|dip| dip.missing / (rate * period.as_secs_f64()));
        let mean = shares.clone().sum::<f64>() / count;
        let variance = shares.map(|share| (share - mean).powi(2)).sum::<f64>() / (count - 1.0);
        Self {
            rate,
            ratio: 1.0 - mean,
            error: Z_95 * (variance / count).sqrt(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_counts_and_a_steady_drift_does_not() {
        let drift = Dip::between([(0.0, 0.0), (1.0, 900.0), (2.0, 1900.0), (3.0, 3000.0)]);
        assert_eq!((drift.rate, drift.missing), (1000.0, 0.0));
        let stall = Dip::between([(0.0, 0.0), (1.0, 1000.0), (3.0, 2500.0), (4.0, 3500.0)]);
        assert_eq!((stall.rate, stall.missing), (1000.0, 500.0));
        // Shares of 0 and 0.125: their mean and its standard error are both 0.0625.
        let cost = Cost::of(&[drift, stall], Duration::from_secs(4));
        assert_eq!((cost.ratio, cost.error), (0.9375, Z_95 * 0.0625));
    }
}
