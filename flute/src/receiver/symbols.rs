//! The symbols held of one unfinished block: the latest in memory, earlier ones on disk.

use std::collections::HashSet;
use std::io;

use mbcast_fec::{Block, BlockDecoder, Oti, PayloadId};

use super::store::{BlockRecord, Store};
use crate::PacketError;
use crate::lct::Packet;

/// Repair symbols held beyond K; the decoder takes no more.
pub(super) const SPARE_REPAIR: usize = 64;
/// Memory is taken in steps of this size, as symbols arrive.
const CHUNK: usize = 64 << 10;
/// Marks, in a stored id, a source symbol that came by unicast repair. ESIs have at most 24 bits.
const REPAIRED: u32 = 1 << 31;

/// The block of a packet and its symbols with their ids, all checked.
pub(super) fn split_symbols<'a>(
    oti: &Oti,
    packet: &Packet<'a>,
) -> Result<(Block, impl Iterator<Item = (u32, &'a [u8])> + use<'a>), PacketError> {
    let id = packet
        .payload_id
        .filter(|_| !packet.symbols.is_empty())
        .ok_or(PacketError::Missing("a symbol"))?;
    let id = PayloadId::parse(oti.code(), id);
    let block = oti.block(id.sbn).ok_or(PacketError::Block(id.sbn))?;
    // RFC 5053 §5.3.2: a packet may hold consecutive symbols, named by the first.
    let symbols = (id.esi..).zip(packet.symbols.chunks(oti.symbol_size().into()));
    symbols
        .clone()
        .try_for_each(|(esi, symbol)| block.check_symbol(esi, symbol.len()))?;
    Ok((block, symbols))
}

pub(super) struct Symbols {
    block: Block,
    /// In order of arrival. The first `stored` are on disk.
    ids: Vec<u32>,
    stored: usize,
    chunks: Vec<Vec<u8>>,
    has_source: Vec<bool>,
    repair_ids: HashSet<u32>,
    /// When it was last added to, on the receiver's count of packets.
    pub(super) used: u64,
}

impl Symbols {
    /// Starts with the ids of what `store` holds of the block.
    pub(super) fn open(block: Block, store: &Store) -> io::Result<Self> {
        let ids = store.read_ids(&block)?;
        let mut symbols = Self {
            block,
            stored: ids.len(),
            ids: Vec::with_capacity(ids.len()),
            chunks: Vec::new(),
            has_source: vec![false; block.symbols() as usize],
            repair_ids: HashSet::new(),
            used: 0,
        };
        match ids.into_iter().all(|id| symbols.note(id)) {
            true => Ok(symbols),
            false => Err(damaged()),
        }
    }

    fn note(&mut self, id: u32) -> bool {
        let esi = id & !REPAIRED;
        let room = self.repair_ids.len() < self.has_source.len() + SPARE_REPAIR;
        let fresh = match self.has_source.get_mut(esi as usize) {
            Some(held) => !std::mem::replace(held, true),
            None => room && self.repair_ids.insert(esi),
        };
        if fresh {
            self.ids.push(id);
        }
        fresh
    }

    /// Adds a checked symbol, and tells whether it was wanted.
    pub(super) fn insert(&mut self, esi: u32, symbol: &[u8], repaired: bool) -> bool {
        if !self.note(if repaired { esi | REPAIRED } else { esi }) {
            return false;
        }
        let (size, chunk_bytes) = (usize::from(self.block.symbol_size()), self.chunk_bytes());
        let chunk = match self.chunks.last_mut() {
            Some(chunk) if chunk.len() < chunk_bytes => chunk,
            _ => self.chunks.push_mut(Vec::with_capacity(chunk_bytes)),
        };
        chunk.extend_from_slice(symbol);
        chunk.resize(chunk.len() + size - symbol.len(), 0);
        true
    }

    fn chunk_bytes(&self) -> usize {
        let size = usize::from(self.block.symbol_size());
        (CHUNK / size * size).min(self.block.padded_size())
    }

    pub(super) fn esis(&self) -> impl Iterator<Item = u32> {
        self.ids.iter().map(|id| id & !REPAIRED)
    }

    pub(super) fn lacks_source(&self, esi: u32) -> bool {
        self.has_source.get(esi as usize) == Some(&false)
    }

    pub(super) fn may_decode(&self) -> bool {
        self.ids.len() >= self.has_source.len()
    }

    pub(super) fn memory(&self) -> usize {
        let index =
            4 * self.ids.capacity() + 8 * self.repair_ids.capacity() + self.has_source.len();
        2 * size_of::<Self>() + index + self.chunks.len() * self.chunk_bytes()
    }

    pub(super) fn record(&self) -> BlockRecord {
        let mut record = BlockRecord {
            symbols: self.ids.len() as u32,
            ..BlockRecord::default()
        };
        for id in &self.ids {
            let total = if id & REPAIRED == 0 {
                &mut record.broadcast_bytes
            } else {
                &mut record.repair_bytes
            };
            *total += source_bytes(&self.block, id & !REPAIRED);
        }
        record
    }

    /// Moves the symbols that are in memory to disk.
    pub(super) fn spill(self, store: &mut Store) -> io::Result<()> {
        if self.stored == self.ids.len() {
            return Ok(());
        }
        store.append_symbols(
            &self.block,
            self.stored,
            &self.ids[self.stored..],
            &self.chunks,
        )?;
        store.write_record(self.block.sbn(), self.record())
    }

    /// Gives every symbol to `decoder`, and tells whether the block is then whole.
    pub(super) fn decode(&self, store: &Store, decoder: &mut BlockDecoder) -> io::Result<bool> {
        let size = usize::from(self.block.symbol_size());
        let mut esis = self.esis();
        decoder.start(self.block);
        let mut push = |chunk: &[u8]| {
            let mut symbols = chunk.chunks_exact(size).zip(&mut esis);
            symbols
                .try_for_each(|(symbol, esi)| decoder.push(esi, symbol).map(drop))
                .map_err(|_| damaged())
        };
        let mut buffer = Vec::new();
        for first in (0..self.stored).step_by(CHUNK / size) {
            buffer.resize((self.stored - first).min(CHUNK / size) * size, 0);
            store.read_symbols(&self.block, first, &mut buffer)?;
            push(&buffer)?;
        }
        self.chunks.iter().try_for_each(|chunk| push(chunk))?;
        Ok(decoder.decode())
    }
}

/// Bytes of the object in a symbol: none in a repair symbol, and padding does not count.
pub(super) fn source_bytes(block: &Block, esi: u32) -> u32 {
    if esi < block.symbols() && block.size() == block.padded_size() {
        return block.symbol_size().into();
    }
    block
        .pieces(esi)
        .map(|piece| (piece.end - piece.start) as u32)
        .sum()
}

pub(super) fn damaged() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the stored part of the file is damaged",
    )
}
