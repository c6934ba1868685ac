//! How patient a node is.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(86_400);

/// The timers of a node's connections, each from 10 ms to a day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Timers {
    /// How long a connection may be silent before it is asked for a sign of life. It is closed
    /// after as long again. The default is the 30 s of RFC 3539 3.4.1.
    #[serde(with = "humantime_serde")]
    pub watchdog: Duration,
    /// How long an answer, or the capabilities exchange, may take. The default is 10 s.
    #[serde(with = "humantime_serde")]
    pub request_timeout: Duration,
    /// The longest pause between attempts to connect. The default is 5 s.
    #[serde(with = "humantime_serde")]
    pub max_redial: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            watchdog: Duration::from_secs(30),
            request_timeout: Duration::from_secs(10),
            max_redial: Duration::from_secs(5),
        }
    }
}

impl Timers {
    /// What each timer may be.
    pub const RANGE: RangeInclusive<Duration> = SHORTEST..=LONGEST;

    pub(crate) fn clamped(self) -> Self {
        Self {
            watchdog: self.watchdog.clamp(SHORTEST, LONGEST),
            request_timeout: self.request_timeout.clamp(SHORTEST, LONGEST),
            max_redial: self.max_redial.clamp(SHORTEST, LONGEST),
        }
    }
}
