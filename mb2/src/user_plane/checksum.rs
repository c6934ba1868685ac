//! The Internet checksum (RFC 1071).

/// The one's complement sum of some bytes, and how many they are.
///
/// Sums of neighbouring pieces combine, so a payload that goes to many bearers is read once:
///
/// ```
/// # use mbcast_mb2::Checksum;
/// let shared = Checksum::of(b"payload");
/// assert_eq!(Checksum::of(b"rtp").then(shared), Checksum::of(b"rtppayload"));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Checksum {
    sum: u16,
    len: usize,
}

/// 32-bit words summed side by side: four SSE2 or NEON registers, or two of AVX2.
const LANES: usize = 16;
const STRIDE: usize = LANES * 4;
/// Bytes summed before the lanes are emptied; few enough that their total fits 32 bits too.
const BLOCK: usize = 1 << 16;

impl Checksum {
    /// Sums `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        // RFC 1071 2(B): summing in the other byte order only swaps the bytes of the result.
        let little_endian = fold(bytes.chunks(BLOCK).map(sum_block).sum());
        Self {
            sum: little_endian.swap_bytes(),
            len: bytes.len(),
        }
    }

    /// The sum of these bytes followed by those of `next`.
    #[inline]
    #[must_use]
    pub fn then(self, next: Self) -> Self {
        // After an odd number of bytes, each one that follows falls in the other half of its word.
        let aligned = match self.len % 2 {
            0 => next.sum,
            _ => next.sum.swap_bytes(),
        };
        Self {
            sum: fold(u64::from(self.sum) + u64::from(aligned)),
            len: self.len.saturating_add(next.len),
        }
    }

    /// How many bytes were summed.
    #[inline]
    pub(super) const fn len(self) -> usize {
        self.len
    }

    /// The sum of the big-endian 16-bit words, not yet complemented.
    #[inline]
    pub(super) fn sum(self) -> u64 {
        u64::from(self.sum)
    }
}

/// Sums little-endian words in a form that compilers turn into three vector operations a load.
///
/// Whole words are added with wrapping and their upper halves apart. The sum of the lower halves
/// is then the difference, so no carry has to be followed.
fn sum_block(block: &[u8]) -> u64 {
    let (strides, rest) = block.as_chunks::<STRIDE>();
    let mut whole = [0u32; LANES];
    let mut upper = [0u32; LANES];
    for stride in strides {
        let (words, _) = stride.as_chunks::<4>();
        for lane in 0..LANES {
            let word = u32::from_le_bytes(words[lane]);
            whole[lane] = whole[lane].wrapping_add(word);
            upper[lane] += word >> 16;
        }
    }
    let upper: u32 = upper.into_iter().sum();
    let whole = whole.into_iter().fold(0, u32::wrapping_add);
    let mut sum = u64::from(upper) + u64::from(whole.wrapping_sub(upper << 16));

    let (words, tail) = rest.as_chunks::<4>();
    for word in words {
        sum += u64::from(u32::from_le_bytes(*word));
    }
    for (index, &byte) in tail.iter().enumerate() {
        sum += u64::from(byte) << (8 * index);
    }
    sum
}

/// Adds the carries back in until 16 bits are left.
#[inline]
pub(super) fn fold(sum: u64) -> u16 {
    let halves = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (halves.wrapping_add(halves.rotate_left(16)) >> 16) as u16
}
