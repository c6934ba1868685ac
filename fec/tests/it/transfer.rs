//! Whole objects from an encoder to a decoder.

use mbcast_fec::{BlockDecoder, BlockEncoder, Code, Params, Schedules};
use rand::RngExt;

use crate::support::{REPAIRING, bytes, encode, one_block, rng};

#[test]
fn objects_of_every_size_arrive_through_loss_and_range_repair() {
    let (mut encoder, mut decoder) = (BlockEncoder::new(), BlockDecoder::new());
    let schedules = Schedules::default();
    for code in [Code::NoCode, Code::Raptor, Code::RaptorQ] {
        for len in [1_000_003, 0, 1, 1399, 1400, 1401, 4200, 4201, 30_000] {
            for loss in [0.0, 0.1, 0.45, 1.0] {
                let (object, mut rng) = (bytes(len as u64, len), rng(7));
                let oti = Params::new(code, 1400)
                    .block_symbols(300)
                    .choose(len as u64)
                    .unwrap();
                let plan = schedules.plan(&oti);
                let mut copy = Vec::new();
                for block in oti.blocks() {
                    let repair = block.repair_range(0, block.repair_count(20));
                    decoder.start(block);
                    for (esi, symbol) in encode(&mut encoder, &plan, block.sbn(), &object, repair) {
                        if !rng.random_bool(loss) {
                            decoder.push(esi, &symbol).unwrap();
                        }
                    }
                    let needed = decoder.needed();
                    assert_eq!(decoder.decode(), needed.is_empty());
                    for esi in needed {
                        let pieces = block
                            .pieces(esi)
                            .map(|piece| &object[piece.start as usize..piece.end as usize]);
                        let fetched = Vec::from_iter(pieces).concat();
                        assert_eq!(decoder.push(esi, &fetched), Ok(true));
                    }
                    assert!(decoder.decode());
                    copy.extend_from_slice(decoder.data());
                }
                assert!(copy == object, "{code}, {len} bytes, loss {loss}");
            }
        }
    }
}

#[test]
fn repair_symbols_of_two_rounds_add_up() {
    for code in REPAIRING {
        let object = bytes(3, 100 * 50);
        let (oti, block) = one_block(code, object.len(), 50, 3);
        let plan = Schedules::default().plan(&oti);
        let (mut encoder, mut decoder) = (BlockEncoder::new(), BlockDecoder::new());
        decoder.start(block);
        for round in 0..2 {
            assert!(!decoder.decode());
            let symbols = encode(
                &mut encoder,
                &plan,
                0,
                &object,
                block.repair_range(round, 60),
            );
            for (esi, symbol) in &symbols[100..] {
                assert_eq!(decoder.push(*esi, symbol), Ok(true));
            }
        }
        assert!(decoder.decode());
        assert_eq!(decoder.data(), object);
    }
}

#[test]
fn only_no_code_sends_a_short_last_symbol() {
    for (code, len) in [(Code::NoCode, 5), (Code::Raptor, 10), (Code::RaptorQ, 10)] {
        let plan = Schedules::default().plan(&one_block(code, 45, 10, 1).0);
        let symbols = encode(&mut BlockEncoder::new(), &plan, 0, &[1; 45], 0..0);
        assert_eq!(symbols[4].1, [1, 1, 1, 1, 1, 0, 0, 0, 0, 0][..len]);
    }
}
