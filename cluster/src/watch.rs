//! Judges when another node has been silent for too long. It does no I/O and reads no clock.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::NodeId;

/// A node's heartbeat, as stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pulse {
    pub(crate) id: NodeId,
    pub(crate) beat: u64,
    pub(crate) lease: Duration,
    pub(crate) ended: bool,
}

/// Each node's last beat, and when it was first seen.
///
/// That is always after the beat began, from when its node counts its validity.
#[derive(Default)]
pub(crate) struct Watch {
    seen: HashMap<NodeId, (Pulse, Instant)>,
    looked: Option<Instant>,
}

impl Watch {
    /// Takes pulses that had been read by `now`.
    ///
    /// If the last look was more than `max_gap` ago, the database may have stalled and kept the
    /// others from beating too. They then get a whole period anew.
    pub(crate) fn observe(&mut self, now: Instant, max_gap: Duration, pulses: &[Pulse]) {
        let unbroken = self
            .looked
            .replace(now)
            .is_some_and(|last| now - last <= max_gap);
        let since = |pulse: &Pulse| match self.seen.get(&pulse.id) {
            Some((old, since)) if unbroken && old.beat == pulse.beat => *since,
            _ => now,
        };
        let live = pulses.iter().filter(|pulse| !pulse.ended);
        self.seen = live
            .map(|pulse| (pulse.id, (*pulse, since(pulse))))
            .collect();
    }

    /// Notes that the database could not be reached.
    pub(crate) fn lose_contact(&mut self) {
        *self = Self::default();
    }

    /// The nodes that had been silent for their whole period at the last look.
    pub(crate) fn silent(&self) -> Vec<Pulse> {
        let due = |(pulse, since): &&(Pulse, Instant)| Some(*since + pulse.lease) <= self.looked;
        self.seen
            .values()
            .filter(due)
            .map(|(pulse, _)| *pulse)
            .collect()
    }

    /// When the next one will have been, unless it beats.
    pub(crate) fn next_due(&self) -> Option<Instant> {
        let dues = self
            .seen
            .values()
            .map(|(pulse, since)| *since + pulse.lease);
        dues.filter(|due| Some(*due) > self.looked).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks at a node with a lease of 2 s at each (milliseconds, beat); `None` is a failure.
    fn is_silent_after(looks: &[(u64, Option<u64>)]) -> bool {
        let (start, mut watch) = (Instant::now(), Watch::default());
        for &(millis, beat) in looks {
            let Some(beat) = beat else {
                watch.lose_contact();
                continue;
            };
            let pulse = Pulse {
                id: 1.into(),
                beat,
                lease: Duration::from_secs(2),
                ended: false,
            };
            watch.observe(
                start + Duration::from_millis(millis),
                Duration::from_secs(1),
                &[pulse],
            );
        }
        !watch.silent().is_empty()
    }

    #[test]
    fn a_node_is_silent_after_a_whole_period_and_no_sooner() {
        assert!(is_silent_after(&[
            (0, Some(7)),
            (1000, Some(7)),
            (2000, Some(7))
        ]));
        assert!(!is_silent_after(&[
            (0, Some(7)),
            (1000, Some(7)),
            (1999, Some(7))
        ]));
        assert!(!is_silent_after(&[
            (0, Some(7)),
            (1000, Some(8)),
            (2000, Some(8))
        ]));
    }

    #[test]
    fn a_break_in_contact_starts_the_period_again() {
        assert!(!is_silent_after(&[
            (0, Some(7)),
            (1001, Some(7)),
            (2000, Some(7))
        ]));
        assert!(!is_silent_after(&[
            (0, Some(7)),
            (500, None),
            (1000, Some(7)),
            (2000, Some(7))
        ]));
    }
}
