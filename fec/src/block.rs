//! The geometry of one source block: which bytes make which symbol.

use std::ops::Range;

use crate::{Code, Oti, SymbolError, partition::Partition};

/// RFC 5053 §5.4.4.4 reduces the ESI modulo this prime, so higher ids repeat lower ones.
const RAPTOR_DISTINCT_SYMBOLS: u32 = 65521;

/// One source block of an object. It describes the block and holds none of its data.
///
/// With N sub-blocks the block is N consecutive runs of K sub-symbols, and symbol `i` joins
/// sub-symbol `i` of each run (RFC 5053 §5.3.1.2), so a symbol is then not one range of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    code: Code,
    sbn: u32,
    offset: u64,
    size: usize,
    symbols: u32,
    symbol_size: u16,
    sub_blocks: u16,
    alignment: u8,
    /// Of a symbol among the sub-blocks, in units of the alignment.
    widths: Partition,
}

/// Where a sub-block lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SubBlock {
    /// The offset of its first byte in the block.
    pub(crate) start: usize,
    /// The offset of its sub-symbol in a symbol.
    pub(crate) column: usize,
    /// The length of a sub-symbol.
    pub(crate) width: usize,
}

impl SubBlock {
    /// The bytes of the padded block that make sub-symbol `esi`.
    fn piece(self, esi: u32) -> Range<usize> {
        let start = self.start + esi as usize * self.width;
        start..start + self.width
    }
}

impl Block {
    pub(crate) fn new(oti: &Oti, sbn: u32, symbols: Range<u64>) -> Self {
        let size = u64::from(oti.symbol_size());
        let offset = symbols.start * size;
        Self {
            code: oti.code(),
            sbn,
            offset,
            size: ((symbols.end * size).min(oti.transfer_length()) - offset) as usize,
            symbols: (symbols.end - symbols.start) as u32,
            symbol_size: oti.symbol_size(),
            sub_blocks: oti.sub_blocks(),
            alignment: oti.alignment(),
            widths: Partition::new(size / u64::from(oti.alignment()), oti.sub_blocks().into()),
        }
    }

    /// The Source Block Number.
    pub fn sbn(&self) -> u32 {
        self.sbn
    }

    /// The block's code.
    pub(crate) fn code(&self) -> Code {
        self.code
    }

    /// K: the number of source symbols. Repair symbols have ids from K on.
    pub fn symbols(&self) -> u32 {
        self.symbols
    }

    /// T: the length of a symbol in bytes.
    pub fn symbol_size(&self) -> u16 {
        self.symbol_size
    }

