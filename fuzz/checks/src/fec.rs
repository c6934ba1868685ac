//! FEC parameters, and the decoders under any choice of symbols.

use mbcast_fec::*;

use crate::{choice, choosing};

const CODES: [Code; 3] = [Code::NoCode, Code::Raptor, Code::RaptorQ];
/// Larger blocks only make each run slower.
const MAX_SYMBOLS: u32 = 120;
const MAX_BYTES: usize = 8192;
const REPAIR_SYMBOLS: u32 = 130;

/// Parameters come back as they were read and their blocks tile the object. A block is decoded to
/// the bytes that were encoded or not at all, and the symbols that it asks for complete it.
///
/// An input is the code, an EXT_FTI, a round of repair symbols, and a byte for each symbol heard.
pub(crate) fn check(data: &[u8]) {
    let (code, rest) = choice(data);
    let code = CODES[code % CODES.len()];
    let Some((fti, rest)) = rest.split_at_checked(Oti::FTI_LEN) else {
        return;
    };
    let Ok(oti) = Oti::from_fti(code, fti) else {
        return;
    };
    assert_eq!(Oti::from_fti(code, &oti.to_fti()), Ok(oti));
    let Some(last) = oti
        .block_count()
        .checked_sub(1)
        .and_then(|sbn| oti.block(sbn))
    else {
        return assert_eq!(oti.transfer_length(), 0);
    };
    assert_eq!(last.range().end, oti.transfer_length());
    assert_eq!(oti.block_at(last.range().start), Some(last));
    let before = last
        .range()
        .start
        .checked_sub(1)
        .and_then(|at| oti.block_at(at));
    assert_eq!(
        before.map_or(0, |block| block.range().end),
        last.range().start
    );

    if last.symbols() <= MAX_SYMBOLS && last.padded_size() <= MAX_BYTES {
        assert_eq!(last.byte_ranges(0..last.symbols()), [last.range()]);
        let (round, heard) = choice(rest);
        transfer(&oti, last, (round * round) as u32, heard);
    }
}

fn transfer(oti: &Oti, block: Block, round: u32, heard: &[u8]) {
    let repair = block.repair_range(round, REPAIR_SYMBOLS);
    let mut encoder = BlockEncoder::new();
    let plan = Schedules::default().plan(oti);
    encoder
        .start(&plan, block.sbn(), repair.clone())
        .expect("the block has these symbols");
    for (at, byte) in encoder.source_mut().iter_mut().enumerate() {
        *byte = ((at * at + 1) % 251) as u8;
    }
    encoder.finish();

    let (mut decoder, mut symbol) = (BlockDecoder::new(), vec![0; block.symbol_size().into()]);
    decoder.start(block);
    let mut push = |decoder: &mut BlockDecoder, esi| {
        let len = encoder
            .write_symbol(esi, &mut symbol)
            .expect("it was encoded");
        decoder
            .push(esi, &symbol[..len])
            .expect("the symbol is sound");
    };
    let esis = Vec::from_iter((0..block.symbols()).chain(repair));
    for &index in heard {
        push(&mut decoder, esis[usize::from(index) % esis.len()]);
        decoder.decode();
    }
    assert!(decoder.push(u32::MAX, heard).is_err());
    for esi in decoder.needed() {
        push(&mut decoder, esi);
    }
    assert!(decoder.decode());
    assert_eq!(decoder.data(), encoder.source());
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let seed = |(index, code)| {
        let oti = Oti::from_fdt(
            code,
            301,
            8,
            Some(20),
            Some(&[[0; 4], [0, 2, 2, 4], [2, 0, 2, 4]][usize::from(index)]),
        );
        let fti = oti.expect("the values are in range").to_fti();
        choosing(index, Vec::from_iter(fti.into_iter().chain(9..29)))
    };
    (0..).zip(CODES).map(seed).collect()
}
