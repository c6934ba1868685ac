//! Packets that wait for the FDT that describes them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::ObjectId;

/// Seconds that a packet waits, at most. At 8 kbit/s, copies of our FDT are six minutes apart.
const MAX_AGE: u64 = 600;
/// What keeping a packet costs besides its bytes.
const OVERHEAD: usize = 256;

/// The object, whether the packet has FEC parameters in band, and its number in order of arrival.
type Key = (ObjectId, bool, u64);

/// Held by object, so that an FDT costs no more than the packets that it makes readable.
#[derive(Default)]
pub(super) struct EarlyPackets {
    packets: BTreeMap<Key, Box<[u8]>>,
    /// By number: each packet's key, and when it came.
    arrivals: BTreeMap<u64, (Key, u64)>,
    count: u64,
    weight: usize,
}

fn keys(id: ObjectId, has_fti: RangeInclusive<bool>) -> RangeInclusive<Key> {
    (id, *has_fti.start(), 0)..=(id, *has_fti.end(), u64::MAX)
}

impl EarlyPackets {
    pub(super) fn push(&mut self, now: u64, id: ObjectId, has_fti: bool, bytes: &[u8]) {
        let key = (id, has_fti, self.count);
        self.packets.insert(key, bytes.into());
        self.arrivals.insert(self.count, (key, now));
        self.count += 1;
        self.weight += bytes.len() + OVERHEAD;
    }

    /// Drops the oldest packets until the rest are fresh and within `limit`, and counts them.
    pub(super) fn trim(&mut self, now: u64, limit: usize) -> u64 {
        let mut dropped = 0;
        while let Some((_, &(key, arrived))) = self.arrivals.first_key_value()
            && (self.weight > limit || arrived + MAX_AGE < now)
        {
            self.remove(key);
            dropped += 1;
        }
        dropped
    }

    /// Whether one of an object's packets has FEC parameters in band.
    pub(super) fn has_fti(&self, id: ObjectId) -> bool {
        self.packets.range(keys(id, true..=true)).next().is_some()
    }

    /// Removes an object's packets, in the order that they came.
    pub(super) fn take(&mut self, id: ObjectId) -> Vec<Box<[u8]>> {
        let held = self.packets.range(keys(id, false..=true));
        let mut held: Vec<Key> = held.map(|(key, _)| *key).collect();
        held.sort_unstable_by_key(|&(.., number)| number);
        held.into_iter()
            .filter_map(|key| self.remove(key))
            .collect()
    }

    fn remove(&mut self, key: Key) -> Option<Box<[u8]>> {
        self.arrivals.remove(&key.2);
        let bytes = self.packets.remove(&key)?;
        self.weight -= bytes.len() + OVERHEAD;
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_leave_by_object_in_order_and_the_oldest_are_dropped_first() {
        let [a, b] = [1, 2].map(|toi| ObjectId { tsi: 1, toi });
        let mut early = EarlyPackets::default();
        let arrivals = [(b, true), (a, true), (b, false), (a, false), (b, false)];
        for (number, (id, has_fti)) in (0..).zip(arrivals) {
            early.push(number.into(), id, has_fti, &[number]);
        }
        assert_eq!(early.trim(5, 4 * (1 + OVERHEAD)), 1);
        assert_eq!([a, b].map(|id| early.has_fti(id)), [true, false]);
        assert_eq!(early.take(a).concat(), [1, 3]);
        assert_eq!(early.trim(MAX_AGE + 3, usize::MAX), 1);
        assert_eq!(early.take(b).concat(), [4]);
        assert_eq!((early.weight, early.arrivals.len()), (0, 0));
    }
}
