//! The source symbols that a receiver asks for.

use mbcast_fec::Code;
use rand::RngExt;

use crate::support::{REPAIRING, library_decodes, one_block, rng};

/// Independent sets of symbols form a matroid, so a sufficient set from which no symbol can be
/// taken is as small as any.
#[test]
fn they_suffice_and_none_can_go() {
    for code in REPAIRING {
        let (mut rng, mut beyond_k) = (rng(11), 0);
        // RaptorQ fails with K symbols only once in some hundred blocks.
        for _ in 0..if code == Code::Raptor { 150 } else { 1500 } {
            let k = if code == Code::Raptor {
                rng.random_range(4..200)
            } else {
                rng.random_range(1..20)
            };
            let loss = rng.random_range(0.2..0.9);
            let received: Vec<u32> = (0..k * 3 / 2).filter(|_| !rng.random_bool(loss)).collect();
            let needed = one_block(code, k as usize, 1, 1)
                .1
                .needed(received.iter().copied());
            assert!(
                needed.is_sorted() && needed.iter().all(|esi| *esi < k && !received.contains(esi))
            );
            let all = [&needed[..], &received].concat();
            assert!(library_decodes(code, k, &all));
            if all.len() > k as usize && !needed.is_empty() {
                beyond_k += 1;
                for index in 0..needed.len() {
                    assert!(!library_decodes(
                        code,
                        k,
                        &[&all[..index], &all[index + 1..]].concat()
                    ));
                }
            }
        }
        assert!(
            code == Code::RaptorQ || beyond_k > 0,
            "no case had dependent symbols"
        );
    }
}

#[test]
fn a_repair_symbol_that_repeats_a_source_symbol_counts_once() {
    let (_, block) = one_block(Code::Raptor, 300, 1, 1);
    // Raptor's ids wrap at 65521, so these are source symbols 0 to 14 again.
    let received = (0..10).chain(65521..65536);
    assert_eq!(block.needed(received), Vec::from_iter(15..300));
}

#[test]
fn a_long_run_is_fetched_before_scattered_symbols() {
    let (_, block) = one_block(Code::RaptorQ, 100, 1, 1);
    let lost = |esi: &u32| [3, 9, 90].contains(esi) || (40..50).contains(esi);
    assert_eq!(
        block.needed((0..103).filter(|esi| !lost(esi))),
        Vec::from_iter(40..50)
    );
}
