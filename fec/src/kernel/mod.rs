//! The vector code that runs programs, and the choice of it at run time.
//!
//! All of the crate's `unsafe` is here: vector instructions need it, and so does leaving out the
//! bounds check on each operand. [`Kernel::run`] is the safe way in.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod interpreter;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod program;

use std::{fmt, ops::Range};

pub(crate) use self::program::{Input, Program, ZERO};

/// The bytes that a kernel handles as one value. A strip is a whole number of lanes wide.
pub(crate) const LANE: usize = 64;

/// A set of vector routines that this processor can run. The default is the fastest.
///
/// All kernels give the same bytes. Choose one only to measure or test it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(Isa);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Portable,
}

/// Rows of bytes at a fixed distance from one another.
pub(crate) struct Rows<B> {
    bytes: B,
    stride: usize,
}

/// The memory that one run of a program works on.
pub(crate) struct Strip<'a> {
    pub(crate) lanes: usize,
    pub(crate) slots: &'a mut [u8],
    pub(crate) source: Rows<&'a [u8]>,
    pub(crate) repair: Rows<&'a [u8]>,
    pub(crate) output: Rows<&'a mut [u8]>,
}

impl<B: AsRef<[u8]>> Rows<B> {
    pub(crate) fn new(bytes: B, stride: usize) -> Self {
        Self { bytes, stride }
    }

    /// Whether `width` bytes can be had from each of the first `rows` rows.
    fn hold(&self, rows: u32, width: usize) -> bool {
        let end = |last: u32| {
            (last as usize)
                .saturating_mul(self.stride)
                .saturating_add(width)
        };
        rows.checked_sub(1)
            .is_none_or(|last| end(last) <= self.bytes.as_ref().len())
    }
}

impl Kernel {
    /// The kernels that this processor can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            (Isa::Avx512, avx512::detected()),
            #[cfg(target_arch = "x86_64")]
            (Isa::Avx2, is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "aarch64")]
            (Isa::Neon, std::arch::is_aarch64_feature_detected!("neon")),
            (Isa::Portable, true),
        ];
        detected
            .into_iter()
            .filter_map(|(isa, detected)| detected.then_some(Self(isa)))
    }

    /// `avx512-gfni`, `avx2`, `neon` or `portable`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512 => "avx512-gfni",
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2 => "avx2",
            #[cfg(target_arch = "aarch64")]
            Isa::Neon => "neon",
            Isa::Portable => "portable",
        }
    }

    /// The widest strip that leaves the kernel some registers to work with.
    pub(crate) fn most_lanes(self) -> usize {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512 => 11,
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2 => 6,
            #[cfg(target_arch = "aarch64")]
            Isa::Neon => 6,
            Isa::Portable => 3,
        }
    }

    /// Runs some of a program's instructions. Panics if the strip is too small for the program.
    pub(crate) fn run(self, program: &Program, instructions: Range<usize>, strip: Strip<'_>) {
        let (.., reach) = program.parts();
        let width = strip.lanes * LANE;
        assert!(
            Rows::new(&*strip.slots, width).hold(reach.slots, width)
                && strip.source.hold(reach.source, width)
                && strip.repair.hold(reach.repair, width)
                && strip.output.hold(reach.output, width),
            "the strip holds every row that the program uses"
        );
        // SAFETY: a `Kernel` exists only for an instruction set that was detected, and the strip
        // has just been checked against the program's reach.
        unsafe {
            match self.0 {
                #[cfg(target_arch = "x86_64")]
                Isa::Avx512 => avx512::run(program, instructions, strip),
                #[cfg(target_arch = "x86_64")]
                Isa::Avx2 => avx2::run(program, instructions, strip),
                #[cfg(target_arch = "aarch64")]
                Isa::Neon => neon::run(program, instructions, strip),
                Isa::Portable => portable::run(program, instructions, strip),
            }
        }
    }
}

impl Default for Kernel {
    fn default() -> Self {
        Self::available().next().unwrap_or(Self(Isa::Portable))
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn a_strip_one_byte_short_is_refused() {
        let mut program = Program::default();
        program.sum(1, Some(Input::Source(2)), []);
        program.sum(2, Some(Input::Repair(2)), [1]);
        program.output(2, &[2]);
        let run = |short: usize| {
            let [mut slots, source, repair, mut output] =
                [0, 1, 2, 3].map(|part| vec![part as u8; 3 * LANE - usize::from(part == short)]);
            let strip = Strip {
                lanes: 1,
                slots: &mut slots,
                source: Rows::new(&source, LANE),
                repair: Rows::new(&repair, LANE),
                output: Rows::new(&mut output, LANE),
            };
            Kernel::default().run(&program, 0..3, strip);
        };
        let refused = [0, 1, 2, 3, 4].map(|short| catch_unwind(|| run(short)).is_err());
        assert_eq!(refused, [true, true, true, true, false]);
    }
}
