//! The planner against modelled receivers: each loses packets by its own chance, and fetches what
//! its blocks lack.

use std::collections::HashMap;
use std::time::SystemTime;

use mbcast_control::{Demand, FilesConfig, Planner};
use mbcast_signalling::Reception;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Args, Cost};

// As the FLUTE sender lays a file out by default.
const SYMBOL_BYTES: u64 = 1400;
const BLOCK_SYMBOLS: u64 = 1024;
const INTERLEAVED: u64 = 4;
/// IPv4, UDP, LCT and the FEC payload ID.
const HEADER_BYTES: u64 = 44;
/// Raptor needs a few symbols more than a block has.
const DECODING_SURPLUS: u64 = 4;
const AREA: u16 = 1;

/// One packet on air.
struct Packet {
    block: usize,
    is_source: bool,
}

/// The order of transmission: a few blocks take turns, with their source symbols and then their repair symbols.
fn schedule(blocks: u64, source: u64, repair: u64) -> Vec<Packet> {
    let turn = |first: u64| {
        (0..source + repair).flat_map(move |symbol| {
            (first..blocks.min(first + INTERLEAVED)).map(move |block| Packet {
                block: block as usize,
                is_source: symbol < source,
            })
        })
    };
    (0..blocks)
        .step_by(INTERLEAVED as usize)
        .flat_map(turn)
        .collect()
}

/// The length of a run that ends after each packet with this chance.
fn run_length(random: &mut SmallRng, chance: f64) -> usize {
    (((1.0 - random.random::<f64>()).ln() / (-chance).ln_1p()) as usize).saturating_add(1)
}

/// For each block, the source symbols and all the symbols that one receiver loses (the Gilbert model).
fn lose(
    random: &mut SmallRng,
    packets: &[Packet],
    blocks: usize,
    loss: f64,
    burst: u32,
) -> Vec<(u64, u64)> {
    let mut lost = vec![(0, 0); blocks];
    let recovers = if burst == 1 {
        1.0 - loss
    } else {
        1.0 / f64::from(burst)
    };
    let fails = (recovers * loss / (1.0 - loss)).min(1.0);
    let mut at = if loss == 0.0 {
        usize::MAX
    } else {
        run_length(random, fails) - 1
    };
    while at < packets.len() {
        let run = run_length(random, recovers);
        for packet in packets[at..].iter().take(run) {
            lost[packet.block].0 += u64::from(packet.is_source);
            lost[packet.block].1 += 1;
        }
        at = at
            .saturating_add(run)
            .saturating_add(run_length(random, fails));
    }
    lost
}

pub(super) fn run(args: &Args, burst: u32) -> Vec<Cost> {
    let (config, now) = (FilesConfig::default(), SystemTime::now());
    let (mut planner, mut random) = (
        Planner::new(config.min_listeners),
        SmallRng::seed_from_u64(burst.into()),
    );
    let symbols = args.size.div_ceil(SYMBOL_BYTES);
    let blocks = symbols.div_ceil(BLOCK_SYMBOLS);
    let source = symbols.div_ceil(blocks);
    let spread_seconds = f64::from(args.clients) / f64::from(config.repairs_per_second);
    let one_file = |_| {
        let repair_percent = planner
            .plan(now, &[Demand::new(AREA, args.clients as usize)])
            .repair_percent;
        let percent = repair_percent.unwrap_or(mbcast_bmsc::Config::default().xmb.repair_percent);
        let repair = (source * u64::from(percent)).div_ceil(100);
        let packets = schedule(blocks, source, repair);
        let mut seconds: HashMap<u64, (u64, u64)> = HashMap::new();
        for _ in 0..args.clients {
            let mut reception = Reception::default();
            for (of_source, in_all) in lose(
                &mut random,
                &packets,
                blocks as usize,
                args.loss / 100.0,
                burst,
            ) {
                let fetched = (in_all + DECODING_SURPLUS)
                    .saturating_sub(repair)
                    .min(of_source);
                reception.broadcast_bytes += (source - of_source) * SYMBOL_BYTES;
                reception.recovered_bytes += (of_source - fetched) * SYMBOL_BYTES;
                reception.repaired_bytes += fetched * SYMBOL_BYTES;
            }
            reception.success = true;
            planner.observe(now, AREA, &reception, percent);
            if reception.repaired_bytes > 0 {
                let second = seconds
                    .entry((random.random::<f64>() * spread_seconds) as u64)
                    .or_default();
                *second = (second.0 + 1, second.1 + reception.repaired_bytes);
            }
        }
        Cost {
            repair_percent,
            broadcast_bytes: packets.len() as u64 * (SYMBOL_BYTES + HEADER_BYTES),
            repair_bytes: seconds.values().map(|second| second.1).sum(),
            repairs: seconds.values().map(|second| second.0).sum(),
            peak: Some(seconds.values().fold((0, 0), |peak, second| {
                (peak.0.max(second.0), peak.1.max(second.1))
            })),
        }
    };
    (0..args.files).map(one_file).collect()
}
