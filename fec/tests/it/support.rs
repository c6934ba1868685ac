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
        let mut symbol = vec![0xee; encoder.symbol_len(esi)];
        assert_eq!(encoder.write_symbol(esi, &mut symbol), Ok(symbol.len()));
        (esi, symbol)
    };
    (0..block.symbols()).chain(repair).map(symbol).collect()
}
