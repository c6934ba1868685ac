//! Running a schedule over a block, one strip of columns at a time.
//!
//! The codes treat every byte position of a symbol alike, so a program can run on a narrow strip
//! of all the symbols, whose working set stays in the cache, and then on the next.

use crate::{
    Block, Kernel,
    buffer::Buffer,
    kernel::{LANE, Rows, Strip},
    outputs::Outputs,
    solver::Schedule,
};

/// The working set to aim for, in bytes.
const CACHE: usize = 768 << 10;
/// Below this width the instructions cost more than the cache misses that narrowing would save.
const FEWEST_LANES: usize = 2;
/// Adding an operand to a program takes about as long as this many lane loads.
const BUILD_COST: usize = 8;

/// The state of one run, and the memory for the next.
#[derive(Debug, Default)]
pub(crate) struct Replay {
    kernel: Kernel,
    outputs: Outputs,
    slots: Buffer,
    symbols: Buffer,
    at: Position,
}

#[derive(Debug, Default)]
struct Position {
    sub_block: u16,
    /// The strip's first byte in a sub-symbol.
    column: usize,
    /// Counted through the schedule's program and then the outputs'.
    instruction: usize,
}

/// The symbols that a schedule starts from. Both slices go on for a lane beyond their last symbol.
#[derive(Clone, Copy)]
pub(crate) struct Inputs<'a> {
    /// The padded block.
    pub(crate) source: &'a [u8],
    /// Whole symbols, end to end.
    pub(crate) repair: &'a [u8],
}

impl Replay {
    pub(crate) fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            ..Self::default()
        }
    }

    /// Begins a run that makes `wanted` symbols.
    pub(crate) fn start(&mut self, wanted: u32) {
        self.outputs.start(wanted);
        self.rewind();
    }

    /// Begins a run with the schedule and the wanted symbols of the last one, on other data.
    pub(crate) fn rewind(&mut self) {
        self.at = Position::default();
    }

    /// Makes the symbols `esis` in one go.
    pub(crate) fn run(
        &mut self,
        schedule: &Schedule,
        block: &Block,
        inputs: Inputs<'_>,
        esis: &[u32],
    ) {
        self.start(esis.len() as u32);
        while !self.step(
            schedule,
            block,
            inputs,
            |index| esis[index as usize],
            usize::MAX,
        ) {}
    }

    /// Works for about `budget` lane loads, and tells whether the run is over. `esi` gives the id
    /// of each wanted symbol.
    pub(crate) fn step(
        &mut self,
        schedule: &Schedule,
        block: &Block,
        inputs: Inputs<'_>,
        esi: impl Fn(u32) -> u32,
        mut budget: usize,
    ) -> bool {
        if !self.outputs.is_built() {
            self.outputs.build(schedule, esi, budget / BUILD_COST);
            return false;
        }
        let (first, second) = (&schedule.program, &self.outputs.program);
        let slots = first.slots().max(second.slots()) as usize;
        let widest = (CACHE / LANE / slots)
            .max(FEWEST_LANES)
            .min(self.kernel.most_lanes());
        let stride = stride(block);
        self.symbols
            .reserve(self.outputs.wanted() as usize * stride);
        while let Some(sub) = block.sub_block(self.at.sub_block) {
            if budget == 0 {
                return false;
            }
            let Position {
                column,
                instruction,
                ..
            } = self.at;
            let left = (sub.width - column).div_ceil(LANE);
            let lanes = left.div_ceil(left.div_ceil(widest));
            self.slots.reserve(slots * lanes * LANE);
            // The last lane may run past the sub-symbol. What it reads there affects only what it
            // writes there, which the next sub-block overwrites or the stride leaves spare.
            let strip = Strip {
                lanes,
                slots: &mut self.slots,
                source: Rows::new(&inputs.source[sub.start + column..], sub.width),
                repair: Rows::new(
                    inputs.repair.get(sub.column + column..).unwrap_or_default(),
                    block.symbol_size().into(),
                ),
                output: Rows::new(&mut self.symbols[sub.column + column..], stride),
            };
            let (program, from) = match instruction.checked_sub(first.len()) {
                None => (first, instruction),
                Some(from) => (second, from),
            };
            let (instructions, cost) = program.slice(from, budget.div_ceil(lanes));
            self.at.instruction += instructions.len();
            self.kernel.run(program, instructions, strip);
            budget = budget.saturating_sub(cost * lanes);

            if self.at.instruction == first.len() + second.len() {
                self.at.instruction = 0;
                self.at.column += lanes * LANE;
                if self.at.column >= sub.width {
                    self.at = Position {
                        sub_block: self.at.sub_block + 1,
                        ..Position::default()
                    };
                }
            }
        }
        true
    }

    /// One of the symbols that the run made.
    pub(crate) fn symbol(&self, block: &Block, index: u32) -> &[u8] {
        &self.symbols[index as usize * stride(block)..][..block.symbol_size().into()]
    }
}

/// The distance between output symbols: whole lanes, with room for a last lane that overruns.
fn stride(block: &Block) -> usize {
    let overrun = if block.sub_block(1).is_some() {
        LANE
    } else {
        0
    };
    usize::from(block.symbol_size()).next_multiple_of(LANE) + overrun
}
