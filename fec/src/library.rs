//! Raptor and RaptorQ by the `raptor-code` and `raptorq` crates, on validated whole symbols.

use std::{collections::BTreeSet, ops::Range};

use raptorq::{EncodingPacket, ObjectTransmissionInformation, PayloadId};

use crate::{Block, Code};

fn config(len: usize, size: usize) -> ObjectTransmissionInformation {
    ObjectTransmissionInformation::new(len as u64, size as u16, 1, 1, 1)
}

/// The repair symbols `repair` of the source symbols, which lie end to end.
pub(crate) fn encode(block: &Block, symbols: &[u8], repair: Range<u32>) -> Vec<u8> {
    let (k, size) = (block.symbols(), usize::from(block.symbol_size()));
    if block.code() == Code::Raptor {
        let mut encoder = raptor_code::SourceBlockEncoder::new(symbols, k as usize)
            .expect("the systematic index makes every K from 4 solvable");
        return repair.flat_map(|esi| encoder.fountain(esi)).collect();
    }
    raptorq::SourceBlockEncoder::new(0, &config(symbols.len(), size), symbols)
        .repair_packets(repair.start - k, repair.len() as u32)
        .into_iter()
        .flat_map(|packet| packet.split().1)
        .collect()
}

/// The source symbols end to end, if `held` determines them.
pub(crate) fn decode(
    block: &Block,
    size: usize,
    held: impl Iterator<Item = (u32, Vec<u8>)>,
) -> Option<Vec<u8>> {
    let len = block.symbols() as usize * size;
    if block.code() == Code::Raptor {
        let mut decoder = raptor_code::SourceBlockDecoder::new(block.symbols() as usize);
        held.for_each(|(esi, symbol)| decoder.push_encoding_symbol(&symbol, esi));
        return decoder.decode(len);
    }
    raptorq::SourceBlockDecoder::new(0, &config(len, size), len as u64)
        .decode(held.map(|(esi, symbol)| EncodingPacket::new(PayloadId::new(0, esi), symbol)))
}

/// The shortest prefix of the missing source symbols that lets the block decode.
pub(crate) fn needed(block: &Block, received: impl IntoIterator<Item = u32>) -> Vec<u32> {
    let held: BTreeSet<u32> = received
        .into_iter()
        .filter(|&esi| esi < block.esi_limit())
        .collect();
    let mut missing: Vec<u32> = (0..block.symbols())
        .filter(|esi| !held.contains(esi))
        .collect();
    let least = (block.symbols() as usize).saturating_sub(held.len());
    let enough = (least..missing.len()).find(|&count| {
        let esis = held.iter().chain(&missing[..count]);
        decode(block, 1, esis.map(|&esi| (esi, vec![0]))).is_some()
    });
    missing.truncate(enough.unwrap_or(missing.len()));
    missing
}
