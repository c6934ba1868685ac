//! The FDT Instance of an object, and when to repeat it.

use mbcast_fec::{Code, Params, PayloadId};

use super::config::{DEFAULT_SYMBOL_SIZE, SenderConfig};
use crate::fdt::FileEntry;
use crate::lct::{FDT_HEADER_LEN, Header};

/// Copies in a round, at least. At 45% loss, all are lost for one receiver in 14,000.
const MIN_COPIES: u64 = 12;
/// File packets between copies, at most: 0.4% overhead, and little for a late receiver to keep.
const MAX_GAP: u64 = 256;
/// The gap starts here and doubles, so that a receiver which missed the start does not wait long.
const FIRST_GAP: u64 = 8;

/// One FDT Instance, ready to send.
#[derive(Debug)]
pub(super) struct Instance {
    id: u32,
    /// NTP seconds.
    pub(super) expires: u64,
    header: Header,
    xml: String,
    next_symbol: u32,
}

impl Instance {
    pub(super) fn new(config: &SenderConfig, id: u32, entry: &FileEntry, expires: u64) -> Self {
        let xml = entry.to_instance(expires);
        let symbol_size = (config.max_packet - FDT_HEADER_LEN).min(DEFAULT_SYMBOL_SIZE);
        let oti = Params::new(Code::NoCode, symbol_size as u16)
            .block_symbols(xml.len().div_ceil(symbol_size) as u32)
            .choose(xml.len() as u64)
            .expect("texts of bounded length fit one block");
        Self {
            id,
            expires,
            header: Header {
                tsi: config.tsi,
                toi: 0,
                oti,
            },
            xml,
            next_symbol: 0,
        }
    }

    /// Writes the next packet, and returns its length and whether it ends a copy.
    pub(super) fn write(&mut self, close_session: bool, out: &mut [u8]) -> (usize, bool) {
        let size = usize::from(self.header.oti.symbol_size());
        let rest = &self.xml.as_bytes()[self.next_symbol as usize * size..];
        let symbol = &rest[..rest.len().min(size)];
        let id = PayloadId {
            sbn: 0,
            esi: self.next_symbol,
        };
        self.header.write_fdt(self.id, id, close_session, out);
        out[FDT_HEADER_LEN..][..symbol.len()].copy_from_slice(symbol);
        let last = rest.len() <= size;
        self.next_symbol = if last { 0 } else { self.next_symbol + 1 };
        (FDT_HEADER_LEN + symbol.len(), last)
    }
}

/// Spreads copies of the FDT through a round.
#[derive(Debug)]
pub(super) struct Cadence {
    copies_due: u64,
    longest_gap: u64,
    packets_sent: u64,
    next_copy_at: u64,
}

impl Cadence {
    pub(super) fn new(round_packets: u64) -> Self {
        let longest_gap = round_packets.div_ceil(MIN_COPIES).min(MAX_GAP);
        let spread = (round_packets - 1) / longest_gap;
        Self {
            copies_due: MIN_COPIES.saturating_sub(spread).max(2),
            longest_gap,
            packets_sent: 0,
            next_copy_at: longest_gap.min(FIRST_GAP),
        }
    }

    /// File packets that may go before the next copy.
    pub(super) fn allowance(&self) -> usize {
        if self.copies_due > 0 {
            0
        } else {
            (self.next_copy_at - self.packets_sent) as usize
        }
    }

    /// A new instance goes out at once.
    pub(super) fn instance_replaced(&mut self) {
        self.copies_due = self.copies_due.max(2);
    }

    pub(super) fn copy_sent(&mut self) {
        self.copies_due -= 1;
    }

    pub(super) fn packets_sent(&mut self, count: usize) {
        self.packets_sent += count as u64;
        if self.packets_sent == self.next_copy_at {
            self.copies_due += 1;
            self.next_copy_at += self.packets_sent.min(self.longest_gap);
        }
    }
}
