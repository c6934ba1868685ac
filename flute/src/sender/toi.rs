//! Hands out 16-bit TOIs, none while a live FDT Instance may still give it another meaning.

/// TOIs share an expiry time in groups, which keeps the allocator small.
const GROUP: u16 = 4096;
const GROUPS: usize = 16;

#[derive(Debug)]
pub(super) struct Tois {
    next: u16,
    /// For each group, the NTP second at which the last FDT that names one of its TOIs expires.
    described_until: [u64; GROUPS],
}

impl Tois {
    pub(super) fn new(first: u16) -> Self {
        Self {
            next: first,
            described_until: [0; GROUPS],
        }
    }

    pub(super) fn describe(&mut self, toi: u16, expires: u64) {
        let until = &mut self.described_until[usize::from(toi / GROUP)];
        *until = expires.max(*until);
    }

    pub(super) fn allocate(&mut self, now: u64, queued: impl Fn(u16) -> bool) -> Option<u16> {
        let mut toi = self.next;
        let mut skipped = 0;
        while skipped < GROUPS {
            if toi.is_multiple_of(GROUP) && self.described_until[usize::from(toi / GROUP)] >= now {
                toi = toi.wrapping_add(GROUP);
                skipped += 1;
            } else if toi == 0 || queued(toi) {
                toi = toi.wrapping_add(1);
                skipped += usize::from(toi.is_multiple_of(GROUP));
            } else {
                self.next = toi.wrapping_add(1);
                return Some(toi);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_toi_comes_round_again_only_after_its_fdt_has_expired() {
        let mut tois = Tois::new(1);
        for expected in 1..=u16::MAX {
            assert_eq!(tois.allocate(100, |_| false), Some(expected));
            tois.describe(expected, 200);
        }
        assert_eq!(tois.allocate(200, |_| false), None);
        assert_eq!(tois.allocate(201, |toi| toi == 1), Some(2));
    }
}