    /// The block's bytes in the object.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.size as u64
    }

    /// The length of [`range`](Self::range).
    pub fn size(&self) -> usize {
        self.size
    }

    /// K times T: what an encoder or a decoder allocates for the source symbols.
    ///
    /// On a receiver this is the sender's claim, up to 4 GB. Check it before starting a decoder.
    pub fn padded_size(&self) -> usize {
        self.symbols as usize * usize::from(self.symbol_size)
    }

    /// How many repair symbols make `percent` of the source symbols, rounded up and capped at
    /// the number that the code has.
    pub fn repair_count(&self, percent: u32) -> u32 {
        let wanted = (u64::from(self.symbols) * u64::from(percent)).div_ceil(100);
        wanted.min(self.distinct_repair_symbols().into()) as u32
    }

    /// The ids of `count` repair symbols for round 0, 1 and so on of a repeated transmission.
    ///
    /// Each round has symbols that no earlier one had, until the code runs out and they start over.
    pub fn repair_range(&self, round: u32, count: u32) -> Range<u32> {
        let distinct = self.distinct_repair_symbols();
        let count = count.min(distinct);
        let rounds = distinct.checked_div(count).unwrap_or(1);
        let start = self.symbols + round % rounds * count;
        start..start + count
    }

    /// Checks the id and the length of a received symbol. A source symbol may come without
    /// its padding (RFC 5053 §5.3.2, RFC 6330 §4.4.2).
    #[inline]
    pub fn check_symbol(&self, esi: u32, len: usize) -> Result<(), SymbolError> {
        let limit = self.esi_limit();
        if esi >= limit {
            return Err(SymbolError::Esi { esi, limit });
        }
        let full = usize::from(self.symbol_size);
        if len == full || (esi < self.symbols && (self.unpadded_len(esi)..full).contains(&len)) {
            return Ok(());
        }
        Err(SymbolError::Length {
            esi,
            len,
            expected: self.symbol_len(esi),
        })
    }

    /// The bytes of the object that make a source symbol, in the symbol's order and without
    /// padding. Any other id has none.
    pub fn pieces(&self, esi: u32) -> impl Iterator<Item = Range<u64>> + use<> {
        let block = *self;
        self.sub_blocks()
            .filter(move |_| esi < block.symbols)
            .filter_map(move |sub| block.in_object(sub.piece(esi)))
    }

    /// The bytes of the object that a set of source symbols covers, sorted and merged.
    /// Other ids are ignored.
    pub fn byte_ranges(&self, esis: impl IntoIterator<Item = u32>) -> Vec<Range<u64>> {
        let mut esis: Vec<u32> = esis.into_iter().filter(|&esi| esi < self.symbols).collect();
        esis.sort_unstable();
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for sub in self.sub_blocks() {
            for piece in esis
                .iter()
                .filter_map(|&esi| self.in_object(sub.piece(esi)))
            {
                match ranges.last_mut() {
                    Some(last) if last.end >= piece.start => last.end = piece.end,
                    _ => ranges.push(piece),
                }
            }
        }
        ranges
    }

    /// The fewest source symbols that a receiver which holds the symbols `received` must still
    /// get to decode the block, in order. It is empty if the block decodes already.
    ///
    /// Long runs of missing symbols are preferred, since they make fewer byte ranges.
    pub fn needed(&self, received: impl IntoIterator<Item = u32>) -> Vec<u32> {
        crate::needed::needed(self, received)
    }

    /// Whether the block has repair symbols: some senders make Raptor blocks too small for any.
    pub(crate) fn repairs(&self) -> bool {
        self.code.repairs() && self.symbols >= self.code.min_block_symbols()
    }

    /// A block with the same equations, no sub-blocks and no padding.
    pub(crate) fn with_symbol_size(&self, symbol_size: u16) -> Self {
        Self {
            size: self.symbols as usize * usize::from(symbol_size),
            symbol_size,
            sub_blocks: 1,
            alignment: 1,
            widths: Partition::new(symbol_size.into(), 1),
            ..*self
        }
    }

    pub(crate) fn esi_limit(&self) -> u32 {
        if self.repairs() {
            1 << self.code.esi_bits()
        } else {
            self.symbols
        }
    }

    /// The length at which a symbol is sent. Only No-Code leaves the padding out.
    pub(crate) fn symbol_len(&self, esi: u32) -> usize {
        if self.code == Code::NoCode && esi == self.symbols - 1 {
            self.unpadded_len(esi)
        } else {
            self.symbol_size.into()
        }
    }

    pub(crate) fn sub_block(&self, index: u16) -> Option<SubBlock> {
        (index < self.sub_blocks).then(|| {
            let units = self.widths.part(index.into());
            let column = units.start as usize * usize::from(self.alignment);
            SubBlock {
                start: column * self.symbols as usize,
                column,
                width: (units.end - units.start) as usize * usize::from(self.alignment),
            }
        })
    }

    /// Copies a source symbol, or as much of it as `symbol` holds, out of the padded block.
    pub(crate) fn read_symbol(&self, data: &[u8], esi: u32, symbol: &mut [u8]) {
        for sub in self.sub_blocks() {
            let part = sub.column..symbol.len().min(sub.column + sub.width);
            symbol[part.clone()].copy_from_slice(&data[sub.piece(esi)][..part.len()]);
        }
    }

    /// Copies a source symbol into the block, and leaves the padding as it is.
    pub(crate) fn write_symbol(&self, data: &mut [u8], esi: u32, symbol: &[u8]) {
        for sub in self.sub_blocks() {
            let piece = sub.piece(esi);
            let piece = piece.start..piece.end.min(self.size);
            if !piece.is_empty() {
                data[piece.clone()].copy_from_slice(&symbol[sub.column..][..piece.len()]);
            }
        }
    }

    fn sub_blocks(&self) -> impl Iterator<Item = SubBlock> + use<> {
        let block = *self;
        (0..self.sub_blocks).filter_map(move |index| block.sub_block(index))
    }

    fn in_object(&self, piece: Range<usize>) -> Option<Range<u64>> {
        let end = piece.end.min(self.size);
        (piece.start < end).then(|| self.offset + piece.start as u64..self.offset + end as u64)
    }

    fn unpadded_len(&self, esi: u32) -> usize {
        self.pieces(esi)
            .map(|piece| (piece.end - piece.start) as usize)
            .sum()
    }

    fn distinct_repair_symbols(&self) -> u32 {
        match self.code {
            Code::Raptor => self.esi_limit().min(RAPTOR_DISTINCT_SYMBOLS) - self.symbols,
            Code::NoCode | Code::RaptorQ => self.esi_limit() - self.symbols,
        }
    }
}
