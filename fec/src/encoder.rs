//! Making the symbols of one block.

use std::{ops::Range, sync::Arc};

use crate::{
    Block, EncodeError, Kernel, Plan,
    buffer::Buffer,
    replay::{Inputs, Replay},
    solver::Schedule,
};

/// The work of one step, in loads of a lane: some tens of microseconds.
const STEP: usize = 40_000;

/// Encodes one block at a time. Keep it for the next block: its buffers are used again.
///
/// Call [`start`](Self::start), fill [`source_mut`](Self::source_mut), and call
/// [`step`](Self::step) until it returns true. Source symbols can be written at any time after
/// the filling, so the steps can be spread among the source packets.
#[derive(Debug, Default)]
pub struct BlockEncoder {
    block: Option<Block>,
    source: Buffer,
    repair_ids: Range<u32>,
    schedule: Option<Arc<Schedule>>,
    replay: Replay,
    ready: bool,
}

impl BlockEncoder {
    /// An encoder with no block and no memory yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// An encoder that uses `kernel` rather than the fastest.
    pub fn with_kernel(kernel: Kernel) -> Self {
        Self {
            replay: Replay::new(kernel),
            ..Self::default()
        }
    }

    /// Begins block `sbn`, for which the repair symbols `repair` will be made.
    ///
    /// Take the range from [`Block::repair_range`]. It may be empty. The encoder holds all of
    /// these symbols at once, beside the block.
    pub fn start(
        &mut self,
        plan: &Plan,
        sbn: u32,
        repair: Range<u32>,
    ) -> Result<Block, EncodeError> {
        let block = plan.oti().block(sbn).ok_or(EncodeError::NoSuchBlock(sbn))?;
        if !repair.is_empty() && (repair.start < block.symbols() || repair.end > block.esi_limit())
        {
            return Err(EncodeError::RepairRange {
                start: repair.start,
                end: repair.end,
            });
        }
        self.source.reserve(block.padded_size());
        self.source[block.size()..block.padded_size()].fill(0);
        self.block = Some(block);
        self.ready = repair.is_empty();
        let schedule = plan.schedule(&block);
        if repair == self.repair_ids
            && schedule.map(Arc::as_ptr) == self.schedule.as_ref().map(Arc::as_ptr)
        {
            self.replay.rewind();
        } else {
            self.replay.start(repair.len() as u32);
            self.schedule = schedule.cloned();
            self.repair_ids = repair;
        }
        Ok(block)
    }

    /// The block's bytes in the object's order. Fill them all before the first step.
    pub fn source_mut(&mut self) -> &mut [u8] {
        &mut self.source[..self.block.map_or(0, |block| block.size())]
    }

    /// The block's bytes in the object's order.
    pub fn source(&self) -> &[u8] {
        &self.source[..self.block.map_or(0, |block| block.size())]
    }

    /// Does some tens of microseconds of the work, whatever the size of the block, and tells
    /// whether the repair symbols are ready.
    pub fn step(&mut self) -> bool {
        self.work(STEP)
    }

    /// Does all the remaining steps.
    pub fn finish(&mut self) {
        while !self.work(usize::MAX) {}
    }

    fn work(&mut self, budget: usize) -> bool {
        if let (Some(block), Some(schedule), false) = (&self.block, &self.schedule, self.ready) {
            let inputs = Inputs {
                source: &self.source,
                repair: &[],
            };
            let esi = |index| self.repair_ids.start + index;
            self.ready = self.replay.step(schedule, block, inputs, esi, budget);
        }
        self.is_ready()
    }

    /// Whether no step remains.
    fn is_ready(&self) -> bool {
        self.ready || self.block.is_none()
    }

    /// Writes a source symbol, or a repair symbol once they are ready, and returns its length: T,
    /// but for the last symbol of a No-Code object.
    pub fn write_symbol(&self, esi: u32, out: &mut [u8]) -> Result<usize, EncodeError> {
        let block = self.block.as_ref().ok_or(EncodeError::NoSuchSymbol(esi))?;
        let (len, room) = (block.symbol_len(esi), out.len());
        let out = out
            .get_mut(..len)
            .ok_or(EncodeError::NoRoom { symbol: len, room })?;
        if esi < block.symbols() {
            block.read_symbol(&self.source, esi, out);
        } else if !self.repair_ids.contains(&esi) {
            return Err(EncodeError::NoSuchSymbol(esi));
        } else if self.is_ready() {
            out.copy_from_slice(self.replay.symbol(block, esi - self.repair_ids.start));
        } else {
            return Err(EncodeError::NotReady);
        }
        Ok(len)
    }
}
