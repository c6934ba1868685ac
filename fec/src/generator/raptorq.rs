//! The equations of RFC 6330 §5.3.

use super::{DenseEquations, add_mod, circulants, next_prime, walk};
use crate::{
    gf256,
    sparse::Sparse,
    tables::{RANDOM, RAPTORQ_SIZES},
};

/// §5.3.5.2: the degree is the number of these that the random value reaches.
const DEGREE_BOUNDS: [u32; 30] = [
    0, 5243, 529531, 704294, 791675, 844104, 879057, 904023, 922747, 937311, 948962, 958494,
    966438, 973160, 978921, 983914, 988283, 992138, 995565, 998631, 1001391, 1003887, 1006157,
    1008229, 1010129, 1011876, 1013490, 1014983, 1016370, 1017662,
];

/// The parameters of §5.3.3.3 and §5.3.5.4, under the RFC's letters.
#[derive(Debug)]
pub(super) struct RaptorQ {
    k: u32,
    k_prime: u32,
    s: u32,
    h: u32,
    pub(super) w: u32,
    pub(super) p: u32,
    p1: u32,
    a: u32,
    b: u32,
}

impl RaptorQ {
    pub(super) fn new(k: u32) -> Self {
        let size = RAPTORQ_SIZES.partition_point(|size| u32::from(size[0]) < k);
        let [k_prime, j, s, h, w] = RAPTORQ_SIZES[size].map(u32::from);
        let p = k_prime + s + h - w;
        Self {
            k,
            k_prime,
            s,
            h,
            w,
            p,
            p1: next_prime(p),
            a: (53591 + j * 997) | 1,
            b: 10267 * (j + 1),
        }
    }

    /// §5.3.1: internal ids leave room for the padding symbols before the repair symbols.
    #[inline]
    pub(super) fn symbol(&self, esi: u32, column: impl FnMut(u32)) {
        let padding = if esi < self.k {
            0
        } else {
            self.k_prime - self.k
        };
        self.internal_symbol(esi + padding, column);
    }

    /// The tuple of §5.3.5.4, and the encoding of §5.3.5.3.
    #[inline]
    fn internal_symbol(&self, isi: u32, mut column: impl FnMut(u32)) {
        let y = self.b.wrapping_add(isi.wrapping_mul(self.a));
        let v = random(y, 0) % (1 << 20);
        let degree = DEGREE_BOUNDS
            .iter()
            .map(|&bound| u32::from(v >= bound))
            .sum::<u32>();
        let degree = degree.min(self.w - 2);
        let step = 1 + random(y, 1) % (self.w - 1);
        walk(
            random(y, 2) % self.w,
            step,
            self.w,
            self.w,
            degree,
            &mut column,
        );

        let degree = if degree < 4 {
            2 + random(isi, 3) % 2
        } else {
            2
        };
        let step = 1 + random(isi, 4) % (self.p1 - 1);
        walk(
            random(isi, 5) % self.p1,
            step,
            self.p1,
            self.p,
            degree,
            |at| column(self.w + at),
        );
    }

    /// The padding symbols of §5.3.1, and the LDPC relations of §5.3.3.3.
    pub(super) fn constraints(&self) -> Sparse {
        let mut rows = Sparse::with_capacity(self.s as usize, 3 * self.w as usize);
        for isi in self.k..self.k_prime {
            self.internal_symbol(isi, |column| rows.push(column));
            rows.end_row();
        }
        let b = self.w - self.s;
        let ldpc = circulants(b, self.s, |run| (1 + run) % self.s);
        for row in 0..self.s {
            ldpc.row(row).iter().for_each(|&column| rows.push(column));
            for column in [b + row, self.w + row % self.p, self.w + (row + 1) % self.p] {
                rows.push(column);
            }
            rows.end_row();
        }
        rows
    }

    /// The HDPC relations of §5.3.3.3. GAMMA is the running sum, by Horner's rule, and MT says
    /// where it is added.
    pub(super) fn dense(&self) -> DenseEquations {
        let pair = |j| {
            let first = random(j, 6) % self.h;
            [
                first as u8,
                add_mod(first, random(j, 7) % (self.h - 1) + 1, self.h) as u8,
            ]
        };
        let powers = std::iter::successors(Some(1), |&power| Some(gf256::double(power)));
        DenseEquations {
            doubling: true,
            pairs: (1..self.k_prime + self.s)
                .map(pair)
                .chain([[0, 0]])
                .collect(),
            last: powers.take(self.h as usize).collect(),
        }
    }
}

/// §5.3.5.1, before the reduction.
#[inline]
fn random(y: u32, i: u8) -> u32 {
    let [a, b, c, d] = y
        .to_le_bytes()
        .map(|byte| usize::from(byte.wrapping_add(i)));
    RANDOM[0][a] ^ RANDOM[1][b] ^ RANDOM[2][c] ^ RANDOM[3][d]
}
