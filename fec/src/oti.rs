//! The FEC Object Transmission Information and its wire forms.

use crate::{Block, Code, OtiError, error::within, partition::Partition};

/// How one object is cut into blocks and symbols. Every value of this type is valid.
///
/// A sender gets one from [`Params::choose`](crate::Params::choose), a receiver from
/// [`from_fti`](Self::from_fti) or [`from_fdt`](Self::from_fdt).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Oti {
    code: Code,
    transfer_length: u64,
    symbol_size: u16,
    /// As announced for No-Code; the size of the first block for the others.
    max_block_symbols: u32,
    blocks: u32,
    sub_blocks: u16,
    alignment: u8,
}

impl Oti {
    /// The length of an EXT_FTI header extension after its type and length bytes.
    pub const FTI_LEN: usize = 14;

    /// RFC 5445 §3.2.2, with the blocks of RFC 5052 §9.1.
    pub(crate) fn no_code(len: u64, symbol_size: u64, max_block: u64) -> Result<Self, OtiError> {
        let code = Code::NoCode;
        let symbol_size = checked_symbol_size(code, len, symbol_size)?;
        let max_block_symbols = within("maximum block length", max_block, 1, u32::MAX.into())?;
        let blocks = len.div_ceil(symbol_size.into()).div_ceil(max_block);
        Self {
            code,
            transfer_length: len,
            symbol_size,
            max_block_symbols,
            blocks: within("number of blocks", blocks, 0, code.max_blocks().into())?,
            sub_blocks: 1,
            alignment: 1,
        }
        .with_blocks_checked()
    }

    /// RFC 5053 §3.2, RFC 6330 §3.3.
    pub(crate) fn raptor(
        code: Code,
        len: u64,
        symbol_size: u64,
        blocks: u64,
        sub_blocks: u64,
        alignment: u8,
    ) -> Result<Self, OtiError> {
        let symbol_size = checked_symbol_size(code, len, symbol_size)?;
        let alignment: u8 = within("symbol alignment", alignment.into(), 1, 0xff)?;
        if !symbol_size.is_multiple_of(alignment.into()) {
            return Err(OtiError::Misaligned {
                symbol_size,
                alignment,
            });
        }
        let symbols = len.div_ceil(symbol_size.into());
        let max_blocks = code.max_blocks().into();
        let blocks: u64 = within("number of blocks", blocks, symbols.min(1), max_blocks)?;
        // Blocks beyond one a symbol would be empty, so they are not counted.
        let blocks = blocks.min(symbols) as u32;
        let field_max = if code == Code::Raptor { 0xff } else { 0xffff };
        let max_sub_blocks = (symbol_size / u16::from(alignment)).min(field_max);
        Self {
            code,
            transfer_length: len,
            symbol_size,
            max_block_symbols: Partition::new(symbols, blocks).largest() as u32,
            blocks,
            sub_blocks: within("number of sub-blocks", sub_blocks, 1, max_sub_blocks.into())?,
            alignment,
        }
        .with_blocks_checked()
    }

    fn with_blocks_checked(self) -> Result<Self, OtiError> {
        let max = self.code.max_block_symbols().into();
        within::<u32>(
            "number of symbols in a block",
            self.partition().largest(),
            0,
            max,
        )?;
        Ok(self)
    }

    /// Reads an EXT_FTI header extension, less its type and length bytes.
    pub fn from_fti(code: Code, body: &[u8]) -> Result<Self, OtiError> {
        let body: &[u8; Self::FTI_LEN] = sized("EXT_FTI", body)?;
        let field = |range: std::ops::Range<usize>| number(&body[range]);
        match code {
            Code::NoCode => Self::no_code(field(0..6), field(8..10), field(10..14)),
            Code::Raptor => {
                Self::from_fdt(code, field(0..6), field(8..10), None, Some(&body[10..]))
            }
            Code::RaptorQ => {
                Self::from_fdt(code, field(0..5), field(6..8), None, Some(&body[8..12]))
            }
        }
    }

    /// Writes an EXT_FTI header extension, less its type and length bytes.
    pub fn to_fti(&self) -> [u8; Self::FTI_LEN] {
        let width = if self.code == Code::RaptorQ { 5 } else { 6 };
        let size_at = if self.code == Code::RaptorQ { 6 } else { 8 };
        let last = self
            .scheme_specific()
            .unwrap_or(self.max_block_symbols.to_be_bytes());
        let mut body = [0; Self::FTI_LEN];
        body[..width].copy_from_slice(&self.transfer_length.to_be_bytes()[8 - width..]);
        body[size_at..][..2].copy_from_slice(&self.symbol_size.to_be_bytes());
        body[size_at + 2..][..4].copy_from_slice(&last);
        body
    }

