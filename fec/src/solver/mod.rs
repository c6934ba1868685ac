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

use std::sync::Arc;

pub(crate) use self::schedule::Schedule;
use self::{bits::BitRows, exchange::Exchange, peel::Peeling};
use crate::{generator::Generator, kernel::Input, sparse::Sparse};

/// The equations of the symbols held, solved as far as they go. More can be added at little cost.
#[derive(Debug)]
pub(crate) struct Solver {
    generator: Arc<Generator>,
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
    pub(crate) fn new(generator: &Arc<Generator>, source: &[u32], repair: &[u32]) -> Option<Self> {
        let columns = generator.columns();
        let symbols = source.len() + repair.len();
        let mut rows = Sparse::with_capacity(symbols + columns as usize / 4, 12 * symbols);
        for &esi in source.iter().chain(repair) {
            generator.symbol(esi, |column| rows.push(column));
            rows.end_row();
        }
        rows.append(&generator.constraints);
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
            generator: Arc::clone(generator),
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

    /// The schedule if the symbols determine the block, or else how many more it takes at least.
    pub(crate) fn schedule(&self) -> Result<Schedule, usize> {
        let free: Vec<u32> = self.exchange.free_terms().collect();
        let solution = dense::solve(
            &self.generator.dense,
            &self.exchange.matrix,
            self.peeling.inactive.len(),
            &free,
        )?;
        Ok(Schedule::new(self, &free, &solution))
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BlockDecoder, Code, Params};

    #[test]
    fn symbols_picked_to_be_slow_are_given_up_on() {
        let oti = Params::new(Code::RaptorQ, 4)
            .block_symbols(5000)
            .choose(20_000)
            .unwrap();
        let block = oti.block(0).unwrap();
        let generator = Generator::new(&block);
        let heavy = |&esi: &u32| {
            let mut degree = 0;
            generator.symbol(esi, |_| degree += 1);
            degree > 30
        };
        let picked: Vec<u32> = (5000..).filter(heavy).take(5010).collect();
        assert!(Solver::new(&generator, &[], &picked).is_none());
        assert!(Solver::new(&generator, &[], &Vec::from_iter(5000..10_010)).is_some());

        // Honest symbols still complete the block, and fewer than K of them.
        let mut decoder = BlockDecoder::new();
        decoder.start(block);
        picked
            .iter()
            .for_each(|&esi| assert_eq!(decoder.push(esi, &[0; 4]), Ok(true)));
        assert!(!decoder.decode());
        let last = (0..5000).find(|&esi| decoder.push(esi, &[0; 4]).unwrap() && decoder.decode());
        assert!(last.is_some_and(|esi| esi < 4999));
    }

    #[test]
    fn ordinary_symbols_stay_well_below_the_limit() {
        for (code, k) in [
            (Code::Raptor, 1024),
            (Code::Raptor, 8192),
            (Code::RaptorQ, 1024),
            (Code::RaptorQ, 56403),
        ] {
            let oti = Params::new(code, 4)
                .block_symbols(k)
                .choose(4 * u64::from(k))
                .unwrap();
            let generator = Generator::new(&oti.block(0).unwrap());
            let solver = Solver::new(&generator, &[], &Vec::from_iter(k..2 * k)).unwrap();
            let (inactive, limit) = (
                solver.peeling.inactive.len(),
                most_inactive(generator.columns()),
            );
            assert!(
                2 * inactive < limit,
                "{code} at K = {k}: {inactive} of {limit}"
            );
        }
    }
}
