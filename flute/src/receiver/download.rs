//! One object on its way from symbols to a file.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use mbcast_fec::{Block, BlockDecoder, Oti};
use md5::{Digest, Md5};

use super::range_set::RangeSet;
use super::store::{BlockRecord, Store};
use super::symbols::{Symbols, damaged, source_bytes};
use super::{Progress, ReceiveError};
use crate::source::digest_range;

/// Pieces of repair data that may wait for the rest of their symbols: a few megabytes.
const MAX_REPAIR_PIECES: usize = 1 << 17;
/// Bytes hashed late for each block decoded, at least: milliseconds, which a socket buffer covers.
const CATCH_UP: u64 = 1 << 20;

pub(super) struct Download {
    pub(super) oti: Oti,
    pub(super) store: Store,
    pub(super) progress: Progress,
    /// A bit for each block.
    decoded: Vec<u64>,
    /// The first block that is not decoded.
    next_block: u32,
    /// The digest of the content before `hashed`, kept up as blocks complete. `None` if none is wanted.
    md5: Option<Md5>,
    hashed: u64,
    open: BTreeMap<u32, Symbols>,
    memory: usize,
    /// Blocks with enough symbols, and a new one since the last attempt to decode them.
    ripe: BTreeSet<u32>,
    /// Repair data in the content file, of blocks that are not decoded.
    repaired: RangeSet,
    /// The source symbols last chosen to repair a block. One block can take many requests.
    chosen: Option<(u32, Vec<u32>)>,
    /// When it was last added to, on the receiver's count of packets.
    pub(super) used: u64,
}

impl Download {
    pub(super) fn new(oti: Oti, store: Store, hash: bool) -> Self {
        Self {
            oti,
            store,
            progress: Progress {
                length: oti.transfer_length(),
                ..Progress::default()
            },
            decoded: vec![0; oti.block_count().div_ceil(64) as usize],
            next_block: 0,
            md5: hash.then(Md5::new),
            hashed: 0,
            open: BTreeMap::new(),
            memory: 0,
            ripe: BTreeSet::new(),
            repaired: RangeSet::default(),
            chosen: None,
            used: 0,
        }
    }

    /// Continues from the records of an earlier receiver.
    pub(super) fn resume(oti: Oti, store: Store) -> io::Result<Self> {
        let mut download = Self::new(oti, store, true);
        for block in oti.blocks() {
            let record = download.store.read_record(block.sbn())?;
            if u64::from(record.broadcast_bytes) + u64::from(record.repair_bytes)
                > block.size() as u64
            {
                return Err(damaged());
            }
            download.progress.broadcast_bytes += u64::from(record.broadcast_bytes);
            download.progress.repair_bytes += u64::from(record.repair_bytes);
            if record.symbols == BlockRecord::DECODED {
                download.mark_decoded(&block, record);
            } else if record.symbols >= block.symbols() {
                download.ripe.insert(block.sbn());
            }
        }
        Ok(download)
    }

    fn is_decoded(&self, sbn: u32) -> bool {
        self.decoded[sbn as usize / 64] >> (sbn % 64) & 1 != 0
    }

    fn mark_decoded(&mut self, block: &Block, record: BlockRecord) {
        self.decoded[block.sbn() as usize / 64] |= 1 << (block.sbn() % 64);
        self.progress.fec_bytes +=
            block.size() as u64 - u64::from(record.broadcast_bytes + record.repair_bytes);
        while !self.is_whole() && self.is_decoded(self.next_block) {
            self.next_block += 1;
        }
    }

    pub(super) fn is_whole(&self) -> bool {
        self.next_block == self.oti.block_count()
    }

    pub(super) fn has_work(&self) -> bool {
        !self.ripe.is_empty() || self.is_whole()
    }

    /// Bytes held for unfinished blocks.
    pub(super) fn memory(&self) -> usize {
        self.memory
    }

