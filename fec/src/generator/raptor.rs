//! The equations of RFC 5053 §5.4.

use super::{DenseEquations, circulants, next_prime, walk};
use crate::{
    sparse::Sparse,
    tables::{RANDOM, RAPTOR_INDICES},
};

/// Q of §5.4.4.4. Symbol ids count modulo this prime.
const Q: u32 = 65521;
/// §5.4.4.2: each degree, after the value below which it is chosen.
const DEGREES: [(u32, u32); 7] = [
    (10241, 1),
    (491582, 2),
    (712794, 3),
    (831695, 4),
    (948446, 10),
    (1032189, 11),
    (1 << 20, 40),
];

/// The parameters of §5.4.2.3 and §5.4.4.4, under the RFC's letters.
#[derive(Debug)]
pub(super) struct Raptor {
    k: u32,
    s: u32,
    h: u32,
    pub(super) l: u32,
    l_prime: u32,
    a: u32,
    b: u32,
}

impl Raptor {
    pub(super) fn new(k: u32) -> Self {
        let mut x = (2 * k).isqrt();
        while x * (x - 1) < 2 * k {
            x += 1;
        }
        let s = next_prime(k.div_ceil(100) + x);
        let mut h = 1;
        while binomial(h, h.div_ceil(2)) < k + s {
            h += 1;
        }
        let j = u32::from(RAPTOR_INDICES[k as usize - 4]);
        let l = k + s + h;
        Self {
            k,
            s,
            h,
            l,
            l_prime: next_prime(l),
            a: (53591 + j * 997) % Q,
            b: 10267 * (j + 1) % Q,
        }
    }

    /// The triple of §5.4.4.4, and the LT encoding of §5.4.4.3.
    #[inline]
    pub(super) fn symbol(&self, esi: u32, column: impl FnMut(u32)) {
        let y = (self.b + esi % Q * self.a) % Q;
        let v = random(y, 0) % (1 << 20);
        let (_, degree) = DEGREES[DEGREES.iter().filter(|&&(below, _)| v >= below).count()];
        let step = 1 + random(y, 1) % (self.l_prime - 1);
        let start = random(y, 2) % self.l_prime;
        walk(
            start,
            step,
            self.l_prime,
            self.l,
            degree.min(self.l),
            column,
        );
    }

    /// The LDPC symbols of §5.4.2.3.
    pub(super) fn constraints(&self) -> Sparse {
        let mut rows = Sparse::with_capacity(self.s as usize, (3 * self.k + self.s) as usize);
        let ldpc = circulants(self.k, self.s, |run| 1 + run % (self.s - 1));
        for row in 0..self.s {
            ldpc.row(row).iter().for_each(|&column| rows.push(column));
            rows.push(self.k + row);
            rows.end_row();
        }
        rows
    }

    /// The Half symbols of §5.4.2.3. Column `j` is in the equations that are the bits of the
    /// `j`th Gray code with half its bits set. Neighbours in that sequence differ in two bits,
    /// so the running sum goes to just the two equations that begin or cease to take columns.
    pub(super) fn dense(&self) -> DenseEquations {
        let columns = (self.k + self.s) as usize;
        let mut pairs = Vec::with_capacity(columns);
        let mut previous = (1 << self.h.div_ceil(2)) - 1;
        let gray = (0u32..).map(|i| i ^ (i >> 1));
        for code in gray
            .filter(|code| code.count_ones() == self.h.div_ceil(2))
            .take(columns)
            .skip(1)
        {
            let changed: u32 = code ^ previous;
            pairs.push([changed.trailing_zeros() as u8, changed.ilog2() as u8]);
            previous = code;
        }
        pairs.push([0, 0]);
        let last = (0..self.h).map(|bit| (previous >> bit & 1) as u8).collect();
        DenseEquations {
            doubling: false,
            pairs,
            last,
        }
    }
}

/// §5.4.4.1, before the reduction.
#[inline]
fn random(x: u32, i: u32) -> u32 {
    RANDOM[0][(x + i) as usize % 256] ^ RANDOM[1][(x / 256 + i) as usize % 256]
}

fn binomial(n: u32, k: u32) -> u32 {
    (0..k).fold(1, |product, i| product * (n - i) / (i + 1))
}
