//! Time as the rules see it.

use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub(crate) const DAY: Duration = Duration::from_hours(24);

/// Milliseconds since the Unix epoch, so that a deadline keeps its meaning across a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time(pub(crate) u64);

impl Time {
    /// The last moment of the year 9999, which every date format can still hold.
    pub(crate) const NEVER: Self = Self(253_402_207_200_000);

    pub(crate) fn from_seconds(seconds: u64) -> Self {
        Self(0) + Duration::from_secs(seconds)
    }

    pub(crate) fn before(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub((Self(0) + duration).0))
    }

    pub(crate) fn seconds(self) -> u64 {
        self.0 / 1000
    }

    pub(crate) fn to_system(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.0)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(0) + time.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let millis = u64::try_from(duration.as_millis()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(millis)).min(Self::NEVER)
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// The wall clock as read at start, advanced by the monotonic one, so that it never steps back.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    started: Instant,
    start: Time,
}

impl Clock {
    pub(crate) fn start() -> Self {
        Self {
            started: Instant::now(),
            start: SystemTime::now().into(),
        }
    }

    pub(crate) fn now(&self) -> Time {
        self.start + self.started.elapsed()
    }

    pub(crate) fn instant(&self, time: Time) -> Instant {
        self.started + (time - self.start)
    }
}
