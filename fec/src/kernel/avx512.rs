//! AVX-512 with GFNI.

use std::arch::x86_64::{
    __m512i, _mm512_gf2p8affine_epi64_epi8, _mm512_set1_epi64, _mm512_xor_si512,
};

use super::interpreter::{Multiply, Vector, combine_by_products, kernel};
use crate::gf256;

kernel!(__m512i, [1 2 3 4 5 6 7 8 9 10 11], "avx512f,avx512bw,gfni");

pub(super) fn detected() -> bool {
    is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("gfni")
}

/// Multiplication by each coefficient as a bit matrix, since GFNI's own multiplication uses
/// another polynomial. Byte `7 - i` selects the input bits that make output bit `i`.
static MATRICES: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut entry = 0;
    while entry < 256 * 64 {
        let (coefficient, output, input) = (entry / 64, entry / 8 % 8, entry % 8);
        let bit = gf256::mul(coefficient as u8, 1 << input) >> output & 1;
        matrices[coefficient] |= (bit as u64) << (8 * (7 - output) + input);
        entry += 1;
    }
    matrices
};

// SAFETY: the type is 64 plain bytes.
unsafe impl Vector for __m512i {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe { _mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe { self.mul(Self::factor(2)) }
    }

    #[inline(always)]
    unsafe fn combine<const N: usize>(slots: *mut [Self; N], operands: &[u32]) -> [Self; N] {
        // SAFETY: the caller's promises are passed on.
        unsafe { combine_by_products(slots, operands) }
    }
}

impl Multiply for __m512i {
    type Factor = Self;

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe { _mm512_set1_epi64(MATRICES[usize::from(coefficient)].cast_signed()) }
    }

    #[inline(always)]
    unsafe fn mul(self, factor: Self) -> Self {
        // SAFETY: the caller has checked the instruction set.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(self, factor) }
    }
}
