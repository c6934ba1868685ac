//! The fewest source symbols that complete a block.
//!
//! A block needs K independent symbols. Topping up what was received to K usually gives them. If
//! it does not, more are added until the block solves, and then all that can go are taken out.

use std::cmp::Reverse;

use crate::{
    Block,
    buffer::Buffer,
    generator::Generator,
    gf256,
    kernel::LANE,
    replay::{Inputs, Replay},
    solver::{Schedule, Solver},
};

pub(crate) fn needed(block: &Block, received: impl IntoIterator<Item = u32>) -> Vec<u32> {
    let mut held: Vec<u32> = received
        .into_iter()
        .filter(|&esi| esi < block.esi_limit())
        .collect();
    held.sort_unstable();
    held.dedup();
    let (source, repair) = held.split_at(held.partition_point(|&esi| esi < block.symbols()));
    let missing: Vec<u32> = (0..block.symbols())
        .filter(|esi| source.binary_search(esi).is_err())
        .collect();
    if repair.is_empty() || missing.is_empty() {
        return missing;
    }
    let mut runs: Vec<&[u32]> = missing.chunk_by(|a, b| a + 1 == *b).collect();
    runs.sort_by_key(|run| Reverse(run.len()));
    let candidates = runs.concat();

    let generator = Generator::new(block);
    let least = missing.len().saturating_sub(repair.len());
    let mut count = least;
    let mut chosen = loop {
        let (chosen, absent) = candidates.split_at(count);
        let solver = Solver::new(&generator, &[source, chosen].concat(), repair);
        match solver.map_or(Err(1), |solver| solver.schedule()) {
            Ok(_) if count == least => break chosen.to_vec(),
            Ok(decoding) => {
                let surplus = held.len() + count - block.symbols() as usize;
                break without_redundant(block, &decoding, chosen, absent, repair, surplus);
            }
            Err(_) if absent.is_empty() => break chosen.to_vec(),
            Err(lacking) => count = candidates.len().min(2 * count - least + lacking),
        }
    };
    chosen.sort_unstable();
    chosen
}

/// Drops as many of `chosen` as can go, which is at most `surplus`, starting from the last.
///
/// Set one chosen symbol to one and every other symbol held to zero, decode, and encode the repair
/// symbols again. They come out as zero unless the other symbols contradict the one, and then they
/// determine it. A set of symbols can go together just when those residues are independent. Each
/// byte of a lane tries a different symbol.
fn without_redundant(
    block: &Block,
    decoding: &Schedule,
    chosen: &[u32],
    absent: &[u32],
    repair: &[u32],
    surplus: usize,
) -> Vec<u32> {
    let block = &block.with_symbol_size(LANE as u16);
    let encoding = Schedule::for_encoding(block);
    let zeros = vec![0; (repair.len() + 1) * LANE];
    let (mut source, mut replay) = (Buffer::default(), Replay::default());
    source.reserve(block.padded_size());
    let mut basis: Vec<(usize, Vec<u8>)> = Vec::new();
    let mut kept = Vec::with_capacity(chosen.len());
    for trials in chosen.rchunks(LANE) {
        if basis.len() == surplus {
            kept.extend(trials);
            continue;
        }
        source.fill(0);
        for (byte, &esi) in trials.iter().enumerate() {
            source[esi as usize * LANE + byte] = 1;
        }
        replay.run(
            decoding,
            block,
            Inputs {
                source: &source,
                repair: &zeros,
            },
            absent,
        );
        for (index, &esi) in (0..).zip(absent) {
            block.write_symbol(&mut source, esi, replay.symbol(block, index));
        }
        replay.run(
            &encoding,
            block,
            Inputs {
                source: &source,
                repair: &[],
            },
            repair,
        );

        for (byte, &esi) in trials.iter().enumerate().rev() {
            let rows = 0..repair.len() as u32;
            let mut residue: Vec<u8> = rows
                .map(|index| replay.symbol(block, index)[byte])
                .collect();
            basis
                .iter()
                .for_each(|(pivot, unit)| gf256::eliminate(&mut residue, unit, *pivot));
            match residue.iter().position(|&entry| entry != 0) {
                Some(pivot) => {
                    gf256::normalise(&mut residue, pivot);
                    basis.push((pivot, residue));
                }
                None => kept.push(esi),
            }
        }
    }
    kept
}
