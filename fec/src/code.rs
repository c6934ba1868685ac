//! The FEC schemes, the widths of their fields, and the FEC Payload ID.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::OtiError;

/// An FEC scheme. In text it is `none`, `raptor` or `raptorq`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Code {
    /// Compact No-Code (RFC 5445): source symbols only.
    #[serde(rename = "none")]
    NoCode,
    /// Raptor (RFC 5053), the code of the 3GPP download profile.
    #[default]
    Raptor,
    /// RaptorQ (RFC 6330), which lies outside that profile.
    RaptorQ,
}

impl Code {
    const ALL: [Self; 3] = [Self::NoCode, Self::Raptor, Self::RaptorQ];

    /// The FEC Encoding ID, which FLUTE also uses as the LCT codepoint.
    pub const fn encoding_id(self) -> u8 {
        match self {
            Self::NoCode => 0,
            Self::Raptor => 1,
            Self::RaptorQ => 6,
        }
    }

    /// The code with this FEC Encoding ID.
    pub fn from_encoding_id(id: u8) -> Result<Self, OtiError> {
        let known = Self::ALL.into_iter().find(|code| code.encoding_id() == id);
        known.ok_or(OtiError::UnknownEncodingId(id))
    }

    /// Whether the code has repair symbols.
    pub const fn repairs(self) -> bool {
        !matches!(self, Self::NoCode)
    }

    /// The most source symbols a block can have.
    pub const fn max_block_symbols(self) -> u32 {
        match self {
            Self::NoCode => 1 << 16,
            // The tables of systematic indices end here: RFC 5053 §5.7, RFC 6330 §5.6.
            Self::Raptor => 8192,
            Self::RaptorQ => 56403,
        }
    }

    /// The fewest source symbols for which the code is defined.
    pub(crate) const fn min_block_symbols(self) -> u32 {
        match self {
            Self::Raptor => 4,
            Self::NoCode | Self::RaptorQ => 1,
        }
    }

    /// What the SBN field holds for No-Code, and the Z field for the others.
    pub(crate) const fn max_blocks(self) -> u32 {
        match self {
            Self::NoCode => 1 << 16,
            Self::Raptor => 0xffff,
            Self::RaptorQ => 0xff,
        }
    }

    /// RFC 5445 §3.2.1, RFC 5053 §3.1, RFC 6330 §3.2.
    pub(crate) const fn esi_bits(self) -> u32 {
        match self {
            Self::NoCode | Self::Raptor => 16,
            Self::RaptorQ => 24,
        }
    }

    const fn name(self) -> &'static str {
        match self {
            Self::NoCode => "none",
            Self::Raptor => "raptor",
            Self::RaptorQ => "raptorq",
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Code {
    type Err = OtiError;

    fn from_str(name: &str) -> Result<Self, OtiError> {
        let known = Self::ALL.into_iter().find(|code| code.name() == name);
        known.ok_or_else(|| OtiError::UnknownName(name.to_owned()))
    }
}

/// The FEC Payload ID: which symbol a packet starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PayloadId {
    /// Source Block Number.
    pub sbn: u32,
    /// Encoding Symbol ID.
    pub esi: u32,
}

impl PayloadId {
    /// Its length on the wire, for every code.
    pub const LEN: usize = 4;

    /// Reads the wire form of `code`.
    #[inline]
    pub const fn parse(code: Code, bytes: [u8; Self::LEN]) -> Self {
        let word = u32::from_be_bytes(bytes);
        Self {
            sbn: word >> code.esi_bits(),
            esi: word & ((1 << code.esi_bits()) - 1),
        }
    }

    /// The wire form for `code`, or `None` if a number is wider than its field.
    #[inline]
    pub const fn to_bytes(self, code: Code) -> Option<[u8; Self::LEN]> {
        let bits = code.esi_bits();
        if self.esi >> bits != 0 || self.sbn >> (32 - bits) != 0 {
            return None;
        }
        Some((self.sbn << bits | self.esi).to_be_bytes())
    }
}
