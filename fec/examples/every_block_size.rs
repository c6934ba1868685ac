//! Solves every block size of both codes, for `tests/interop/fec-vectors`. It takes too long for
//! a unit test. Each RaptorQ size is also compared with the `raptorq` crate, if `--compare` is given.

use std::error::Error;

use mbcast_fec::{BlockEncoder, Code, Params, Schedules};

fn main() -> Result<(), Box<dyn Error>> {
    let compare = std::env::args().any(|argument| argument == "--compare");
    let raptor = (4..=Code::Raptor.max_block_symbols()).map(|k| (Code::Raptor, k));
    // RaptorQ pads every other size to one of these.
    let raptorq = (1..=Code::RaptorQ.max_block_symbols())
        .filter(|&k| raptorq::extended_source_block_symbols(k) == k)
        .map(|k| (Code::RaptorQ, k));
    let (schedules, mut encoder, mut solved) = (Schedules::default(), BlockEncoder::new(), 0);
    for (code, k) in raptor.chain(raptorq) {
        let oti = Params::new(code, 4)
            .block_symbols(k)
            .choose(4 * u64::from(k))?;
        // Raptor's ids wrap at 65521, so that id must give the first source symbol again.
        let esi = if code == Code::Raptor { 65521 } else { k };
        encoder.start(&schedules.plan(&oti), 0, esi..esi + 1)?;
        rand::fill(encoder.source_mut());
        encoder.finish();
        let mut symbol = [0; 4];
        encoder.write_symbol(esi, &mut symbol)?;
        let right = if code == Code::Raptor {
            symbol == encoder.source()[..4]
        } else {
            !compare || symbol == first_repair_symbol(encoder.source())[..]
        };
        if !right {
            return Err(format!("{code} is wrong for K = {k}").into());
        }
        solved += 1;
    }
    println!("{solved} block sizes solve");
    Ok(())
}

fn first_repair_symbol(source: &[u8]) -> Vec<u8> {
    let config = raptorq::ObjectTransmissionInformation::new(source.len() as u64, 4, 1, 1, 4);
    let packets = raptorq::SourceBlockEncoder::new(0, &config, source).repair_packets(0, 1);
    packets
        .into_iter()
        .flat_map(|packet| packet.split().1)
        .collect()
}
