//! The program that turns a schedule's partial values and terms into the wanted symbols.

use crate::{
    kernel::{Program, ZERO},
    solver::Schedule,
};

/// Each wanted symbol needs about half of all the terms. So the terms are taken in groups, every
/// sum within a group is tabulated, and a symbol adds one entry of each table (the method of the
/// Four Russians).
#[derive(Debug, Default)]
pub(crate) struct Outputs {
    pub(crate) program: Program,
    /// The terms in a group.
    group: u32,
    /// The slot of each entry of each table built so far.
    entries: Vec<u32>,
    tabulated: u32,
    wanted: u32,
    written: u32,
    slots: Vec<u32>,
    terms: Vec<u64>,
}

impl Outputs {
    /// Begins a program for `wanted` symbols.
    pub(crate) fn start(&mut self, wanted: u32) {
        self.program.clear();
        self.entries.clear();
        (self.tabulated, self.wanted, self.written) = (0, wanted, 0);
        // In loads for each term. An entry takes two loads and a store, and crowds the cache.
        let cost = |group: u32| {
            let size = f64::from(1 << group);
            (8.0 * (size - f64::from(group + 1)) + f64::from(wanted) * (1.0 - 1.0 / size))
                / f64::from(group)
        };
        self.group = (1..=8)
            .min_by(|&a, &b| cost(a).total_cmp(&cost(b)))
            .unwrap_or(1);
    }

    pub(crate) fn wanted(&self) -> u32 {
        self.wanted
    }

    pub(crate) fn is_built(&self) -> bool {
        self.written == self.wanted
    }

    /// Adds about `operands` operands to the program. `esi` gives the id of each wanted symbol.
    pub(crate) fn build(&mut self, schedule: &Schedule, esi: impl Fn(u32) -> u32, operands: usize) {
        let limit = self.program.operands().saturating_add(operands);
        while !self.is_built() && self.program.operands() < limit {
            if self.tabulated < schedule.terms() {
                self.tabulate(schedule);
            } else {
                self.write(schedule, esi(self.written));
            }
        }
    }

    fn tabulate(&mut self, schedule: &Schedule) {
        let table = self.entries.len();
        let terms = self.tabulated..schedule.terms().min(self.tabulated + self.group);
        self.tabulated = terms.end;
        self.entries.push(ZERO);
        for term in terms.map(|term| schedule.term(term)) {
            let earlier = table + 1..self.entries.len();
            self.entries.push(term);
            for entry in earlier {
                let slot = self.program.slots().max(schedule.program.slots());
                self.program.sum(slot, None, [self.entries[entry], term]);
                self.entries.push(slot);
            }
        }
    }

    fn write(&mut self, schedule: &Schedule, esi: u32) {
        schedule.symbol(esi, &mut self.slots, &mut self.terms);
        let tables = self.entries.chunks(1 << self.group);
        let entries =
            tables
                .zip((0..).step_by(self.group as usize))
                .map(|(table, bit): (_, usize)| {
                    let next = self.terms.get(bit / 64 + 1).copied().unwrap_or(0);
                    let window = u128::from(next) << 64 | u128::from(self.terms[bit / 64]);
                    table[(window >> (bit % 64)) as usize & (table.len() - 1)]
                });
        self.slots.extend(entries);
        self.program.output(self.written, &self.slots);
        self.written += 1;
    }
}
