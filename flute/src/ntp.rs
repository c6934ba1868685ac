//! NTP seconds, the time scale of the FDT and of SDP.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds from 1900, where NTP starts, to 1970.
const UNIX_OFFSET: u64 = 2_208_988_800;

/// Seconds since 1900, not wrapped to 32 bits.
pub(crate) fn seconds(time: SystemTime) -> u64 {
    UNIX_OFFSET + time.duration_since(UNIX_EPOCH).map_or(0, |d| d.as_secs())
}

/// The time of an unwrapped value; `None` before 1970, which includes SDP's "unbounded" zero.
pub(crate) fn time(seconds: u64) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_secs(seconds.checked_sub(UNIX_OFFSET)?))
}

/// Reads a value that may have wrapped at 32 bits (February 2036) as the one nearest to `now`.
pub(crate) fn unwrap(value: u64, now: u64) -> u64 {
    match u32::try_from(value) {
        Ok(low) => now.saturating_add_signed(i64::from(low.wrapping_sub(now as u32) as i32)),
        Err(_) => value,
    }
}
