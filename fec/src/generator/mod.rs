//! The equations that tie a block's symbols to its L intermediate symbols.
//!
//! Both codes have three kinds: a sparse one for each encoding symbol, S sparse LDPC equations,
//! and H dense ones. The intermediate symbols are the columns.

mod raptor;
mod raptorq;

use std::sync::Arc;

use self::{raptor::Raptor, raptorq::RaptorQ};
use crate::{Block, Code, sparse::Sparse};

/// The equations for one code and block size.
#[derive(Debug)]
pub(crate) struct Generator {
    key: (Code, u32),
    parameters: Parameters,
    /// The sparse equations that sum to zero.
    pub(crate) constraints: Sparse,
    pub(crate) dense: DenseEquations,
}

#[derive(Debug)]
enum Parameters {
    Raptor(Raptor),
    RaptorQ(RaptorQ),
}

/// The H dense equations, in a form that takes one pass over the columns to evaluate.
///
/// A running sum takes in the first L - H columns one by one. After each column but the last it
/// is added to two of the equations; after the last, a multiple of it is added to each. Equation
/// `h` also holds column L - H + `h`, and all of them sum to zero.
#[derive(Debug)]
pub(crate) struct DenseEquations {
    /// Whether the running sum is multiplied by α before it takes in a column.
    pub(crate) doubling: bool,
    /// The two equations for each column. For the last they are the same, and so cancel.
    pub(crate) pairs: Vec<[u8; 2]>,
    /// Each equation's multiple of the final sum.
    pub(crate) last: Vec<u8>,
}

impl Generator {
    /// The generator for a block that has repair symbols.
    pub(crate) fn new(block: &Block) -> Arc<Self> {
        let (constraints, dense, parameters) = match block.code() {
            Code::Raptor => {
                let code = Raptor::new(block.symbols());
                (code.constraints(), code.dense(), Parameters::Raptor(code))
            }
            Code::RaptorQ => {
                let code = RaptorQ::new(block.symbols());
                (code.constraints(), code.dense(), Parameters::RaptorQ(code))
            }
            Code::NoCode => unreachable!("No-Code has no repair symbols"),
        };
        Arc::new(Self {
            key: (block.code(), block.symbols()),
            parameters,
            constraints,
            dense,
        })
    }

    /// Whether these are the equations of `block`.
    pub(crate) fn serves(&self, block: &Block) -> bool {
        self.key == (block.code(), block.symbols())
    }

    /// L.
    pub(crate) fn columns(&self) -> u32 {
        match &self.parameters {
            Parameters::Raptor(code) => code.l,
            Parameters::RaptorQ(code) => code.w + code.p,
        }
    }

    /// The columns from this one on are in so many equations that peeling does not try them.
    pub(crate) fn peelable_columns(&self) -> u32 {
        match &self.parameters {
            Parameters::Raptor(code) => code.l,
            Parameters::RaptorQ(code) => code.w,
        }
    }

    /// Calls `column` with each intermediate symbol that encoding symbol `esi` is the sum of.
    #[inline]
    pub(crate) fn symbol(&self, esi: u32, column: impl FnMut(u32)) {
        match &self.parameters {
            Parameters::Raptor(code) => code.symbol(esi, column),
            Parameters::RaptorQ(code) => code.symbol(esi, column),
        }
    }

    pub(crate) fn memory(&self) -> usize {
        self.constraints.memory() + size_of_val(&self.dense.pairs[..])
    }
}

/// The first `columns` columns of the `s` LDPC equations. Each run of `s` columns is a circulant
/// with three ones a column, `step(run)` rows apart.
fn circulants(columns: u32, s: u32, step: impl Fn(u32) -> u32) -> Sparse {
    let mut by_column = Sparse::with_capacity(columns as usize, 3 * columns as usize);
    for run in 0..columns.div_ceil(s) {
        let step = step(run);
        for first in 0..s.min(columns - run * s) {
            let second = add_mod(first, step, s);
            for row in [first, second, add_mod(second, step, s)] {
                by_column.push(row);
            }
            by_column.end_row();
        }
    }
    by_column.transposed(s)
}

/// Visits `count` of the numbers below `limit`, from `start` in steps of `step` modulo `prime`.
#[inline]
fn walk(start: u32, step: u32, prime: u32, limit: u32, count: u32, mut visit: impl FnMut(u32)) {
    let mut at = start;
    for _ in 0..count {
        while at >= limit {
            at = add_mod(at, step, prime);
        }
        visit(at);
        at = add_mod(at, step, prime);
    }
}

/// For `a` and `b` below `modulus`.
#[inline]
fn add_mod(a: u32, b: u32, modulus: u32) -> u32 {
    (a + b).min((a + b).wrapping_sub(modulus))
}

/// The least prime that is not below `n`, which is at least 2.
fn next_prime(mut n: u32) -> u32 {
    while (2..=n.isqrt()).any(|divisor| n.is_multiple_of(divisor)) {
        n += 1;
    }
    n
}
