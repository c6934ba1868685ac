//! AVX2, which multiplies by looking up each nibble with a byte shuffle.

use std::arch::x86_64::{
    __m256i, _mm_loadu_si128, _mm256_add_epi8, _mm256_and_si256, _mm256_broadcastsi128_si256,
    _mm256_cmpgt_epi8, _mm256_set1_epi8, _mm256_setzero_si256, _mm256_shuffle_epi8,
    _mm256_srli_epi16, _mm256_xor_si256,
};

use super::interpreter::{Multiply, Vector, combine_by_products, kernel};
use crate::gf256::{NIBBLE_PRODUCTS, POLYNOMIAL};

kernel!(__m256i, [1 2 3 4 5 6], "avx2");

// SAFETY: the type is 32 plain bytes.
unsafe impl Vector for __m256i {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe { _mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe {
            let overflows = _mm256_cmpgt_epi8(_mm256_setzero_si256(), self);
            let reduction = _mm256_and_si256(overflows, _mm256_set1_epi8(POLYNOMIAL.cast_signed()));
            _mm256_xor_si256(_mm256_add_epi8(self, self), reduction)
        }
    }

    #[inline(always)]
    unsafe fn combine<const N: usize>(slots: *mut [Self; N], operands: &[u32]) -> [Self; N] {
        // SAFETY: the caller's promises are passed on.
        unsafe { combine_by_products(slots, operands) }
    }
}

impl Multiply for __m256i {
    type Factor = [Self; 2];

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> [Self; 2] {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(coefficient)];
        // SAFETY: the caller has checked the instruction set, and each table has 16 bytes.
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    unsafe fn mul(self, [low, high]: [Self; 2]) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe {
            let nibble = _mm256_set1_epi8(0x0f);
            _mm256_xor_si256(
                _mm256_shuffle_epi8(low, _mm256_and_si256(self, nibble)),
                _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16::<4>(self), nibble)),
            )
        }
    }
}
