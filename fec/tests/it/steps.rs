//! Encoding in short slices.

use mbcast_fec::{BlockEncoder, Code, Schedules};

use crate::support::{bytes, encode, library_encode, one_block};

/// Time is measured by `mbcast bench fec`. Here the slices are only counted.
#[test]
fn a_large_block_takes_many_steps_and_comes_out_the_same() {
    for (code, k, size, sub_blocks) in
        [(Code::Raptor, 2000, 700, 3), (Code::RaptorQ, 20_000, 64, 1)]
    {
        let object = bytes(2, k as usize * size);
        let plan = Schedules::default().plan(&one_block(code, object.len(), size, sub_blocks).0);
        let repair = k..k + k / 5;
        let mut encoder = BlockEncoder::new();
        encoder.start(&plan, 0, repair.clone()).unwrap();
        encoder.source_mut().copy_from_slice(&object);
        let mut steps = 1;
        while !encoder.step() {
            steps += 1;
        }
        // The RaptorQ block is a single strip, so its steps must end inside the program.
        assert!(
            steps >= object.len() / (200 << 10),
            "{code} took {steps} steps"
        );
        let mut symbol = vec![0; size];
        for (esi, expected) in library_encode(code, &object, size, sub_blocks, repair) {
            encoder.write_symbol(esi, &mut symbol).unwrap();
            assert_eq!(symbol, expected);
        }
    }
}

#[test]
fn a_block_can_be_abandoned_at_any_step() {
    let (k, size) = (3000, 130);
    let plan = Schedules::default().plan(&one_block(Code::RaptorQ, k * size, size, 1).0);
    let object = bytes(4, k * size);
    let expected = library_encode(Code::RaptorQ, &object, size, 1, 3000..3600);
    for abandoned in [3000..3600, 3600..4200] {
        for steps in 0.. {
            let mut encoder = BlockEncoder::new();
            encoder.start(&plan, 0, abandoned.clone()).unwrap();
            encoder.source_mut().fill(0xa5);
            let finished = (0..steps).any(|_| encoder.step());
            assert!(encode(&mut encoder, &plan, 0, &object, 3000..3600) == expected);
            if finished {
                break;
            }
        }
    }
}
