//! Plain Rust, which the compiler vectorises as far as the target's baseline lets it.

use super::interpreter::{Vector, combine_by_bits, kernel};
use crate::gf256;

kernel!([u64; 2], [1 2 3]);

// SAFETY: the type is 16 plain bytes.
unsafe impl Vector for [u64; 2] {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        [self[0] ^ other[0], self[1] ^ other[1]]
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        const ONES: u64 = u64::MAX / 0xff;
        self.map(|word| {
            let overflows = word & (0x80 * ONES);
            let reduction = (overflows - (overflows >> 7)) & (u64::from(gf256::POLYNOMIAL) * ONES);
            (word ^ overflows) << 1 ^ reduction
        })
    }

    #[inline(always)]
    unsafe fn combine<const N: usize>(slots: *mut [Self; N], operands: &[u32]) -> [Self; N] {
        // SAFETY: the caller's promises are passed on.
        unsafe { combine_by_bits(slots, operands) }
    }
}
