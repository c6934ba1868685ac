//! What the tests share.

use mbcast_fec::{Block, BlockEncoder, Code, Oti, Plan};
use rand::{RngExt, SeedableRng, rngs::StdRng};

pub(crate) const REPAIRING: [Code; 2] = [Code::Raptor, Code::RaptorQ];

pub(crate) fn rng(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

pub(crate) fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng(seed).fill(&mut bytes[..]);
    bytes
}

/// An object of one block, with an alignment of 1.
pub(crate) fn one_block(
    code: Code,
    len: usize,
    symbol_size: usize,
    sub_blocks: u8,
) -> (Oti, Block) {
    let info = if code == Code::Raptor {
        [0, 1, sub_blocks, 1]
    } else {
        [1, 0, sub_blocks, 1]
    };
    let oti = Oti::from_fdt(
        code,
        len as u64,
        symbol_size as u64,
        Some(65536),
        Some(&info),
    );
    let oti = oti.expect("the test's parameters are valid");
    (oti, oti.block(0).expect("the object is not empty"))
}

/// The source symbols of a block of `object`, then the repair symbols `repair`.
pub(crate) fn encode(
    encoder: &mut BlockEncoder,
    plan: &Plan,
    sbn: u32,
    object: &[u8],
    repair: std::ops::Range<u32>,
) -> Vec<(u32, Vec<u8>)> {
    let block = encoder
        .start(plan, sbn, repair.clone())
        .expect("the block exists");
    encoder
        .source_mut()
        .copy_from_slice(&object[block.range().start as usize..][..block.size()]);
    encoder.finish();
    let symbol = |esi| {
        let mut symbol = vec![0xee; block.symbol_size().into()];
        let len = encoder.write_symbol(esi, &mut symbol);
        symbol.truncate(len.expect("the symbol has been encoded"));
        (esi, symbol)
    };
    (0..block.symbols()).chain(repair).map(symbol).collect()
}

/// What [`encode`] gives for an object of one block, but made by the library for `code`.
pub(crate) fn library_encode(
    code: Code,
    object: &[u8],
    size: usize,
    sub_blocks: u8,
    repair: std::ops::Range<u32>,
) -> Vec<(u32, Vec<u8>)> {
    let k = object.len().div_ceil(size);
    let mut padded = object.to_vec();
    padded.resize(k * size, 0);
    if code == Code::RaptorQ {
        let config = raptorq_config(padded.len(), size, sub_blocks);
        let encoder = raptorq::SourceBlockEncoder::new(0, &config, &padded);
        let repair = encoder.repair_packets(repair.start - k as u32, repair.len() as u32);
        let packets = encoder
            .source_packets()
            .into_iter()
            .chain(repair)
            .map(|packet| packet.split());
        return packets
            .map(|(id, symbol)| (id.encoding_symbol_id(), symbol))
            .collect();
    }
    // `raptor-code` knows no sub-blocks, so each is encoded as a block of its own.
    let mut symbols: Vec<_> = (0..k as u32)
        .chain(repair)
        .map(|esi| (esi, Vec::new()))
        .collect();
    let (mut rest, parts) = (&padded[..], usize::from(sub_blocks));
    for part in 0..parts {
        let width = size / parts + usize::from(part < size % parts);
        let sub_block = rest
            .split_off(..k * width)
            .expect("the widths add up to the symbol size");
        let mut encoder =
            raptor_code::SourceBlockEncoder::new(sub_block, k).expect("K is at least 4");
        symbols
            .iter_mut()
            .for_each(|(esi, symbol)| symbol.extend(encoder.fountain(*esi)));
    }
    symbols
}

/// Whether the library for `code` can decode a block of `k` symbols from these.
pub(crate) fn library_decodes(code: Code, k: u32, esis: &[u32]) -> bool {
    if code == Code::RaptorQ {
        let packet = |&esi| raptorq::EncodingPacket::new(raptorq::PayloadId::new(0, esi), vec![0]);
        let mut decoder =
            raptorq::SourceBlockDecoder::new(0, &raptorq_config(k as usize, 1, 1), k.into());
        return decoder.decode(esis.iter().map(packet)).is_some();
    }
    let mut decoder = raptor_code::SourceBlockDecoder::new(k as usize);
    esis.iter()
        .for_each(|&esi| decoder.push_encoding_symbol(&[0], esi));
    decoder.fully_specified()
}

fn raptorq_config(
    len: usize,
    size: usize,
    sub_blocks: u8,
) -> raptorq::ObjectTransmissionInformation {
    raptorq::ObjectTransmissionInformation::new(len as u64, size as u16, 1, sub_blocks.into(), 1)
}
