//! A set of byte offsets, kept as disjoint ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// From the start of each range to its end. Ranges do not touch.
#[derive(Debug, Default)]
pub(super) struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn insert(&mut self, mut range: Range<u64>) {
        while let Some((&start, &end)) = self
            .0
            .range(..=range.end)
            .next_back()
            .filter(|(_, end)| **end >= range.start)
        {
            self.0.remove(&start);
            range = range.start.min(start)..range.end.max(end);
        }
        self.0.insert(range.start, range.end);
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        while let Some((&start, &end)) = self
            .0
            .range(..range.end)
            .next_back()
            .filter(|(_, end)| **end > range.start)
        {
            self.0.remove(&start);
            self.0.extend(
                [(start, range.start), (range.end, end)]
                    .into_iter()
                    .filter(|(start, end)| start < end),
            );
        }
    }

    pub(super) fn covers(&self, range: &Range<u64>) -> bool {
        self.0
            .range(..=range.start)
            .next_back()
            .is_some_and(|(_, &end)| end >= range.end)
    }

    /// The parts of `range` that are not in the set.
    pub(super) fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.0.range(..range.start).next_back();
        let held = before
            .into_iter()
            .chain(self.0.range(range.clone()))
            .map(|(&start, &end)| start..end);
        let mut at = range.start;
        held.chain(std::iter::once(range.end..range.end))
            .filter_map(move |held| {
                let gap = at..held.start;
                at = at.max(held.end);
                (!gap.is_empty()).then_some(gap)
            })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_like_a_set_of_offsets(steps in prop::collection::vec((any::<bool>(), 0..60u64, 1..20u64), 1..30)) {
            let (mut set, mut model) = (RangeSet::default(), [false; 80]);
            for (insert, start, len) in steps {
                let range = start..start + len;
                let absent: Vec<u64> = range.clone().filter(|&at| !model[at as usize]).collect();
                prop_assert_eq!(set.covers(&range), absent.is_empty());
                prop_assert_eq!(set.gaps(range.clone()).flatten().collect::<Vec<_>>(), absent);
                model[start as usize..range.end as usize].fill(insert);
                if insert { set.insert(range) } else { set.remove(range) }
            }
        }
    }
}
