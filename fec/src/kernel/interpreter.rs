//! The loop that runs a program, for any vector type and strip width.
//!
//! Everything here is inlined into a function that enables the instruction set. A closure would
//! not inherit that, so the loops are written out.

use std::ops::Range;

use super::{
    Program, Strip,
    program::{Kind, LOOKAHEAD},
};

/// A vector of field elements.
///
/// # Safety
///
/// An implementation is plain bytes: any pattern is a value, and all zeros is zero. A caller of
/// any method must know that the processor has the implementation's instruction set.
pub(super) unsafe trait Vector: Copy {
    unsafe fn add(self, other: Self) -> Self;
    /// Multiplies by α.
    unsafe fn double(self) -> Self;
    /// The sum of the slots in `operands`, each times the coefficient that follows it: one of
    /// [`combine_by_products`] and [`combine_by_bits`].
    unsafe fn combine<const N: usize>(slots: *mut [Self; N], operands: &[u32]) -> [Self; N];
}

/// A vector that can be multiplied by any coefficient in a few instructions. The rules of
/// [`Vector`] apply.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) trait Multiply: Vector {
    /// A coefficient in the form that `mul` wants.
    type Factor: Copy;

    unsafe fn factor(coefficient: u8) -> Self::Factor;
    unsafe fn mul(self, factor: Self::Factor) -> Self;
}

