//! What one holder may ask in a second, and have in progress at once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(1);

/// Counts each holder's requests, second by second.
#[derive(Debug)]
pub struct RateLimit {
    per_second: u32,
    /// When the current second began, and what each has asked in it.
    window: Mutex<(Option<Instant>, HashMap<String, u32>)>,
}

impl RateLimit {
    /// Lets each holder make this many requests in a second.
    pub fn new(per_second: u32) -> Self {
        Self {
            per_second,
            window: Mutex::default(),
        }
    }

    /// Counts a request, and says whether it is within the limit. Check `holder`'s credentials first.
    pub fn admits(&self, holder: &str, now: Instant) -> bool {
        let (start, counts) = &mut *self.window.lock();
        if start.is_none_or(|start| now.saturating_duration_since(start) >= WINDOW) {
            *start = Some(now);
            counts.clear();
        }
        let count = match counts.get_mut(holder) {
            Some(count) => count,
            None => counts.entry(holder.into()).or_default(),
        };
        *count = count.saturating_add(1);
        *count <= self.per_second
    }
}

type Counts = Arc<Mutex<HashMap<String, usize>>>;

/// Keeps one holder from taking all of something that many use.
#[derive(Debug)]
pub struct ShareLimit {
    each: usize,
    counts: Counts,
}

/// One of the things that a [`ShareLimit`] counts. Dropping it gives it back.
#[derive(Debug)]
#[must_use]
pub struct Share {
    holder: String,
    counts: Counts,
}

impl ShareLimit {
    /// Lets each holder have this many at once.
    pub fn new(each: usize) -> Self {
        Self {
            each,
            counts: Counts::default(),
        }
    }

    /// Takes one more for `holder`, unless that is one too many.
    pub fn take(&self, holder: &str) -> Option<Share> {
        let mut counts = self.counts.lock();
        let held = counts.get(holder).copied().unwrap_or(0);
        (held < self.each).then(|| {
            counts.insert(holder.into(), held + 1);
            Share {
                holder: holder.into(),
                counts: self.counts.clone(),
            }
        })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        match counts.get_mut(&self.holder) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(counts.remove(&self.holder)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_each_holders_own_and_starts_afresh_each_second() {
        let (limit, start) = (RateLimit::new(2), Instant::now());
        let ask = |holder, millis| limit.admits(holder, start + Duration::from_millis(millis));
        assert!(ask("a", 0) && ask("a", 1) && !ask("a", 999));
        assert!(ask("b", 999));
        assert!(ask("a", 1000));
    }

    #[test]
    fn a_share_comes_back_when_it_is_dropped() {
        let limit = ShareLimit::new(2);
        let (first, second) = (limit.take("a").unwrap(), limit.take("a").unwrap());
        assert!(limit.take("a").is_none() && limit.take("b").is_some());
        drop(first);
        assert!(limit.take("a").is_some());
        drop(second);
        assert!(limit.counts.lock().is_empty());
    }
}
