//! Cutting a number of things into nearly equal parts.

use std::ops::Range;

/// The Partition function of RFC 5053 §5.3.1.2 and RFC 6330 §4.4.1.2, which is also the block
/// partitioning of RFC 5052 §9.1. The larger parts come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Partition {
    small: u64,
    large_parts: u64,
}

impl Partition {
    pub(crate) fn new(total: u64, parts: u32) -> Self {
        let parts = u64::from(parts.max(1));
        Self {
            small: total / parts,
            large_parts: total % parts,
        }
    }

    /// The things in one part.
    pub(crate) fn part(self, index: u32) -> Range<u64> {
        let start = |index: u64| index * self.small + index.min(self.large_parts);
        start(index.into())..start(u64::from(index) + 1)
    }

    /// The part that holds `thing`, which is below the total.
    pub(crate) fn part_of(self, thing: u64) -> u64 {
        if thing < self.large_parts * (self.small + 1) {
            thing / (self.small + 1)
        } else {
            (thing - self.large_parts) / self.small
        }
    }

    pub(crate) fn largest(self) -> u64 {
        self.part(0).end
    }
}
