//! The crate's errors.

use crate::Code;

/// Why transmission parameters were refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OtiError {
    /// The FEC Encoding ID is not that of a [`Code`].
    #[error("FEC encoding id {0} is not supported")]
    UnknownEncodingId(u8),
    /// The name is not that of a [`Code`].
    #[error("unknown FEC code {0:?}: expected none, raptor or raptorq")]
    UnknownName(String),
    /// A value that the code needs was not given.
    #[error("the {0} is missing")]
    Missing(&'static str),
    /// An encoded field has the wrong number of bytes.
    #[error("the {field} has {len} bytes, not {expected}")]
    Length {
        /// What was being read.
        field: &'static str,
        /// Its length.
        len: usize,
        /// The length it must have.
        expected: usize,
    },
    /// A value is outside what the code allows.
    #[error("the {field} is {value}, outside {min} to {max}")]
    Range {
        /// What the value stands for.
        field: &'static str,
        /// The value.
        value: u64,
        /// The least allowed.
        min: u64,
        /// The most allowed.
        max: u64,
    },
    /// The symbol size is not a multiple of the alignment.
    #[error("the symbol size {symbol_size} is not a multiple of the alignment {alignment}")]
    Misaligned {
        /// T.
        symbol_size: u16,
        /// Al.
        alignment: u8,
    },
    /// The object has more symbols than the code can number.
    #[error("{code} carries at most {max} bytes at this symbol size, not {len}")]
    TooLarge {
        /// The code.
        code: Code,
        /// The object's length.
        len: u64,
        /// The longest object that fits.
        max: u64,
    },
}

/// Checks that `value` lies in `min..=max` and narrows it.
pub(crate) fn within<T: TryFrom<u64>>(
    field: &'static str,
    value: u64,
    min: u64,
    max: u64,
) -> Result<T, OtiError> {
    match T::try_from(value) {
        Ok(narrow) if (min..=max).contains(&value) => Ok(narrow),
        _ => Err(OtiError::Range {
            field,
            value,
            min,
            max,
        }),
    }
}

/// Why a received symbol was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SymbolError {
    /// The block has no such symbol.
    #[error("symbol id {esi} is not below {limit}")]
    Esi {
        /// The symbol's id.
        esi: u32,
        /// One more than the highest id allowed.
        limit: u32,
    },
    /// The symbol is too long or too short.
    #[error("symbol {esi} has {len} bytes, not {expected}")]
    Length {
        /// The symbol's id.
        esi: u32,
        /// Its length.
        len: usize,
        /// The length it should have.
        expected: usize,
    },
    /// The decoder has not been started.
    #[error("no block has been started")]
    NoBlock,
}

/// Why an encoder could not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodeError {
    /// The object has no block of this number.
    #[error("the object has no block {0}")]
    NoSuchBlock(u32),
    /// The range holds ids that are not those of repair symbols.
    #[error("symbols {start} to {end} are not repair symbols of this block")]
    RepairRange {
        /// The first id.
        start: u32,
        /// One more than the last id.
        end: u32,
    },
    /// The symbol is neither a source symbol nor among the repair symbols asked for.
    #[error("symbol {0} is not among those being encoded")]
    NoSuchSymbol(u32),
    /// A repair symbol was asked for before the last step.
    #[error("the repair symbols are not ready")]
    NotReady,
    /// The output buffer is shorter than the symbol.
    #[error("a {symbol}-byte symbol does not fit {room} bytes")]
    NoRoom {
        /// The symbol's length.
        symbol: usize,
        /// The buffer's length.
        room: usize,
    },
}
