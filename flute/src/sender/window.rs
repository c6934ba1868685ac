//! The symbols of a few blocks in sending order, staged in buffers of bounded size.
//!
//! A window is a grid with a column for each block. Row by row it gives the source symbols and then
//! the repair symbols, so a burst of loss is shared among the blocks.

use std::io;
use std::ops::Range;

use mbcast_fec::{Block, Oti, PayloadId};

use super::SendError;
use super::workspace::{Encoding, Workspace};
use crate::Source;

/// The consecutive rows of every column that are in memory. Each column is contiguous.
struct Stage {
    bytes: Vec<u8>,
    max_rows: u32,
    rows: Range<u32>,
    column_bytes: usize,
}

impl Stage {
    fn new(budget: usize, rows: u32, columns: u32, symbol_size: usize) -> Self {
        let max_rows = (budget / symbol_size / columns as usize)
            .max(1)
            .min(rows as usize);
        let column_bytes = max_rows * symbol_size;
        Self {
            bytes: vec![0; column_bytes * columns as usize],
            max_rows: max_rows as u32,
            rows: 0..0,
            column_bytes,
        }
    }

    fn column(&mut self, column: usize) -> &mut [u8] {
        &mut self.bytes[column * self.column_bytes..][..self.column_bytes]
    }

    /// Moves on to the next rows, out of `total`.
    fn advance(&mut self, total: u32) {
        self.rows = self.rows.end..(self.rows.end + self.max_rows).min(total);
    }
}

/// How much of an object is in flight at once.
pub(super) struct Shape {
    pub(super) depth: u32,
    pub(super) repair_symbols: u32,
    pub(super) source_bytes: usize,
    pub(super) repair_bytes: usize,
}

pub(super) struct Window {
    oti: Oti,
    round: u32,
    depth: u32,
    repair_symbols: u32,
    /// Sizes of the sub-symbols that make up a symbol (RFC 5053 §5.3.1.2).
    widths: Vec<usize>,
    blocks: Vec<Block>,
    source: Stage,
    repair: Stage,
    /// Columns of the repair stage that are filled.
    encoded: usize,
    encoding: Option<Encoding>,
    in_repair: bool,
    row: u32,
    column: usize,
}

impl Window {
    /// The first window of an object that is not empty.
    pub(super) fn new(oti: Oti, largest: Block, round: u32, shape: &Shape) -> Self {
        let size = usize::from(oti.symbol_size());
        let widths = match oti.sub_blocks() {
            0 | 1 => vec![size],
            // A block with sub-blocks is too large for padding to reach its first symbol.
            _ => largest
                .pieces(0)
                .map(|piece| (piece.end - piece.start) as usize)
                .collect(),
        };
        let mut window = Self {
            oti,
            round,
            depth: shape.depth,
            repair_symbols: shape.repair_symbols,
            widths,
            blocks: Vec::with_capacity(shape.depth as usize),
            source: Stage::new(shape.source_bytes, largest.symbols(), shape.depth, size),
            repair: Stage::new(shape.repair_bytes, shape.repair_symbols, shape.depth, size),
            encoded: 0,
            encoding: None,
            in_repair: false,
            row: 0,
            column: 0,
        };
        window.move_to(0);
        window
    }

    fn move_to(&mut self, first: u32) {
        // The blocks that are left are shared evenly, so that none ends up alone.
        let left = self.oti.block_count() - first;
        let depth = left.div_ceil(left.div_ceil(self.depth));
        self.blocks.clear();
        self.blocks
            .extend((first..first + depth).filter_map(|sbn| self.oti.block(sbn)));
        self.source.rows = 0..0;
        self.repair.rows = 0..0;
        self.repair.advance(self.repair_symbols);
        (self.encoded, self.in_repair, self.row, self.column) = (0, false, 0, 0);
    }

    /// Whether the next symbol is a repair symbol.
    pub(super) fn in_repair(&self) -> bool {
        self.in_repair
    }

    /// Whether the next symbol can be written without further work.
    pub(super) fn is_staged(&self) -> bool {
        match self.in_repair {
            true => self.repair.rows.contains(&self.row) && self.encoded == self.blocks.len(),
            false => self.source.rows.contains(&self.row),
        }
    }