    fn open_block(&mut self, block: &Block) -> io::Result<&mut Symbols> {
        Ok(match self.open.entry(block.sbn()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let symbols = Symbols::open(*block, &self.store)?;
                self.memory += symbols.memory();
                entry.insert(symbols)
            }
        })
    }

    fn close_block(&mut self, sbn: u32) -> Option<Symbols> {
        self.open
            .remove(&sbn)
            .inspect(|symbols| self.memory -= symbols.memory())
    }

    /// Adds a checked symbol, and tells whether it was wanted.
    pub(super) fn insert(
        &mut self,
        block: &Block,
        esi: u32,
        symbol: &[u8],
        repaired: bool,
    ) -> io::Result<bool> {
        if self.is_decoded(block.sbn()) {
            return Ok(false);
        }
        let used = self.used;
        let symbols = self.open_block(block)?;
        let before = symbols.memory();
        let fresh = symbols.insert(esi, symbol, repaired);
        symbols.used = used;
        let (grown, ripe) = (
            symbols.memory().saturating_sub(before),
            symbols.may_decode(),
        );
        self.memory += grown;
        if !fresh {
            return Ok(false);
        }
        if ripe {
            self.ripe.insert(block.sbn());
        }
        let bytes = u64::from(source_bytes(block, esi));
        if repaired {
            self.progress.repair_bytes += bytes;
        } else {
            self.progress.broadcast_bytes += bytes;
            self.chosen.take_if(|(sbn, _)| *sbn == block.sbn());
        }
        Ok(true)
    }

    /// The open blocks: when each was last used, and its number.
    pub(super) fn open_blocks(&self) -> impl Iterator<Item = (u64, u32)> {
        self.open.iter().map(|(&sbn, symbols)| (symbols.used, sbn))
    }

    pub(super) fn spill(&mut self, sbn: u32) -> io::Result<()> {
        self.close_block(sbn)
            .map_or(Ok(()), |symbols| symbols.spill(&mut self.store))
    }

    /// Puts everything on disk, if it is meant to last.
    pub(super) fn save(&mut self) -> io::Result<()> {
        if !self.store.is_lasting() {
            return Ok(());
        }
        while let Some(&sbn) = self.open.keys().next() {
            self.spill(sbn)?;
        }
        self.store.sync()
    }

    /// Decodes the blocks that may have become decodable.
    pub(super) fn decode(&mut self, decoder: &mut BlockDecoder) -> io::Result<()> {
        while let Some(block) = self.ripe.pop_first().and_then(|sbn| self.oti.block(sbn)) {
            self.open_block(&block)?;
            let symbols = &self.open[&block.sbn()];
            if !symbols.decode(&self.store, decoder)? {
                continue;
            }
            let record = symbols.record();
            self.close_block(block.sbn());
            self.store.write_block(&block, decoder.data(), record)?;
            self.repaired.remove(block.range());
            self.mark_decoded(&block, record);
            if let Some(md5) = self
                .md5
                .as_mut()
                .filter(|_| self.hashed == block.range().start)
            {
                md5.update(decoder.data());
                self.hashed = block.range().end;
            }
            self.hash_prefix(CATCH_UP.max(4 * block.size() as u64))?;
        }
        Ok(())
    }

    /// Reads back up to `limit` bytes of the blocks that were decoded before their turn in the digest.
    fn hash_prefix(&mut self, limit: u64) -> io::Result<()> {
        let end = self
            .oti
            .block(self.next_block)
            .map_or(self.progress.length, |block| block.range().start);
        let end = end.min(self.hashed.saturating_add(limit));
        if let Some(md5) = self.md5.as_mut().filter(|_| self.hashed < end) {
            digest_range(md5, self.store.content()?, self.hashed..end)?;
            self.hashed = end;
        }
        Ok(())
    }

    /// The digest of the whole content.
    pub(super) fn digest(&mut self) -> io::Result<[u8; 16]> {
        self.md5.get_or_insert_with(Md5::new);
        self.hash_prefix(u64::MAX)?;
        Ok(self.md5.clone().unwrap_or_default().finalize().into())
    }

    /// The first `max` byte ranges that must come by repair. Call [`decode`](Self::decode) first.
    pub(super) fn missing(&mut self, max: usize) -> io::Result<Vec<Range<u64>>> {
        let mut ranges: Vec<Range<u64>> = Vec::new();
        let oti = self.oti;
        for block in (self.next_block..).map_while(|sbn| oti.block(sbn)) {
            if self.is_decoded(block.sbn()) {
                continue;
            }
            let wanted = self.wanted(&block)?;
            for gap in wanted
                .into_iter()
                .flat_map(|range| self.repaired.gaps(range))
            {
                let full = ranges.len() >= max;
                match ranges.last_mut() {
                    Some(last) if last.end == gap.start => last.end = gap.end,
                    _ if full => return Ok(ranges),
                    _ => ranges.push(gap),
                }
            }
        }
        Ok(ranges)
    }

    fn wanted(&mut self, block: &Block) -> io::Result<Vec<Range<u64>>> {
        let stored;
        let symbols = match self.open.get(&block.sbn()) {
            Some(symbols) => symbols,
            None => {
                stored = Symbols::open(*block, &self.store)?;
                &stored
            }
        };
        if symbols.esis().next().is_none() {
            return Ok(vec![block.range()]);
        }
        let mut esis = self
            .chosen
            .take_if(|(sbn, _)| *sbn == block.sbn())
            .map_or_else(Vec::new, |(_, esis)| esis);
        esis.retain(|&esi| symbols.lacks_source(esi));
        if esis.is_empty() {
            esis = block.needed(symbols.esis());
        }
        let ranges = block.byte_ranges(esis.iter().copied());
        self.chosen = Some((block.sbn(), esis));
        Ok(ranges)
    }

    /// Takes repair data that lies within one block, and counts the symbols that it completes.
    pub(super) fn repair(
        &mut self,
        block: &Block,
        offset: u64,
        bytes: &[u8],
    ) -> Result<u64, ReceiveError> {
        if self.is_decoded(block.sbn()) {
            return Ok(0);
        }
        if self.repaired.len() >= MAX_REPAIR_PIECES {
            return Err(ReceiveError::RepairFragmented);
        }
        // A symbol can be several pieces of the file, so the content file collects them.
        self.store.content()?.write_all_at(bytes, offset)?;
        let range = offset..offset + bytes.len() as u64;
        self.repaired.insert(range.clone());
        let (mut symbol, mut completed) = (Vec::new(), 0);
        for esi in symbols_in(block, range) {
            if !self.open_block(block)?.lacks_source(esi)
                || !block.pieces(esi).all(|piece| self.repaired.covers(&piece))
            {
                continue;
            }
            symbol.clear();
            for piece in block.pieces(esi) {
                let at = symbol.len();
                symbol.resize(at + (piece.end - piece.start) as usize, 0);
                self.store
                    .content()?
                    .read_exact_at(&mut symbol[at..], piece.start)?;
            }
            completed += u64::from(self.insert(block, esi, &symbol, true)?);
        }
        Ok(completed)
    }
}

/// The source symbols with a piece in `range`; one with several there comes several times.
fn symbols_in(block: &Block, range: Range<u64>) -> impl Iterator<Item = u32> + use<> {
    let symbols = u64::from(block.symbols());
    // The first symbol has the first piece of each sub-block. If padding cut it, no other has one there.
    block.pieces(0).flat_map(move |first| {
        let width = first.end - first.start;
        let from = range.start.saturating_sub(first.start) / width;
        let to = range.end.saturating_sub(first.start).div_ceil(width);
        from.min(symbols) as u32..to.min(symbols) as u32
    })
}
