//! Solving a block's equations once, on their structure, into a program for the kernels.
//!
//! This is inactivation decoding (RFC 6330 §5.4.2), with one change: the intermediate symbols are
//! never computed. Peeling gives each of them a *partial* value, which is right if the few
//! inactive columns are zero. What is missing from it is a binary sum of *terms*, as many as there
//! are inactive columns, and which terms is known from the structure. So a wanted symbol is the sum
//! of a few partial values and some terms, and the second pass over the block is saved.

mod bits;
mod dense;
mod exchange;
mod peel;
mod schedule;

pub(crate) use self::schedule::Schedule;
use self::{bits::BitRows, exchange::Exchange, peel::Peeling};
use crate::{
    Block,
    generator::{DenseEquations, Generator},
    kernel::Input,
    sparse::Sparse,
};

/// The equations of the symbols held, solved as far as they go. More can be added at little cost.
#[derive(Debug)]
pub(crate) struct Solver {
    generator: Generator,
    dense: DenseEquations,
    rows: Sparse,
    /// The symbol that each of `rows` sums to, or `None` for zero.
    inputs: Vec<Option<Input>>,
    peeling: Peeling,
    /// Its matrix has the terms that each column's partial value lacks.
    exchange: Exchange,
    /// The terms that stand for the value of a row, each after that row.
    exchanged: Vec<(u32, u32)>,
}

impl Solver {
    /// Starts from about K symbols or more. A source symbol will be read from the row with its id,
    /// and a repair symbol from the row with its position in `repair`.
    ///
    /// Returns `None` for symbols that would take unreasonably long to solve.
    pub(crate) fn new(block: &Block, source: &[u32], repair: &[u32]) -> Option<Self> {
        let generator = Generator::new(block);
        let columns = generator.columns();
        let symbols = source.len() + repair.len();
        let mut rows = Sparse::with_capacity(symbols + columns as usize / 4, 12 * symbols);
        for &esi in source.iter().chain(repair) {
            generator.symbol(esi, |column| rows.push(column));
            rows.end_row();
        }
        generator.constraints(&mut rows);
        let mut inputs = Vec::with_capacity(rows.len() as usize);
        inputs.extend(source.iter().map(|&esi| Some(Input::Source(esi))));
        inputs.extend((0..repair.len() as u32).map(|index| Some(Input::Repair(index))));
        inputs.resize(rows.len() as usize, None);

        let peeling = peel::peel(
            &rows,
            columns,
            generator.peelable_columns(),
            most_inactive(columns),
        )?;
        // The leftover rows are many, so they are exchanged on the inactive columns alone, and
        // the outcome is then carried to the other columns.
        let terms = peeling.inactive.len();
        let mut lacking = BitRows::zero(columns as usize, terms);
        let mut exchange = Exchange::new(terms);
        propagate(&rows, &peeling, &exchange.matrix, &mut lacking);
        let (mut sum, mut inactive) = (vec![0; lacking.width()], Vec::with_capacity(terms));
        let independent = peeling.leftover.iter().filter_map(|&row| {
            lacking.sum(rows.row(row), &mut sum);
            inactive.clear();
            inactive.extend(bits::ones(&sum));
            Some((row, exchange.insert(&inactive)?))
        });
        let exchanged = independent.take(terms).collect();
        propagate(&rows, &peeling, &exchange.matrix, &mut lacking);
        exchange.matrix = lacking;
        Some(Self {
            dense: generator.dense(),
            generator,
            rows,
            inputs,
            peeling,
            exchange,
            exchanged,
        })
    }

    /// Takes one more symbol.
    pub(crate) fn add(&mut self, esi: u32, input: Input) {
        let mut columns = Vec::new();
        self.generator.symbol(esi, |column| columns.push(column));
        if let Some(term) = self.exchange.insert(&columns) {
            self.exchanged.push((self.rows.len(), term));
            self.inputs.push(Some(input));
            columns
                .into_iter()
                .for_each(|column| self.rows.push(column));
            self.rows.end_row();
        }
    }

    /// The schedule if the symbols determine the block, or else the number of independent symbols
    /// that are lacking.
    pub(crate) fn schedule(&self) -> Result<Schedule, usize> {
        let free: Vec<u32> = self.exchange.free_terms().collect();
        let solution = dense::solve(
            &self.dense,
            &self.exchange.matrix,
            self.peeling.inactive.len(),
            &free,
        )?;
        Ok(Schedule::new(self, &free, &solution))
    }

    pub(crate) fn memory(&self) -> usize {
        self.rows.memory()
            + self.exchange.matrix.memory()
            + size_of_val(&self.inputs[..])
            + size_of_val(&self.peeling.pivots[..])
    }
}

/// The work is cubic in the inactive columns, and a sender can pick symbols that make most columns
/// inactive. Symbols that were not picked stay far below this limit.
fn most_inactive(columns: u32) -> usize {
    128 + 8 * columns.isqrt() as usize
}

/// Works out the terms that each column lacks, from those of the inactive ones.
fn propagate(rows: &Sparse, peeling: &Peeling, inactive: &BitRows, lacking: &mut BitRows) {
    for (index, &column) in (0..).zip(&peeling.inactive) {
        lacking.row_mut(column).copy_from_slice(inactive.row(index));
    }
    for &(row, column) in &peeling.pivots {
        lacking.solve(column, rows.row(row));
    }
}
