//! Rebuilding one block from the symbols that arrived.

use std::{collections::HashSet, sync::Arc};

use crate::{
    Block, Kernel, SymbolError,
    buffer::Buffer,
    generator::Generator,
    kernel::{Input, LANE},
    replay::{Inputs, Replay},
    solver::{Schedule, Solver},
};

/// Repair symbols held beyond K. Each one about halves the chance that Raptor fails, so only
/// symbols picked to be useless get this far.
const SPARE_REPAIR: usize = 64;

/// Decodes one block at a time. Keep it for the next block: its buffers are used again.
///
/// A source symbol is copied once, to its place in the block, and a block that loses none costs
/// nothing more. An erasure code does not notice a corrupted symbol: check the object's digest.
#[derive(Debug, Default)]
pub struct BlockDecoder {
    block: Option<Block>,
    data: Buffer,
    arrived: Vec<bool>,
    source_count: u32,
    recovered_count: u32,
    repair: Vec<u8>,
    repair_ids: Vec<u32>,
    repair_seen: HashSet<u32>,
    /// The number of symbols below which decoding cannot succeed.
    threshold: usize,
    /// Kept from block to block, since most are the same size.
    generator: Option<Arc<Generator>>,
    /// Kept after a failure, so that the next attempt only adds the symbols that came since.
    solver: Option<Solver>,
    replay: Replay,
}

impl BlockDecoder {
    /// A decoder with no block and no memory yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// A decoder that uses `kernel` rather than the fastest.
    pub fn with_kernel(kernel: Kernel) -> Self {
        Self {
            replay: Replay::new(kernel),
            ..Self::default()
        }
    }

    /// Forgets what it held and begins `block`. This reserves [`Block::padded_size`] bytes.
    pub fn start(&mut self, block: Block) {
        self.data.reserve(block.padded_size());
        self.data[block.size()..block.padded_size()].fill(0);
        self.arrived.clear();
        self.arrived.resize(block.symbols() as usize, false);
        (self.source_count, self.recovered_count) = (0, 0);
        self.repair.clear();
        self.repair_ids.clear();
        self.repair_seen.clear();
        self.threshold = block.symbols() as usize;
        self.solver = None;
        self.block = Some(block);
    }

    /// Takes one symbol. Returns false if it was a duplicate or is not needed.
    pub fn push(&mut self, esi: u32, symbol: &[u8]) -> Result<bool, SymbolError> {
        let block = self.block.ok_or(SymbolError::NoBlock)?;
        block.check_symbol(esi, symbol.len())?;
        if esi < block.symbols() {
            if self.has_source(esi) {
                return Ok(false);
            }
            if let Some(solver) = &mut self.solver {
                solver.add(esi, Input::Source(esi));
            }
            self.arrived[esi as usize] = true;
            self.source_count += 1;
            block.write_symbol(&mut self.data, esi, symbol);
            return Ok(true);
        }
        let full = self.repair_ids.len() >= self.arrived.len() + SPARE_REPAIR;
        if full || self.is_complete() || !self.repair_seen.insert(esi) {
            return Ok(false);
        }
        if let Some(solver) = &mut self.solver {
            solver.add(esi, Input::Repair(self.repair_ids.len() as u32));
        }
        self.repair_ids.push(esi);
        self.repair.extend_from_slice(symbol);
        Ok(true)
    }

    /// Recovers the missing source symbols if it can, and tells whether the block is whole.
    ///
    /// It returns at once unless enough symbols have arrived since the last failure, so it can
    /// be called after every symbol.
    pub fn decode(&mut self) -> bool {
        let held = self.source_count as usize + self.repair_ids.len();
        if let Some(block) = self.block
            && held >= self.threshold
            && !self.is_complete()
        {
            let solver = self.solver.take().or_else(|| self.solve(&block));
            match solver.as_ref().map(Solver::schedule) {
                Some(Ok(schedule)) => self.recover(&block, &schedule),
                Some(Err(lacking)) => (self.threshold, self.solver) = (held + lacking, solver),
                // The symbols were picked to be slow to solve, so attempts are kept rare.
                None => self.threshold = held + held / 16,
            }
        }
        self.is_complete()
    }

    fn solve(&mut self, block: &Block) -> Option<Solver> {
        let source = self.source_ids(true);
        self.generator.take_if(|generator| !generator.serves(block));
        let generator = self.generator.get_or_insert_with(|| Generator::new(block));
        Solver::new(generator, &source, &self.repair_ids)
    }

    /// The ids of the source symbols that are held, or of those that are not.
    fn source_ids(&self, held: bool) -> Vec<u32> {
        let mut ids = Vec::with_capacity(self.arrived.len());
        ids.extend((0..self.arrived.len() as u32).filter(|&esi| self.has_source(esi) == held));
        ids
    }

    fn recover(&mut self, block: &Block, schedule: &Schedule) {
        let missing = &self.source_ids(false);
        let repair_len = self.repair.len();
        self.repair.resize(repair_len + LANE, 0);
        self.replay.run(
            schedule,
            block,
            Inputs {
                source: &self.data,
                repair: &self.repair,
            },
            missing,
        );
        self.repair.truncate(repair_len);
        for (index, &esi) in (0..).zip(missing) {
            block.write_symbol(&mut self.data, esi, self.replay.symbol(block, index));
        }
        self.recovered_count = missing.len() as u32;
    }

    /// Whether every source symbol has arrived or been recovered.
    fn is_complete(&self) -> bool {
        let held = self.source_count + self.recovered_count;
        self.block
            .as_ref()
            .is_some_and(|block| held == block.symbols())
    }

    /// The block's bytes in the object's order.
    ///
    /// Until the block is whole, only the [pieces](Block::pieces) of the source symbols held mean
    /// anything. The rest may be bytes of an earlier block.
    pub fn data(&self) -> &[u8] {
        &self.data[..self.block.map_or(0, |block| block.size())]
    }

    /// Whether this source symbol has arrived or been recovered.
    fn has_source(&self, esi: u32) -> bool {
        self.arrived
            .get(esi as usize)
            .is_some_and(|&arrived| arrived || self.recovered_count > 0)
    }

    /// [`Block::needed`] for the symbols held.
    pub fn needed(&self) -> Vec<u32> {
        let held = self
            .source_ids(true)
            .into_iter()
            .chain(self.repair_ids.iter().copied());
        self.block.map_or_else(Vec::new, |block| block.needed(held))
    }
}
