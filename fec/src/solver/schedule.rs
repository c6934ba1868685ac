//! The program that a solved system comes down to.

use std::sync::Arc;

use super::{Solver, bits::BitRows};
use crate::{
    Block,
    generator::{DenseEquations, Generator},
    kernel::{Input, Program, ZERO},
};

/// Columns in one scan instruction, so that a step can end inside the scan.
const SCAN_COLUMNS: usize = 256;

/// A program that computes a block's partial values and terms from a given set of its symbols.
#[derive(Debug)]
pub(crate) struct Schedule {
    pub(crate) program: Program,
    generator: Arc<Generator>,
    /// The slot of each column's partial value, which is zero for an inactive column.
    partials: Vec<u32>,
    /// The terms that each column's partial value lacks.
    lacking: BitRows,
    terms: u32,
}

impl Schedule {
    /// The schedule that starts from all the source symbols.
    pub(crate) fn for_encoding(block: &Block) -> Self {
        let source: Vec<u32> = (0..block.symbols()).collect();
        Solver::new(&Generator::new(block), &source, &[])
            .and_then(|solver| solver.schedule().ok())
            .expect("the systematic index makes the source symbols independent")
    }

    /// `solution` has the coefficients of each of the `free` terms.
    pub(super) fn new(solver: &Solver, free: &[u32], solution: &[Vec<u8>]) -> Self {
        let columns = solver.generator.columns() as usize;
        let mut schedule = Self {
            program: Program::with_capacity(columns + 64, 12 * columns),
            generator: Arc::clone(&solver.generator),
            partials: vec![ZERO; columns],
            lacking: solver.exchange.matrix.clone(),
            terms: solver.peeling.inactive.len() as u32,
        };
        for (slot, &(row, column)) in (schedule.term(schedule.terms)..).zip(&solver.peeling.pivots)
        {
            schedule.evaluate(slot, solver.inputs[row as usize], solver.rows.row(row));
            schedule.partials[column as usize] = slot;
        }
        for &(row, term) in &solver.exchanged {
            schedule.evaluate(
                schedule.term(term),
                solver.inputs[row as usize],
                solver.rows.row(row),
            );
        }
        if !free.is_empty() {
            schedule.evaluate_dense(&solver.generator.dense, free, solution);
        }
        schedule
    }

    /// Sets `slot` to an equation's symbol plus the partial values known of its columns.
    fn evaluate(&mut self, slot: u32, input: Option<Input>, columns: &[u32]) {
        let partials = columns.iter().map(|&column| self.partials[column as usize]);
        self.program.sum(slot, input, partials);
    }

    /// Evaluates the dense equations on the partial values, and from them the free terms.
    fn evaluate_dense(&mut self, equations: &DenseEquations, free: &[u32], solution: &[Vec<u8>]) {
        let running = self.program.slots().max(self.term(self.terms));
        let sum = |equation: usize| running + 1 + equation as u32;
        for slot in [ZERO].into_iter().chain(running..sum(equations.last.len())) {
            self.program.sum(slot, None, []);
        }
        let (scanned, own) = self.partials.split_at(equations.pairs.len());
        for (partials, pairs) in scanned
            .chunks(SCAN_COLUMNS)
            .zip(equations.pairs.chunks(SCAN_COLUMNS))
        {
            let columns = partials.iter().zip(pairs);
            let columns =
                columns.map(|(&partial, &[a, b])| [partial, sum(a.into()), sum(b.into())]);
            self.program.scan(running, equations.doubling, columns);
        }
        for (equation, (&own, &last)) in own.iter().zip(&equations.last).enumerate() {
            self.program.combine(
                sum(equation),
                [(sum(equation), 1), (own, 1), (running, last)].into_iter(),
            );
        }
        let slots = (self.term(0)..self.term(self.terms)).chain(sum(0)..);
        for (&term, coefficients) in free.iter().zip(solution) {
            self.program.combine(
                self.term(term),
                slots.clone().zip(coefficients.iter().copied()),
            );
        }
    }

    pub(crate) fn terms(&self) -> u32 {
        self.terms
    }

    /// The slot of a term.
    pub(crate) fn term(&self, term: u32) -> u32 {
        ZERO + 1 + term
    }

    /// Sets `partials` to the slots, and `terms` to the bits of the terms, that sum to symbol `esi`.
    pub(crate) fn symbol(&self, esi: u32, partials: &mut Vec<u32>, terms: &mut Vec<u64>) {
        partials.clear();
        self.generator.symbol(esi, |column| partials.push(column));
        terms.resize(self.lacking.width(), 0);
        self.lacking.sum(partials, terms);
        partials
            .iter_mut()
            .for_each(|column| *column = self.partials[*column as usize]);
    }

    pub(crate) fn memory(&self) -> usize {
        self.program.memory()
            + self.generator.memory()
            + self.lacking.memory()
            + size_of_val(&self.partials[..])
    }
}