    /// Length of the next symbol. Only No-Code leaves the padding out of the last one.
    pub(super) fn symbol_len(&self) -> usize {
        let size = usize::from(self.oti.symbol_size());
        match self.oti.code().repairs() {
            true => size,
            false => size.min(self.blocks[self.column].size() - self.row as usize * size),
        }
    }

    /// Stages the next rows of source symbols.
    pub(super) fn read(&mut self, source: &dyn Source) -> io::Result<()> {
        self.source.advance(self.blocks[0].symbols());
        let (rows, max_rows) = (self.source.rows.clone(), self.source.max_rows as usize);
        for (column, block) in self.blocks.iter().enumerate() {
            let count = rows.end.min(block.symbols()).saturating_sub(rows.start) as usize;
            let mut stage = self.source.column(column);
            let mut sub_block = block.range().start;
            for &width in &self.widths {
                let (part, rest) = stage.split_at_mut(max_rows * width);
                let offset = sub_block + u64::from(rows.start) * width as u64;
                let available = block.range().end.saturating_sub(offset);
                let (data, padding) = part[..count * width]
                    .split_at_mut(available.min((count * width) as u64) as usize);
                source.read_exact_at(data, offset)?;
                padding.fill(0);
                sub_block += u64::from(block.symbols()) * width as u64;
                stage = rest;
            }
        }
        Ok(())
    }

    /// Does one slice of work towards the next rows of repair symbols, if any is left to do.
    pub(super) fn encode(
        &mut self,
        ws: &mut Workspace,
        source: &dyn Source,
    ) -> Result<(), SendError> {
        if self.in_repair && self.row == self.repair.rows.end {
            self.repair.advance(self.repair_symbols);
            self.encoded = 0;
        }
        let Some(block) = self
            .blocks
            .get(self.encoded)
            .filter(|_| self.repair_symbols > 0)
        else {
            return Ok(());
        };
        let first = block.repair_range(self.round, self.repair_symbols).start;
        let esis = first + self.repair.rows.start..first + self.repair.rows.end;
        let encoding = self
            .encoding
            .get_or_insert_with(|| Encoding::new(self.oti, block.sbn(), esis));
        if encoding.advance(ws, source, self.repair.column(self.encoded))? {
            self.encoding = None;
            self.encoded += 1;
        }
        Ok(())
    }

    /// Writes the next symbol, which must be staged, and moves on. After the last it starts over.
    #[inline]
    pub(super) fn take(&mut self, out: &mut [u8]) -> PayloadId {
        let block = &self.blocks[self.column];
        let mut id = PayloadId {
            sbn: block.sbn(),
            esi: self.row,
        };
        let stage = if self.in_repair {
            &mut self.repair
        } else {
            &mut self.source
        };
        let (index, max_rows) = (
            (self.row - stage.rows.start) as usize,
            stage.max_rows as usize,
        );
        let column = stage.column(self.column);
        if self.in_repair || self.widths.len() == 1 {
            let size = usize::from(self.oti.symbol_size());
            out.copy_from_slice(&column[index * size..][..out.len()]);
        } else {
            let mut at = 0;
            for &width in &self.widths {
                out[at..at + width]
                    .copy_from_slice(&column[at * max_rows + index * width..][..width]);
                at += width;
            }
        }
        if self.in_repair {
            id.esi += block.repair_range(self.round, self.repair_symbols).start;
        }
        self.step();
        id
    }

    fn step(&mut self) {
        self.column += 1;
        // Larger blocks come first, so a short last row of source symbols has no holes.
        if self
            .blocks
            .get(self.column)
            .is_some_and(|b| self.in_repair || self.row < b.symbols())
        {
            return;
        }
        (self.row, self.column) = (self.row + 1, 0);
        if !self.in_repair && self.row == self.blocks[0].symbols() {
            (self.in_repair, self.row) = (true, 0);
        }
        if self.in_repair && self.row == self.repair_symbols {
            let next = self.blocks[0].sbn() + self.blocks.len() as u32;
            self.move_to(next % self.oti.block_count());
        }
    }
}
