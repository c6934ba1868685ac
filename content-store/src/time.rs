//! Times as they are stored: milliseconds since 1970.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The most that a `BIGINT` column holds.
pub(crate) const LATEST: u64 = i64::MAX.cast_unsigned();

pub(crate) fn span(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).map_or(LATEST, |millis| millis.min(LATEST))
}

pub(crate) fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, span)
}

pub(crate) fn now() -> u64 {
    millis(SystemTime::now())
}

pub(crate) fn from_now(duration: Duration) -> u64 {
    (now() + span(duration)).min(LATEST)
}