/// Defines `run` for one instruction set, with a copy of the loop for each strip width.
macro_rules! kernel {
    ($vector:ty, [$($lanes:literal)*] $(, $features:literal)?) => {
        /// # Safety
        ///
        /// The processor has this instruction set, and the strip holds all that the program reaches.
        pub(super) unsafe fn run(program: &super::Program, range: std::ops::Range<usize>, strip: super::Strip<'_>) {
            $(#[target_feature(enable = $features)])?
            unsafe fn fixed<const N: usize>(program: &super::Program, range: std::ops::Range<usize>, strip: super::Strip<'_>) {
                // SAFETY: the caller's promises are those of `interpret`.
                unsafe { super::interpreter::interpret::<$vector, N>(program, range, strip) }
            }
            const PER_LANE: usize = super::LANE / size_of::<$vector>();
            match strip.lanes {
                // SAFETY: the vectors are as wide as the strip, and the caller promises the rest.
                $($lanes => unsafe { fixed::<{ $lanes * PER_LANE }>(program, range, strip) },)*
                lanes => unreachable!("a strip of {lanes} lanes is wider than the kernel allows"),
            }
        }
    };
}
pub(super) use kernel;

/// # Safety
///
/// The processor has the instruction set of `V`, the strip is `N` vectors wide, and it holds all
/// that the program reaches.
#[inline(always)]
pub(super) unsafe fn interpret<V: Vector, const N: usize>(
    program: &Program,
    range: Range<usize>,
    strip: Strip<'_>,
) {
    let (instructions, operands, _) = program.parts();
    let slots = strip.slots.as_mut_ptr().cast::<[V; N]>();
    let (source, repair) = (strip.source.bytes.as_ptr(), strip.repair.bytes.as_ptr());
    let output = strip.output.bytes.as_mut_ptr();
    let mut start = program.start(range.start);
    for index in range {
        // Inputs are read in an order that the processor cannot guess.
        if let Some(ahead) = instructions.get(index + LOOKAHEAD) {
            let row = ahead.row as usize;
            match ahead.kind {
                Kind::SumSource => {
                    prefetch::<[V; N]>(source.wrapping_add(row * strip.source.stride))
                }
                Kind::SumRepair => {
                    prefetch::<[V; N]>(repair.wrapping_add(row * strip.repair.stride))
                }
                _ => {}
            }
        }
        let instruction = instructions[index];
        let operands = &operands[start..instruction.end as usize];
        start = instruction.end as usize;
        let row = instruction.row as usize;
        // SAFETY: every slot and row that a program names is within its reach, all accesses are
        // unaligned ones, and any bytes are a vector.
        unsafe {
            let target = slots.add(instruction.target as usize);
            let zero: [V; N] = std::mem::zeroed();
            match instruction.kind {
                Kind::Sum => store(target, sum(zero, slots, operands)),
                Kind::SumSource => {
                    let input = load(source.add(row * strip.source.stride).cast());
                    store(target, sum(input, slots, operands));
                }
                Kind::SumRepair => {
                    let input = load(repair.add(row * strip.repair.stride).cast());
                    store(target, sum(input, slots, operands));
                }
                Kind::Output => store(
                    output.add(row * strip.output.stride).cast(),
                    sum(zero, slots, operands),
                ),
                Kind::Combine => store(target, V::combine(slots, operands)),
                Kind::Scan => store(target, scan::<V, N, false>(load(target), slots, operands)),
                Kind::DoublingScan => {
                    store(target, scan::<V, N, true>(load(target), slots, operands))
                }
            }
        }
    }
}

#[inline(always)]
unsafe fn load<V: Vector, const N: usize>(row: *const [V; N]) -> [V; N] {
    // SAFETY: as for `interpret`, whose row this is.
    unsafe {
        let mut value: [V; N] = std::mem::zeroed();
        for (index, vector) in value.iter_mut().enumerate() {
            *vector = row.cast::<V>().add(index).read_unaligned();
        }
        value
    }
}

#[inline(always)]
unsafe fn store<V: Vector, const N: usize>(row: *mut [V; N], value: [V; N]) {
    for (index, vector) in value.iter().enumerate() {
        // SAFETY: as for `interpret`, whose row this is.
        unsafe { row.cast::<V>().add(index).write_unaligned(*vector) };
    }
}

#[inline(always)]
unsafe fn sum<V: Vector, const N: usize>(
    mut total: [V; N],
    slots: *mut [V; N],
    operands: &[u32],
) -> [V; N] {
    for &slot in operands {
        // SAFETY: as for `interpret`, whose operands these are.
        unsafe {
            let row = slots.add(slot as usize).cast::<V>();
            for (index, total) in total.iter_mut().enumerate() {
                *total = total.add(row.add(index).read_unaligned());
            }
        }
    }
    total
}

/// Horner's rule over the bits of the coefficients.
#[inline(always)]
pub(super) unsafe fn combine_by_bits<V: Vector, const N: usize>(
    slots: *mut [V; N],
    operands: &[u32],
) -> [V; N] {
    // SAFETY: as for `interpret`, whose operands these are.
    unsafe {
        let mut total: [V; N] = std::mem::zeroed();
        for bit in (0..8).rev() {
            for vector in &mut total {
                *vector = vector.double();
            }
            for terms in operands.as_chunks::<2>().0.chunks(64) {
                // Gathered first, since a branch on each bit would be mispredicted half the time.
                let mut set = terms
                    .iter()
                    .rev()
                    .fold(0, |set, term| set << 1 | u64::from(term[1] >> bit & 1));
                while set != 0 {
                    total = sum(total, slots, &terms[set.trailing_zeros() as usize][..1]);
                    set &= set - 1;
                }
            }
        }
        total
    }
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
pub(super) unsafe fn combine_by_products<V: Multiply, const N: usize>(
    slots: *mut [V; N],
    operands: &[u32],
) -> [V; N] {
    // SAFETY: all zeros is a vector.
    let mut total: [V; N] = unsafe { std::mem::zeroed() };
    for &[slot, coefficient] in operands.as_chunks().0 {
        // SAFETY: as for `interpret`, whose operands these are.
        unsafe {
            let row = slots.add(slot as usize).cast::<V>();
            let factor = V::factor(coefficient as u8);
            for (index, total) in total.iter_mut().enumerate() {
                *total = total.add(row.add(index).read_unaligned().mul(factor));
            }
        }
    }
    total
}

#[inline(always)]
unsafe fn scan<V: Vector, const N: usize, const DOUBLING: bool>(
    mut running: [V; N],
    slots: *mut [V; N],
    operands: &[u32],
) -> [V; N] {
    for &[column, first, second] in operands.as_chunks().0 {
        // SAFETY: as for `interpret`, whose operands these are.
        unsafe {
            if DOUBLING {
                for vector in &mut running {
                    *vector = vector.double();
                }
            }
            running = sum(running, slots, &[column]);
            for slot in [first, second] {
                let row = slots.add(slot as usize).cast::<V>();
                for (index, vector) in running.iter().enumerate() {
                    let at = row.add(index);
                    at.write_unaligned(vector.add(at.read_unaligned()));
                }
            }
        }
    }
    running
}

/// Asks for the cache lines of an unaligned `T`. Stable Rust offers this on x86-64 alone.
#[inline(always)]
fn prefetch<T>(at: *const u8) {
    for line in (0..=size_of::<T>()).step_by(64) {
        let line = at.wrapping_add(line);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 has SSE, and a prefetch does not access memory.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line.cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = line;
    }
}
