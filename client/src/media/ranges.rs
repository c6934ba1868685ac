use std::collections::BTreeMap;
use std::ops::Range;

/// The bytes of a message that are at hand.
#[derive(Default)]
pub(super) struct Ranges {
    /// The end of each run, by its start. Runs do not touch.
    runs: BTreeMap<u64, u64>,
    covered: u64,
}

impl Ranges {
    /// Adds `range`, and says how many of its bytes are new.
    pub(super) fn insert(&mut self, range: Range<u64>) -> u64 {
        if range.is_empty() {
            return 0;
        }
        let (before, Range { mut start, mut end }) = (self.covered, range);
        while let Some((&other_start, &other_end)) = self
            .runs
            .range(..=end)
            .next_back()
            .filter(|(_, end)| **end >= start)
        {
            self.runs.remove(&other_start);
            self.covered -= other_end - other_start;
            (start, end) = (start.min(other_start), end.max(other_end));
        }
        self.runs.insert(start, end);
        self.covered += end - start;
        self.covered - before
    }

    pub(super) fn covered(&self) -> u64 {
        self.covered
    }

    pub(super) fn runs(&self) -> usize {
        self.runs.len()
    }

    /// What is missing of the first `total` bytes.
    pub(super) fn gaps(&self, total: u64) -> impl Iterator<Item = Range<u64>> {
        let starts = [0].into_iter().chain(self.runs.values().copied());
        let ends = self.runs.keys().copied().chain([total]);
        starts
            .zip(ends)
            .map(move |(start, end)| start..end.min(total))
            .filter(|gap| !gap.is_empty())
    }

    pub(super) fn is_whole(&self, total: u64) -> bool {
        self.gaps(total).next().is_none()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn ranges_agree_with_a_bitmap(pieces in prop::collection::vec((0..60u64, 0..12u64), 0..20), total in 0..70u64) {
            let (mut ranges, mut have) = (Ranges::default(), [false; 80]);
            for (start, length) in pieces {
                let new = (start..start + length).filter(|at| !std::mem::replace(&mut have[*at as usize], true)).count();
                prop_assert_eq!(ranges.insert(start..start + length), new as u64);
            }
            let missing: Vec<_> = (0..total).filter(|at| !have[*at as usize]).collect();
            prop_assert_eq!(ranges.gaps(total).flatten().collect::<Vec<_>>(), missing);
        }
    }
}
