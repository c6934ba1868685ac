//! The instructions that the kernels run.
//!
//! An instruction gathers its operands in registers and writes its result once. Operands are
//! *slots*: rows of working memory, one strip wide.

use std::ops::Range;

/// The slot that stands for zero. Sums leave it out; a program that reads it otherwise clears it.
pub(crate) const ZERO: u32 = 0;
/// How many instructions before its use an input row is prefetched.
pub(super) const LOOKAHEAD: usize = 8;

/// A row of the symbols that a program starts from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Input {
    Source(u32),
    Repair(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The target slot becomes the sum of the operands.
    Sum,
    /// The same, plus the source row.
    SumSource,
    /// The same, plus the repair row.
    SumRepair,
    /// The output row becomes the sum of the operands.
    Output,
    /// Operands are pairs of a slot and its coefficient.
    Combine,
    /// Operands are triples: the target adds the first, and is then added to the other two.
    Scan,
    /// The same, and the target is multiplied by α before each triple.
    DoublingScan,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Instruction {
    pub(super) kind: Kind,
    pub(super) target: u32,
    pub(super) row: u32,
    /// Where its operands end. They start where those of the one before end.
    pub(super) end: u32,
}

/// A list of instructions that knows how far they reach, so that a kernel checks bounds once.
#[derive(Debug, Default)]
pub(crate) struct Program {
    instructions: Vec<Instruction>,
    operands: Vec<u32>,
    reach: Reach,
}

/// One more than the highest of each index that a program uses.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reach {
    pub(super) slots: u32,
    pub(super) source: u32,
    pub(super) repair: u32,
    pub(super) output: u32,
}

impl Program {
    pub(crate) fn with_capacity(instructions: usize, operands: usize) -> Self {
        Self {
            instructions: Vec::with_capacity(instructions),
            operands: Vec::with_capacity(operands),
            reach: Reach::default(),
        }
    }

    pub(crate) fn clear(&mut self) {
        self.instructions.clear();
        self.operands.clear();
        self.reach = Reach::default();
    }

    /// Sets `target` to the sum of an input row, if any, and some slots.
    #[inline]
    pub(crate) fn sum(
        &mut self,
        target: u32,
        input: Option<Input>,
        slots: impl IntoIterator<Item = u32, IntoIter: ExactSizeIterator>,
    ) {
        self.push_slots(slots.into_iter());
        match input {
            None => self.end(Kind::Sum, target, 0),
            Some(Input::Source(row)) => {
                include(&mut self.reach.source, row);
                self.end(Kind::SumSource, target, row);
            }
            Some(Input::Repair(row)) => {
                include(&mut self.reach.repair, row);
                self.end(Kind::SumRepair, target, row);
            }
        }
    }

    /// Sets an output row to the sum of some slots.
    #[inline]
    pub(crate) fn output(&mut self, row: u32, slots: &[u32]) {
        self.push_slots(slots.iter().copied());
        include(&mut self.reach.output, row);
        self.end(Kind::Output, 0, row);
    }

    /// Sets `target` to the sum of some slots, each times its coefficient.
    pub(crate) fn combine(&mut self, target: u32, terms: impl Iterator<Item = (u32, u8)> + Clone) {
        let terms = terms.filter(|&(_, coefficient)| coefficient != 0);
        if terms.clone().all(|(_, coefficient)| coefficient == 1) {
            terms.for_each(|(slot, _)| self.push_slot(slot));
            return self.end(Kind::Sum, target, 0);
        }
        for (slot, coefficient) in terms {
            self.push_slot(slot);
            self.operands.push(coefficient.into());
        }
        self.end(Kind::Combine, target, 0);
    }

    /// For each triple, adds its first slot to `running` and then `running` to the other two.
    pub(crate) fn scan(
        &mut self,
        running: u32,
        doubling: bool,
        triples: impl Iterator<Item = [u32; 3]>,
    ) {
        triples.flatten().for_each(|slot| self.push_slot(slot));
        self.end(
            if doubling {
                Kind::DoublingScan
            } else {
                Kind::Scan
            },
            running,
            0,
        );
    }

    /// Appends the operands of a sum, but for [`ZERO`]. Where that falls cannot be predicted, so
    /// it is left out without a branch.
    #[inline]
    fn push_slots(&mut self, slots: impl ExactSizeIterator<Item = u32>) {
        let (mut len, mut highest) = (self.operands.len(), 0);
        self.operands.resize(len + slots.len(), ZERO);
        for slot in slots {
            self.operands[len] = slot;
            len += usize::from(slot != ZERO);
            highest = highest.max(slot);
        }
        self.operands.truncate(len);
        include(&mut self.reach.slots, highest);
    }

    #[inline]
    fn push_slot(&mut self, slot: u32) {
        include(&mut self.reach.slots, slot);
        self.operands.push(slot);
    }

    #[inline]
    fn end(&mut self, kind: Kind, target: u32, row: u32) {
        include(&mut self.reach.slots, target);
        let end = u32::try_from(self.operands.len()).expect("a block has under 2^32 operands");
        self.instructions.push(Instruction {
            kind,
            target,
            row,
            end,
        });
    }

    /// The number of instructions.
    pub(crate) fn len(&self) -> usize {
        self.instructions.len()
    }

    pub(crate) fn operands(&self) -> usize {
        self.operands.len()
    }

    /// One more than the highest slot used.
    pub(crate) fn slots(&self) -> u32 {
        self.reach.slots
    }

    pub(crate) fn memory(&self) -> usize {
        self.instructions.capacity() * size_of::<Instruction>()
            + self.operands.capacity() * size_of::<u32>()
    }

    /// The instructions from `from` on that take about `budget` loads, and what they do take.
    pub(crate) fn slice(&self, from: usize, budget: usize) -> (Range<usize>, usize) {
        // Beyond its operands, an instruction reads an input row or stores, or both.
        const OVERHEAD: usize = 4;
        let cost = |to: usize| self.start(to) - self.start(from) + OVERHEAD * (to - from);
        let mut to = self.len();
        while to > from + 1 && cost(to) > budget {
            to = from + ((to - from) * budget / cost(to)).max(1);
        }
        (from..to, cost(to))
    }

    /// Where the operands of an instruction start.
    pub(super) fn start(&self, instruction: usize) -> usize {
        instruction
            .checked_sub(1)
            .map_or(0, |before| self.instructions[before].end as usize)
    }

    pub(super) fn parts(&self) -> (&[Instruction], &[u32], Reach) {
        (&self.instructions, &self.operands, self.reach)
    }
}

#[inline]
fn include(reach: &mut u32, index: u32) {
    *reach = (*reach).max(index.checked_add(1).expect("indices are far below 2^32"));
}
