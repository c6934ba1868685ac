//! Blocks, sub-blocks and the bytes that symbols cover.

use mbcast_fec::{Code, OtiError, Params};
use proptest::prelude::*;

use crate::support::{REPAIRING, one_block};

#[test]
fn larger_blocks_come_first() {
    let oti = Params::new(Code::NoCode, 10)
        .block_symbols(4)
        .choose(95)
        .unwrap();
    let blocks: Vec<_> = oti
        .blocks()
        .map(|block| (block.symbols(), block.range()))
        .collect();
    assert_eq!(blocks, [(4, 0..40), (3, 40..70), (3, 70..95)]);
}

/// TS 26.346 §7.2.3.
#[test]
fn a_raptor_block_is_split_once_it_reaches_256_kib() {
    let sub_blocks = |size: u16, k: u32| {
        let params = Params::new(Code::Raptor, size).block_symbols(k);
        params
            .choose(u64::from(k) * u64::from(size))
            .unwrap()
            .sub_blocks()
    };
    assert_eq!((sub_blocks(1400, 187), sub_blocks(1400, 188)), (1, 2));
    assert_eq!((sub_blocks(1024, 255), sub_blocks(1024, 256)), (1, 2));
}

#[test]
fn a_symbol_joins_a_piece_of_each_sub_block() {
    // Four symbols of 10 bytes in sub-blocks 4, 3 and 3 wide; the last 5 bytes are padding.
    let (_, block) = one_block(Code::Raptor, 35, 10, 3);
    assert_eq!(block.pieces(1).collect::<Vec<_>>(), [4..8, 19..22, 31..34]);
    assert_eq!(block.pieces(3).collect::<Vec<_>>(), [12..16, 25..28]);
    assert_eq!(block.pieces(4).count(), 0);
    assert_eq!(block.byte_ranges([3, 0, 0, 9]), [0..4, 12..19, 25..31]);
}

#[test]
fn objects_too_small_for_a_code_get_no_code() {
    let code = |code, len| Params::new(code, 1400).choose(len).unwrap().code();
    assert_eq!(code(Code::Raptor, 4200), Code::NoCode);
    assert_eq!(code(Code::Raptor, 4201), Code::Raptor);
    assert_eq!(code(Code::RaptorQ, 0), Code::NoCode);
    assert_eq!(code(Code::RaptorQ, 1), Code::RaptorQ);
}

#[test]
fn blocks_grow_until_the_code_runs_out() {
    let params = Params::new(Code::RaptorQ, 1400);
    let oti = params.choose(2 << 30).unwrap();
    assert_eq!((oti.block_count(), oti.max_block_symbols()), (255, 6016));
    let max = 255 * 56403 * 1400;
    assert!(params.choose(max).is_ok());
    assert_eq!(
        params.choose(max + 1),
        Err(OtiError::TooLarge {
            code: Code::RaptorQ,
            len: max + 1,
            max
        })
    );
}

#[test]
fn each_round_has_fresh_repair_symbols_until_they_run_out() {
    let (_, block) = one_block(Code::Raptor, 1001, 1, 1);
    assert_eq!(block.repair_count(20), 201);
    assert_eq!(
        [0, 1].map(|round| block.repair_range(round, 201)),
        [1001..1202, 1202..1403]
    );
    assert_eq!(
        [319, 320].map(|round| block.repair_range(round, 201)),
        [65120..65321, 1001..1202]
    );
    assert_eq!(
        block.repair_range(7, block.repair_count(u32::MAX)),
        1001..65521
    );

    let (_, block) = one_block(Code::NoCode, 1001, 1, 1);
    assert_eq!(block.repair_count(20), 0);
    assert!(block.repair_range(3, 10).is_empty());
}

proptest! {
    #[test]
    fn blocks_and_symbols_cover_the_object_once(
        code in prop::sample::select(vec![Code::NoCode, REPAIRING[0], REPAIRING[1]]),
        size in 4..1500u16,
        k in prop_oneof![4..10u32, 4..8192u32],
        symbols in 0..9000u64,
        short in 0..4u64,
    ) {
        let len = (symbols * u64::from(size)).saturating_sub(short);
        let oti = Params::new(code, size).block_symbols(k).choose(len).unwrap();
        let mut end = 0;
        for block in oti.blocks() {
            prop_assert_eq!(block.range().start, end);
            end = block.range().end;
            prop_assert_eq!(oti.block_at(block.range().start), Some(block));
            prop_assert_eq!(oti.block_at(end - 1), Some(block));
            prop_assert_eq!(block.byte_ranges(0..block.symbols()), vec![block.range()]);
            if oti.code() == Code::Raptor {
                let widest = block.pieces(0).map(|piece| piece.end - piece.start).max().unwrap();
                prop_assert!(block.symbols() >= 4 && widest * u64::from(block.symbols()) < 256 << 10);
            }
        }
        prop_assert_eq!((end, oti.block_at(len)), (len, None));
    }
}
