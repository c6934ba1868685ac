//! A sender's choice of blocks and symbols.

use crate::{Code, Oti, OtiError, error::within};

/// The value of Al that RFC 5053 §4.2 and RFC 6330 §4.3 recommend.
const ALIGNMENT: u8 = 4;
/// TS 26.346 §7.2.3: a handset decodes a sub-block at a time, and each is below this size.
const SUB_BLOCK_LIMIT: u64 = 256 * 1024;
/// Large enough for random loss to even out, small enough to interleave several in memory.
const DEFAULT_BLOCK_SYMBOLS: u32 = 1024;

/// What a sender wants of its FEC, before it knows the object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Params {
    code: Code,
    symbol_size: u16,
    block_symbols: u32,
}

impl Params {
    /// Symbols have at most `symbol_size` bytes: Raptor and RaptorQ round down to a multiple of 4.
    pub const fn new(code: Code, symbol_size: u16) -> Self {
        Self {
            code,
            symbol_size,
            block_symbols: DEFAULT_BLOCK_SYMBOLS,
        }
    }

    /// Sets the most source symbols in a block; the default is 1024.
    ///
    /// Blocks come out larger only if the object would need more of them than the code can
    /// number, or if a Raptor block would be left with fewer than four symbols.
    #[must_use]
    pub const fn block_symbols(mut self, symbols: u32) -> Self {
        self.block_symbols = symbols;
        self
    }

    /// Checks the settings without an object.
    pub fn validate(&self) -> Result<(), OtiError> {
        let (min, max) = (self.code.min_block_symbols(), self.largest_block());
        within::<u16>(
            "symbol size",
            self.symbol_size.into(),
            self.alignment().into(),
            0xffff,
        )?;
        within::<u32>(
            "number of symbols in a block",
            self.block_symbols.into(),
            min.into(),
            max,
        )?;
        self.fit(self.block_size()).map(drop)
    }

    /// Cuts an object of `transfer_length` bytes into blocks.
    ///
    /// An object too small for the code (empty, or under four symbols for Raptor) gets No-Code,
    /// so take the code from the result.
    pub fn choose(&self, transfer_length: u64) -> Result<Oti, OtiError> {
        self.validate()?;
        self.fit(transfer_length)
    }

    /// The bytes in a full block.
    pub fn block_size(&self) -> u64 {
        u64::from(self.block_symbols) * self.aligned_symbol_size()
    }

    fn fit(&self, len: u64) -> Result<Oti, OtiError> {
        let (code, size) = (self.code, self.aligned_symbol_size());
        let max_blocks = u64::from(code.max_blocks());
        let max = size * self.largest_block() * max_blocks;
        if len > max {
            return Err(OtiError::TooLarge { code, len, max });
        }
        let symbols = len.div_ceil(size);
        let block_symbols = symbols.div_ceil(max_blocks).max(self.block_symbols.into());
        let blocks = symbols.div_ceil(block_symbols);
        let blocks = blocks.min(symbols / u64::from(code.min_block_symbols()));
        if blocks == 0 || !code.repairs() {
            return Oti::no_code(len, size, block_symbols);
        }
        let sub_blocks = if code == Code::Raptor {
            let alignment = u64::from(ALIGNMENT);
            let widest = (SUB_BLOCK_LIMIT - 1) / symbols.div_ceil(blocks) / alignment;
            (size / alignment).div_ceil(widest)
        } else {
            1
        };
        Oti::raptor(code, len, size, blocks, sub_blocks, ALIGNMENT)
    }

    /// TS 26.346 §7.2.9 keeps No-Code one symbol below what its field can number.
    fn largest_block(&self) -> u64 {
        self.code.max_block_symbols().min(0xffff).into()
    }

    fn alignment(&self) -> u16 {
        if self.code.repairs() {
            ALIGNMENT.into()
        } else {
            1
        }
    }

    fn aligned_symbol_size(&self) -> u64 {
        (self.symbol_size - self.symbol_size % self.alignment()).into()
    }
}