    /// Takes the `FEC-OTI-*` attributes of an FDT, with `scheme_specific` already out of base64.
    ///
    /// No-Code needs `max_block_symbols`, and the other codes `scheme_specific`.
    pub fn from_fdt(
        code: Code,
        transfer_length: u64,
        symbol_size: u64,
        max_block_symbols: Option<u64>,
        scheme_specific: Option<&[u8]>,
    ) -> Result<Self, OtiError> {
        if code == Code::NoCode {
            let max_block = max_block_symbols.ok_or(OtiError::Missing("maximum block length"))?;
            return Self::no_code(transfer_length, symbol_size, max_block);
        }
        const FIELD: &str = "scheme-specific information";
        let info: &[u8; 4] = sized(FIELD, scheme_specific.ok_or(OtiError::Missing(FIELD))?)?;
        // RFC 5053 §3.2.3 gives Z two bytes and N one; RFC 6330 §3.3.3 has it the other way.
        let (blocks, sub_blocks) = info[..3].split_at(if code == Code::Raptor { 2 } else { 1 });
        Self::raptor(
            code,
            transfer_length,
            symbol_size,
            number(blocks),
            number(sub_blocks),
            info[3],
        )
    }

    /// The bytes of `FEC-OTI-Scheme-Specific-Info`. No-Code has none.
    pub fn scheme_specific(&self) -> Option<[u8; 4]> {
        let [.., z_high, z_low] = self.blocks.max(1).to_be_bytes();
        let [n_high, n_low] = self.sub_blocks.to_be_bytes();
        match self.code {
            Code::NoCode => None,
            Code::Raptor => Some([z_high, z_low, n_low, self.alignment]),
            Code::RaptorQ => Some([z_low, n_high, n_low, self.alignment]),
        }
    }

    /// The object's code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// F: the object's length in bytes.
    pub fn transfer_length(&self) -> u64 {
        self.transfer_length
    }

    /// T: the length of a symbol in bytes.
    pub fn symbol_size(&self) -> u16 {
        self.symbol_size
    }

    /// The value for `FEC-OTI-Maximum-Source-Block-Length`: no block has more source symbols.
    pub fn max_block_symbols(&self) -> u32 {
        self.max_block_symbols
    }

    /// N: the sub-blocks in each block.
    pub fn sub_blocks(&self) -> u16 {
        self.sub_blocks
    }

    /// The source symbols in all blocks together.
    pub fn source_symbols(&self) -> u64 {
        self.transfer_length.div_ceil(self.symbol_size.into())
    }

    /// Z: the number of blocks. An empty object has none.
    pub fn block_count(&self) -> u32 {
        self.blocks
    }

    /// The block with this Source Block Number.
    pub fn block(&self, sbn: u32) -> Option<Block> {
        (sbn < self.blocks).then(|| Block::new(self, sbn, self.partition().part(sbn)))
    }

    /// Every block, in order.
    pub fn blocks(&self) -> impl Iterator<Item = Block> + use<> {
        let oti = *self;
        (0..self.blocks).filter_map(move |sbn| oti.block(sbn))
    }

    /// The block that holds the object's byte at `offset`.
    pub fn block_at(&self, offset: u64) -> Option<Block> {
        if offset >= self.transfer_length {
            return None;
        }
        self.block(
            self.partition()
                .part_of(offset / u64::from(self.symbol_size)) as u32,
        )
    }

    pub(crate) fn alignment(&self) -> u8 {
        self.alignment
    }

    fn partition(&self) -> Partition {
        Partition::new(self.source_symbols(), self.blocks)
    }
}

/// Checks the symbol size, and that the code can number all the symbols of `len` bytes.
fn checked_symbol_size(code: Code, len: u64, symbol_size: u64) -> Result<u16, OtiError> {
    let checked = within("symbol size", symbol_size, 1, u16::MAX.into())?;
    let max = symbol_size * u64::from(code.max_block_symbols()) * u64::from(code.max_blocks());
    if len > max {
        return Err(OtiError::TooLarge { code, len, max });
    }
    Ok(checked)
}

fn sized<'a, const N: usize>(
    field: &'static str,
    bytes: &'a [u8],
) -> Result<&'a [u8; N], OtiError> {
    bytes.try_into().map_err(|_| OtiError::Length {
        field,
        len: bytes.len(),
        expected: N,
    })
}

fn number(big_endian: &[u8]) -> u64 {
    big_endian
        .iter()
        .fold(0, |high, &byte| high << 8 | u64::from(byte))
}
