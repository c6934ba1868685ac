//! NEON, which multiplies by looking up each nibble in a table register.

use std::arch::aarch64::{
    uint8x16_t, vandq_u8, vcltzq_s8, vdupq_n_u8, veorq_u8, vld1q_u8, vqtbl1q_u8,
    vreinterpretq_s8_u8, vshlq_n_u8, vshrq_n_u8,
};

use super::interpreter::{Multiply, Vector, combine_by_products, kernel};
use crate::gf256::{NIBBLE_PRODUCTS, POLYNOMIAL};

kernel!(uint8x16_t, [1 2 3 4 5 6], "neon");

// SAFETY: the type is 16 plain bytes.
unsafe impl Vector for uint8x16_t {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe {
            let overflows = vcltzq_s8(vreinterpretq_s8_u8(self));
            veorq_u8(
                vshlq_n_u8::<1>(self),
                vandq_u8(overflows, vdupq_n_u8(POLYNOMIAL)),
            )
        }
    }

    #[inline(always)]
    unsafe fn combine<const N: usize>(slots: *mut [Self; N], operands: &[u32]) -> [Self; N] {
        // SAFETY: the caller's promises are passed on.
        unsafe { combine_by_products(slots, operands) }
    }
}

impl Multiply for uint8x16_t {
    type Factor = [Self; 2];

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> [Self; 2] {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(coefficient)];
        // SAFETY: the caller has checked the instruction set, and each table has 16 bytes.
        unsafe { [vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr())] }
    }

    #[inline(always)]
    unsafe fn mul(self, [low, high]: [Self; 2]) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe {
            veorq_u8(
                vqtbl1q_u8(low, vandq_u8(self, vdupq_n_u8(0x0f))),
                vqtbl1q_u8(high, vshrq_n_u8::<4>(self)),
            )
        }
    }
}
