//! Rebuilds FDT Instances from their packets, in memory.

use std::collections::BTreeMap;

use mbcast_fec::{BlockDecoder, Code, Oti};

use super::symbols::split_symbols;
use crate::PacketError;
use crate::compression::Compression;
use crate::lct::Packet;

/// Room for several thousand files in one instance.
const MAX_FDT_BYTES: usize = 4 << 20;
const MAX_INSTANCES: usize = 32;
/// What keeping a symbol costs besides its bytes.
const OVERHEAD: usize = 96;

struct Partial {
    tsi: u64,
    instance: u32,
    oti: Oti,
    /// By block and ESI.
    symbols: BTreeMap<(u32, u32), Box<[u8]>>,
    /// The blocks decoded so far, in order.
    decoded: Vec<u8>,
    weight: usize,
}

/// A finished instance is forgotten, so an id that comes again with other content is read again.
#[derive(Default)]
pub(super) struct Assembly {
    /// The most recently used last.
    partial: Vec<Partial>,
}

impl Assembly {
    /// Takes a packet with TOI 0 and returns the document that it completes.
    pub(super) fn push(
        &mut self,
        packet: &Packet<'_>,
        decoder: &mut BlockDecoder,
    ) -> Result<Option<Vec<u8>>, PacketError> {
        let instance = packet.fdt_instance.ok_or(PacketError::Missing("EXT_FDT"))?;
        let index = self
            .partial
            .iter()
            .position(|p| (p.tsi, p.instance) == (packet.tsi, instance));
        let oti = match (packet.fti, index) {
            (Some(fti), _) => Oti::from_fti(Code::from_encoding_id(packet.codepoint)?, fti)?,
            (None, Some(index)) => self.partial[index].oti,
            (None, None) => return Err(PacketError::Missing("EXT_FTI")),
        };
        if oti.transfer_length() > MAX_FDT_BYTES as u64 {
            return Err(PacketError::Fdt(format!(
                "it is over {MAX_FDT_BYTES} bytes long"
            )));
        }
        let compression =
            Compression::from_id(packet.content_encoding.unwrap_or(0)).map_err(PacketError::Fdt)?;
        let (block, symbols) = split_symbols(&oti, packet)?;
        let known = index
            .map(|index| self.partial.remove(index))
            .filter(|p| p.oti == oti);
        let mut partial = known.unwrap_or_else(|| Partial {
            tsi: packet.tsi,
            instance,
            oti,
            symbols: BTreeMap::new(),
            decoded: Vec::new(),
            weight: 0,
        });
        let mut news = false;
        for (esi, symbol) in symbols {
            if partial
                .symbols
                .insert((block.sbn(), esi), symbol.into())
                .is_none()
            {
                partial.weight += symbol.len() + OVERHEAD;
                news = true;
            }
        }
        if !news || !partial.decode(block.sbn(), decoder) {
            self.keep(partial);
            return Ok(None);
        }
        let Some(compression) = compression else {
            return Ok(Some(partial.decoded));
        };
        let mut document = Vec::new();
        let expanded =
            compression.expand(&partial.decoded[..], &mut document, MAX_FDT_BYTES as u64);
        expanded
            .map(|_| Some(document))
            .map_err(|e| PacketError::Fdt(e.to_string()))
    }

    fn keep(&mut self, partial: Partial) {
        self.partial.push(partial);
        while self.partial.len() > MAX_INSTANCES
            || self.partial.iter().map(|p| p.weight).sum::<usize>() > 2 * MAX_FDT_BYTES
        {
            self.partial.remove(0);
        }
    }
}

impl Partial {
    /// Decodes what a new symbol of block `sbn` makes possible, and tells whether that was all.
    fn decode(&mut self, sbn: u32, decoder: &mut BlockDecoder) -> bool {
        while let Some(block) = self.oti.block_at(self.decoded.len() as u64) {
            let held = self
                .symbols
                .range((block.sbn(), 0)..=(block.sbn(), u32::MAX));
            if block.sbn() < sbn
                || self.symbols.len() < block.symbols() as usize
                || held.clone().count() < block.symbols() as usize
            {
                return false;
            }
            decoder.start(block);
            let accepted = held
                .into_iter()
                .all(|(&(_, esi), symbol)| decoder.push(esi, symbol).is_ok());
            if !accepted || !decoder.decode() {
                return false;
            }
            self.decoded.extend_from_slice(decoder.data());
        }
        true
    }
}
