//! Bad parameters, bad symbols and misuse get an error and harm nothing.

use mbcast_fec::{
    BlockDecoder, BlockEncoder, Code, EncodeError, Oti, Params, Schedules, SymbolError,
};

use crate::support::{REPAIRING, bytes, encode, one_block};

#[test]
fn an_impossible_oti_names_its_fault() {
    let raptor = |len, size, info: &[u8]| Oti::from_fdt(Code::Raptor, len, size, None, Some(info));
    let no_code = |len, size, max| Oti::from_fdt(Code::NoCode, len, size, max, None);
    for (result, message) in [
        (raptor(100, 0, &[0, 1, 1, 4]), "symbol size is 0"),
        (raptor(100, 65536, &[0, 1, 1, 4]), "symbol size is 65536"),
        (raptor(100, 10, &[0, 1, 1, 4]), "not a multiple"),
        (raptor(100, 8, &[0, 1, 1, 0]), "alignment is 0"),
        (raptor(100, 8, &[0, 0, 1, 4]), "number of blocks is 0"),
        (raptor(100, 8, &[0, 1, 0, 4]), "sub-blocks is 0"),
        (raptor(100, 8, &[0, 1, 3, 4]), "sub-blocks is 3"),
        (
            raptor(8193 * 8, 8, &[0, 1, 1, 4]),
            "symbols in a block is 8193",
        ),
        (raptor(u64::MAX, 8, &[0, 1, 1, 4]), "carries at most"),
        (raptor(100, 8, &[0, 1, 1]), "has 3 bytes"),
        (
            Oti::from_fdt(Code::RaptorQ, 100, 8, Some(10), None),
            "is missing",
        ),
        (no_code(100, 8, None), "is missing"),
        (no_code(100, 8, Some(0)), "block length is 0"),
        (no_code(65537, 1, Some(1)), "number of blocks is 65537"),
        (
            no_code(65537, 1, Some(70000)),
            "symbols in a block is 65537",
        ),
        (Oti::from_fti(Code::NoCode, &[0; 13]), "has 13 bytes"),
        (Params::new(Code::Raptor, 3).choose(100), "symbol size is 3"),
        (
            Params::new(Code::Raptor, 8).block_symbols(3).choose(100),
            "block is 3",
        ),
        (
            Params::new(Code::NoCode, 8)
                .block_symbols(65536)
                .choose(100),
            "block is 65536",
        ),
        (
            Params::new(Code::Raptor, 9000)
                .block_symbols(8192)
                .choose(100),
            "sub-blocks is",
        ),
    ] {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(message), "{error:?} lacks {message:?}");
    }
}

#[test]
fn a_bad_symbol_leaves_the_block_as_it_was() {
    for (code, limit) in REPAIRING.into_iter().zip([1 << 16, 1 << 24]) {
        let object = bytes(1, 195);
        let (oti, block) = one_block(code, object.len(), 10, 1);
        let symbols = encode(
            &mut BlockEncoder::new(),
            &Schedules::default().plan(&oti),
            0,
            &object,
            20..40,
        );
        let mut decoder = BlockDecoder::new();
        assert_eq!(decoder.push(0, &[0; 10]), Err(SymbolError::NoBlock));
        assert!(!decoder.decode());
        decoder.start(block);
        assert_eq!(
            decoder.push(limit, &[0; 10]),
            Err(SymbolError::Esi { esi: limit, limit })
        );
        for (esi, len) in [(0, 0), (0, 9), (0, 11), (19, 4), (19, 11), (20, 5)] {
            assert_eq!(
                decoder.push(esi, &vec![1; len]),
                Err(SymbolError::Length {
                    esi,
                    len,
                    expected: 10
                })
            );
        }
        // Whatever a sender puts in the padding, it counts as zeros.
        assert_eq!(
            decoder.push(19, &[&object[190..], &[9, 9][..]].concat()),
            Ok(true)
        );
        for (esi, symbol) in &symbols[5..] {
            assert_eq!(decoder.push(*esi, symbol), Ok(*esi != 19));
            assert_eq!(decoder.push(*esi, &[0xff; 10]), Ok(false));
        }
        assert!(decoder.decode());
        assert_eq!(decoder.data(), object);
    }
}

#[test]
fn blocks_without_repair_symbols_refuse_them() {
    for code in [Code::NoCode, Code::Raptor] {
        let mut decoder = BlockDecoder::new();
        decoder.start(one_block(code, 3, 1, 1).1);
        assert_eq!(
            decoder.push(3, &[0]),
            Err(SymbolError::Esi { esi: 3, limit: 3 })
        );
        assert_eq!(decoder.needed(), [0, 1, 2]);
        (0..3).for_each(|esi| assert_eq!(decoder.push(esi, &[7]), Ok(true)));
        assert!(decoder.decode());
    }
}

#[test]
fn a_flood_of_repair_symbols_is_not_all_held() {
    let mut decoder = BlockDecoder::new();
    decoder.start(one_block(Code::RaptorQ, 10, 1, 1).1);
    let taken = (10..10_000)
        .filter(|&esi| decoder.push(esi, &[0]).unwrap())
        .count();
    assert_eq!(taken, 74);
    assert_eq!(decoder.push(0, &[0]), Ok(true));
}

#[test]
fn an_encoder_refuses_what_it_does_not_have() {
    let plan = Schedules::default().plan(&one_block(Code::Raptor, 100, 10, 1).0);
    let (mut encoder, mut out) = (BlockEncoder::new(), [0; 10]);
    assert_eq!(
        encoder.write_symbol(0, &mut out),
        Err(EncodeError::NoSuchSymbol(0))
    );
    assert_eq!(
        encoder.start(&plan, 1, 0..0),
        Err(EncodeError::NoSuchBlock(1))
    );
    for (start, end) in [(9, 12), (10, 65537)] {
        assert_eq!(
            encoder.start(&plan, 0, start..end),
            Err(EncodeError::RepairRange { start, end })
        );
    }
    encoder.start(&plan, 0, 12..14).unwrap();
    assert_eq!(encoder.write_symbol(9, &mut out), Ok(10));
    assert_eq!(
        encoder.write_symbol(12, &mut out),
        Err(EncodeError::NotReady)
    );
    encoder.finish();
    assert_eq!(
        encoder.write_symbol(11, &mut out),
        Err(EncodeError::NoSuchSymbol(11))
    );
    assert_eq!(
        encoder.write_symbol(12, &mut out[1..]),
        Err(EncodeError::NoRoom {
            symbol: 10,
            room: 9
        })
    );
}
