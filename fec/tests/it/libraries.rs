//! Every kernel of this processor, byte for byte against the `raptor-code` and `raptorq` crates.

use std::{io::Write, ops::Range};

use mbcast_fec::{BlockDecoder, BlockEncoder, Code, Kernel, Schedules};
use proptest::prelude::*;
use rand::seq::SliceRandom;

use crate::support::{REPAIRING, bytes, encode, library_decodes, library_encode, one_block, rng};

/// Checks our symbols against the library's, and returns them.
fn same_symbols(
    code: Code,
    object: &[u8],
    size: usize,
    sub_blocks: u8,
    repair: Range<u32>,
) -> Vec<(u32, Vec<u8>)> {
    let (oti, block) = one_block(code, object.len(), size, sub_blocks);
    let plan = Schedules::default().plan(&oti);
    let theirs = library_encode(code, object, size, sub_blocks, repair.clone());
    for kernel in Kernel::available() {
        let ours = encode(
            &mut BlockEncoder::with_kernel(kernel),
            &plan,
            0,
            object,
            repair.clone(),
        );
        assert!(
            ours == theirs,
            "{kernel} differs for {block:?}, repair {repair:?}"
        );
    }
    theirs
}

#[test]
fn the_kernels_not_run_are_named() {
    const NAMES: [&str; 4] = ["avx512-gfni", "avx2", "neon", "portable"];
    let run: Vec<_> = Kernel::available().map(Kernel::name).collect();
    let not_run: Vec<_> = NAMES.iter().filter(|name| !run.contains(name)).collect();
    // Written directly, because the test harness hides what a passing test prints.
    writeln!(
        std::io::stderr(),
        "FEC kernels run: {run:?}; not run on this processor: {not_run:?}"
    )
    .unwrap();
    assert_eq!(run.len() + not_run.len(), NAMES.len());
    assert_eq!(
        (run[0], run[run.len() - 1]),
        (Kernel::default().name(), "portable")
    );
}

#[test]
fn every_small_block_size_matches() {
    for k in 1..=300 {
        let object = bytes(k.into(), 4 * k as usize);
        same_symbols(Code::RaptorQ, &object, 4, 1, k..k + 8);
        if k >= 4 {
            same_symbols(Code::Raptor, &object, 4, 1, k..k + 8);
        }
    }
}

#[test]
fn every_strip_width_matches() {
    for code in REPAIRING {
        for size in (1..=24)
            .flat_map(|lanes| [lanes * 64 - 1, lanes * 64])
            .chain([65535])
        {
            same_symbols(code, &bytes(5, 13 * size), size, 1, 13..20);
        }
    }
}

#[test]
fn the_largest_blocks_match_and_decode() {
    for (code, k, last) in [
        (Code::Raptor, 8192, 1 << 16),
        (Code::RaptorQ, 56403, 1 << 24),
    ] {
        let object = bytes(6, 2 * k as usize);
        let symbols = same_symbols(code, &object, 2, 1, last - k / 5..last);
        let mut decoder = BlockDecoder::new();
        decoder.start(one_block(code, object.len(), 2, 1).1);
        for (esi, symbol) in symbols.iter().filter(|(esi, _)| esi % 7 != 0) {
            decoder.push(*esi, symbol).unwrap();
        }
        assert!(decoder.decode() && decoder.data() == object);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(200))]

    /// Both decoders are exact, so they must succeed at the same symbol.
    #[test]
    fn symbols_match_and_decode_as_soon_as_the_library_does(
        code in prop::sample::select(REPAIRING.to_vec()),
        k in prop_oneof![4 => 4..60u32, 3 => 4..300u32, 1 => 300..1200u32],
        size in prop_oneof![8..200usize, 8..1500usize],
        sub_blocks in prop_oneof![Just(1u8), 1..=8u8],
        padding in 0..8usize,
        skipped in prop_oneof![Just(0), 0..60_000u32],
        percent in 1..200u32,
        seed: u64,
    ) {
        let object = bytes(seed, k as usize * size - padding);
        let repair = k + skipped..k + skipped + (k * percent).div_ceil(100);
        let mut symbols = same_symbols(code, &object, size, sub_blocks, repair);
        symbols.shuffle(&mut rng(seed));
        let esis: Vec<u32> = symbols.iter().map(|(esi, _)| *esi).collect();
        let enough = (k as usize..).find(|&count| library_decodes(code, k, &esis[..count]));

        for kernel in Kernel::available() {
            let mut decoder = BlockDecoder::with_kernel(kernel);
            decoder.start(one_block(code, object.len(), size, sub_blocks).1);
            let last = symbols.iter().position(|(esi, symbol)| decoder.push(*esi, symbol).unwrap() && decoder.decode());
            prop_assert_eq!(last.map(|index| index + 1), enough);
            prop_assert!(decoder.data() == object, "{} decodes wrongly", kernel);
        }
    }
}
