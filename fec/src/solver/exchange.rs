//! Solving the leftover binary equations for the inactive columns.

use super::bits::{self, BitRows};

/// Expresses columns as sums of *terms*, of which there are as many as inactive columns.
///
/// At first term `i` is inactive column `i` itself, and is free: nothing says what it is. Each
/// independent equation exchanges one free term for the equation's own known value.
#[derive(Debug)]
pub(super) struct Exchange {
    /// The terms of each column.
    pub(super) matrix: BitRows,
    free: Vec<u64>,
    equation: Vec<u64>,
}

impl Exchange {
    /// Starts with the inactive columns alone.
    pub(super) fn new(inactive: usize) -> Self {
        let matrix = BitRows::identity(inactive);
        let mut free = vec![0; matrix.width()];
        (0..inactive).for_each(|term| bits::flip(&mut free, term));
        Self {
            equation: vec![0; matrix.width()],
            matrix,
            free,
        }
    }

    pub(super) fn free_terms(&self) -> impl Iterator<Item = u32> {
        bits::ones(&self.free)
    }

    /// Takes an equation over these columns, and returns the term that now stands for its value,
    /// or `None` if it follows from the earlier ones.
    pub(super) fn insert(&mut self, columns: &[u32]) -> Option<u32> {
        self.matrix.sum(columns, &mut self.equation);
        let free = self
            .equation
            .iter()
            .zip(&self.free)
            .map(|(held, free)| held & free);
        let (word, candidates) = free.enumerate().find(|&(_, candidates)| candidates != 0)?;
        let bit = candidates.trailing_zeros();
        self.free[word] ^= 1 << bit;
        self.equation[word] ^= 1 << bit;
        for column in self.matrix.rows_mut() {
            // A mask, as a branch here would be mispredicted half the time.
            let holds = (column[word] >> bit & 1).wrapping_neg();
            column
                .iter_mut()
                .zip(&self.equation)
                .for_each(|(own, other)| *own ^= other & holds);
        }
        Some(word as u32 * 64 + bit)
    }
}
