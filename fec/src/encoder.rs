//! Making the symbols of one block.

use std::ops::Range;

use crate::{Block, EncodeError, Plan, buffer::Buffer};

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
    repair: Vec<u8>,
    ready: bool,
}

impl BlockEncoder {
    /// An encoder with no block and no memory yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Begins block `sbn`, for which the repair symbols `repair` will be made.
    ///
    /// Take the range from [`Block::repair_range`]. It may be empty.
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
        self.repair_ids = repair;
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

    /// Does a slice of the work, and tells whether the repair symbols are ready.
    pub fn step(&mut self) -> bool {
        if let (Some(block), false) = (&self.block, self.ready) {
            let mut symbols = vec![0; block.padded_size()];
            for (esi, symbol) in (0..).zip(symbols.chunks_mut(block.symbol_size().into())) {
                block.read_symbol(&self.source, esi, symbol);
            }
            self.repair = crate::library::encode(block, &symbols, self.repair_ids.clone());
            self.ready = true;
        }
        true
    }

    /// Does all the remaining steps.
    pub fn finish(&mut self) {
        while !self.step() {}
    }

    /// Whether no step remains.
    pub fn is_ready(&self) -> bool {
        self.ready || self.block.is_none()
    }

    /// The length of a symbol: T, but for the last symbol of a No-Code object.
    pub fn symbol_len(&self, esi: u32) -> usize {
        self.block.as_ref().map_or(0, |block| block.symbol_len(esi))
    }

    /// Writes a source symbol, or a repair symbol once they are ready, and returns its length.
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
            let index = (esi - self.repair_ids.start) as usize;
            out.copy_from_slice(&self.repair[index * len..][..len]);
        } else {
            return Err(EncodeError::NotReady);
        }
        Ok(len)
    }
}
