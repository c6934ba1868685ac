//! Settings of a FLUTE session.

use std::time::Duration;

use mbcast_fec::{Block, Code, Oti, Params};

use super::{AdmitError, ConfigError};
use crate::lct::{FDT_HEADER_LEN, FDT_ID_MASK, FILE_HEADER_LEN};

/// Fits a 1500-byte MTU with IPv4, UDP and an IPv4 MB2-U tunnel around it.
pub(super) const DEFAULT_SYMBOL_SIZE: usize = 1400;
const MIN_PACKET: usize = FDT_HEADER_LEN + 64;
/// The largest UDP payload over IPv4.
const MAX_PACKET: usize = 65_507;
const MAX_REPAIR_PERCENT: u16 = 1000;
/// A percentage of a few symbols protects nothing, so an object of one block gets at least these.
const MIN_REPAIR_SYMBOLS: u32 = 12;
/// How often an object too small for its code is sent in a round, in place of repair symbols.
const SMALL_OBJECT_COPIES: u32 = 4;

/// The receivers that a session is meant for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Profile {
    /// Any 3GPP receiver (TS 26.346 annex L.4): No-Code or Raptor.
    #[default]
    Download,
    /// Receivers known to have RaptorQ as well.
    Extended,
}

impl Profile {
    /// The narrowest profile that admits `code`.
    pub fn for_code(code: Code) -> Self {
        match code {
            Code::NoCode | Code::Raptor => Self::Download,
            _ => Self::Extended,
        }
    }
}

/// Settings of a [`Sender`](crate::Sender).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SenderConfig {
    /// Transport session identifier.
    pub tsi: u16,
    /// Which codes are allowed.
    pub profile: Profile,
    /// The FEC code of files. The FDT is always sent with No-Code.
    pub code: Code,
    /// Repair symbols for each hundred source symbols.
    pub repair_percent: u16,
    /// The largest ALC packet: the MTU less every IP, UDP and tunnel header.
    pub max_packet: usize,
    /// Symbol size; by default the largest that fits, up to 1400.
    pub symbol_size: Option<u16>,
    /// Source symbols in a block; raised for an object with more blocks than its code can number.
    pub block_symbols: Option<u32>,
    /// The most blocks whose packets alternate.
    pub interleave: u8,
    /// Memory of an active sender. With less, blocks are read and encoded more than once.
    pub buffer_bytes: usize,
    /// How long an FDT Instance is valid. It is replaced halfway through.
    pub fdt_lifetime: Duration,
    /// The TOI of the first object.
    pub first_toi: u16,
    /// The first FDT Instance ID.
    pub first_fdt_id: u32,
}

impl SenderConfig {
    /// Raptor with 20% repair, in the download profile.
    pub fn new(tsi: u16) -> Self {
        Self {
            tsi,
            profile: Profile::Download,
            code: Code::Raptor,
            repair_percent: 20,
            max_packet: FILE_HEADER_LEN + DEFAULT_SYMBOL_SIZE,
            symbol_size: None,
            block_symbols: None,
            interleave: 4,
            buffer_bytes: 128 << 10,
            fdt_lifetime: Duration::from_secs(3600),
            first_toi: 1,
            first_fdt_id: 1,
        }
    }

    /// Sets `buffer_bytes` to one second at this rate, within 64 KiB and 8 MiB.
    pub fn size_buffer_for(&mut self, bits_per_second: u64) {
        self.buffer_bytes = (bits_per_second / 8).clamp(64 << 10, 8 << 20) as usize;
    }

    /// Checks the settings, as [`Sender::new`](crate::Sender::new) does.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let within = |setting, value: u64, min: u64, max: u64| match (min..=max).contains(&value) {
            true => Ok(()),
            false => Err(ConfigError::OutOfRange {
                setting,
                value,
                min,
                max,
            }),
        };
        if self.profile == Profile::Download && Profile::for_code(self.code) != Profile::Download {
            return Err(ConfigError::CodeOutsideProfile(self.code));
        }
        within(
            "packet size",
            self.max_packet as u64,
            MIN_PACKET as u64,
            MAX_PACKET as u64,
        )?;
        within(
            "repair percentage",
            self.repair_percent.into(),
            0,
            MAX_REPAIR_PERCENT.into(),
        )?;
        within(
            "interleaving depth",
            self.interleave.into(),
            1,
            u8::MAX.into(),
        )?;
        within("first TOI", self.first_toi.into(), 1, u16::MAX.into())?;
        within(
            "first FDT Instance ID",
            self.first_fdt_id.into(),
            0,
            FDT_ID_MASK.into(),
        )?;
        within(
            "FDT lifetime in seconds",
            self.fdt_lifetime.as_secs(),
            4,
            366 * 86_400,
        )?;
        if let Some(size) = self.symbol_size {
            within(
                "symbol size",
                size.into(),
                1,
                (self.max_packet - FILE_HEADER_LEN) as u64,
            )?;
            if self.code.repairs() && !size.is_multiple_of(4) {
                return Err(ConfigError::UnalignedSymbol(size));
            }
        }
        Ok(self.params().validate()?)
    }

    /// How an object of `length` bytes is cut into blocks and symbols.
    pub fn oti(&self, length: u64) -> Result<Oti, AdmitError> {
        Ok(self.params().choose(length)?)
    }

    /// Bytes of ALC packets in one round of an object of `length` bytes, the FDT aside.
    pub fn transmission_size(&self, length: u64) -> Result<u64, AdmitError> {
        let oti = self.oti(length)?;
        let packets = self.round_packets(&oti);
        let payload = match oti.code().repairs() {
            true => packets * u64::from(oti.symbol_size()),
            false => length * u64::from(self.copies(&oti)),
        };
        Ok(payload + packets * FILE_HEADER_LEN as u64)
    }

    /// File packets in one round. An empty object has one without a symbol, which some receivers wait for.
    pub(super) fn round_packets(&self, oti: &Oti) -> u64 {
        let repair = u64::from(self.repair_symbols(oti)) * u64::from(oti.block_count());
        (oti.source_symbols().max(1) + repair) * u64::from(self.copies(oti))
    }

    /// Repair symbols of each block in a round. The first block is a largest one.
    pub(super) fn repair_symbols(&self, oti: &Oti) -> u32 {
        let count = |block: Block| block.repair_count(self.repair_percent.into());
        match oti.block(0).map_or(0, count) {
            count if count > 0 && oti.block_count() == 1 => count.max(MIN_REPAIR_SYMBOLS),
            count => count,
        }
    }

    pub(super) fn copies(&self, oti: &Oti) -> u32 {
        let protected = self.code.repairs() && self.repair_percent > 0;
        if protected && !oti.code().repairs() {
            SMALL_OBJECT_COPIES
        } else {
            1
        }
    }

    fn params(&self) -> Params {
        let room = self
            .max_packet
            .saturating_sub(FILE_HEADER_LEN)
            .min(DEFAULT_SYMBOL_SIZE);
        let params = Params::new(self.code, self.symbol_size.unwrap_or(room as u16));
        self.block_symbols
            .map_or(params, |k| params.block_symbols(k))
    }
}
