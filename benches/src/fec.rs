//! Raptor and RaptorQ beside the `raptor-code` and `raptorq` crates, on one block in memory.
//!
//! Where the two sides work differently, the peer has the advantage. Our encoder is charged for
//! copying the block in, which a sender saves by reading the file straight into it. Our decoder
//! starts at the K-th symbol, while `raptorq` gets every symbol at once, which lets it skip work.

use std::hint::black_box;

use anyhow::{Context, ensure};
use mbcast_fec::{Code, Kernel, Params};
use mbcast_measure::{FecWorkload, allowed_cpus, megabytes_per_second, pin_thread};
use raptorq::{EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockEncodingPlan};

use crate::turns::alternate;
use crate::{Ratios, Settings, Target};

const SYMBOL_SIZE: u16 = 1400;
const REPAIR_PERCENT: u32 = 20;
const LOSS_PERCENT: f64 = 10.0;
/// Each round is cut into short turns, since a shared machine changes speed within a second.
const TURNS: u32 = 10;

/// The code, K, and the targets for encoding and decoding.
const CASES: [(Code, u32, Target, Target); 5] = [
    (Code::RaptorQ, 100, Target::AtLeast(4.0), Target::None),
    (
        Code::RaptorQ,
        1000,
        Target::AtLeast(4.0),
        Target::AtLeast(2.5),
    ),
    (Code::RaptorQ, 10_000, Target::AtLeast(3.0), Target::None),
    (
        Code::Raptor,
        187,
        Target::AtLeast(5.0),
        Target::AtLeast(2.5),
    ),
    (
        Code::Raptor,
        1024,
        Target::AtLeast(5.0),
        Target::AtLeast(2.5),
    ),
];

pub(crate) fn run(settings: &Settings, ratios: &mut Ratios) -> anyhow::Result<()> {
    pin_thread(*allowed_cpus().last().context("no CPU to run on")?)?;
    for (code, k, encode_target, decode_target) in CASES {
        let params = Params::new(code, SYMBOL_SIZE).block_symbols(k);
        let workload = || FecWorkload::new(params, Kernel::default(), REPAIR_PERCENT, LOSS_PERCENT);
        let (mut ours, theirs) = (workload()?, workload()?);
        let mut peer = Peer::new(code, &theirs);
        peer.check()?;
        ensure!(ours.decode() == theirs.source(), "we decode wrongly");

        let name = peer.name();
        let mut compare = |work: &str, target, ours: &mut dyn FnMut(), peer: &mut dyn FnMut()| {
            let turn = settings.duration / (2 * TURNS);
            let speed = |work: &mut dyn FnMut()| {
                anyhow::Ok(megabytes_per_second(theirs.source().len(), turn, work))
            };
            let rounds = settings.rounds * TURNS as usize;
            let speeds = alternate(rounds, &mut [&mut || speed(ours), &mut || speed(peer)])?;
            ratios.add(
                &format!("{code} {work}, K = {k}"),
                name,
                "MB/s",
                speeds[0],
                speeds[1],
                target,
            );
            anyhow::Ok(())
        };
        compare("encode", encode_target, &mut || ours.encode(), &mut || {
            _ = black_box(peer.encode())
        })?;
        compare(
            "decode",
            decode_target,
            &mut || _ = black_box(ours.decode()),
            &mut || _ = black_box(peer.decode()),
        )?;
    }
    Ok(())
}

/// The library for one code, doing a workload's job.
struct Peer<'a> {
    workload: &'a FecWorkload,
    /// `None` for `raptor-code`, which has nothing to cache.
    raptorq: Option<(ObjectTransmissionInformation, SourceBlockEncodingPlan)>,
    decoded: usize,
}

impl<'a> Peer<'a> {
    fn new(code: Code, workload: &'a FecWorkload) -> Self {
        let raptorq = (code == Code::RaptorQ).then(|| {
            let config = ObjectTransmissionInformation::new(
                workload.source().len() as u64,
                SYMBOL_SIZE,
                1,
                1,
                4,
            );
            (
                config,
                SourceBlockEncodingPlan::generate(workload.repair().start as u16),
            )
        });
        Self {
            workload,
            raptorq,
            decoded: 0,
        }
    }

    fn name(&self) -> &'static str {
        if self.raptorq.is_some() {
            "raptorq"
        } else {
            "raptor-code"
        }
    }

    /// `raptor-code` knows no sub-blocks, so it is spared them: its block is our source symbols
    /// end to end.
    fn check(&mut self) -> anyhow::Result<()> {
        let (source, repair) = self
            .workload
            .symbols()
            .split_at(self.workload.repair().start as usize);
        let block = source.concat();
        ensure!(
            self.encode_block(&block) == repair,
            "{} makes other repair symbols",
            self.name()
        );
        ensure!(
            self.decode() == Some(block),
            "{} decodes another block",
            self.name()
        );
        Ok(())
    }

    fn encode(&self) -> Vec<Vec<u8>> {
        self.encode_block(self.workload.source())
    }

    fn encode_block(&self, block: &[u8]) -> Vec<Vec<u8>> {
        let repair = self.workload.repair();
        let Some((config, plan)) = &self.raptorq else {
            let mut encoder = raptor_code::SourceBlockEncoder::new(block, repair.start as usize)
                .expect("K is at least 4");
            return repair.map(|esi| encoder.fountain(esi)).collect();
        };
        let encoder = raptorq::SourceBlockEncoder::with_encoding_plan(0, config, block, plan);
        let packets = encoder.repair_packets(0, repair.len() as u32);
        packets.into_iter().map(|packet| packet.split().1).collect()
    }

    fn decode(&mut self) -> Option<Vec<u8>> {
        let (receptions, len) = (self.workload.receptions(), self.workload.source().len());
        self.decoded += 1;
        let esis = &receptions[self.decoded % receptions.len()];
        let symbols = esis
            .iter()
            .map(|&esi| (esi, &self.workload.symbols()[esi as usize]));
        if let Some((config, _)) = &self.raptorq {
            let packets = symbols
                .map(|(esi, symbol)| EncodingPacket::new(PayloadId::new(0, esi), symbol.clone()));
            return raptorq::SourceBlockDecoder::new(0, config, len as u64).decode(packets);
        }
        let k = self.workload.repair().start as usize;
        let mut decoder = raptor_code::SourceBlockDecoder::new(k);
        for (held, (esi, symbol)) in (1..).zip(symbols) {
            decoder.push_encoding_symbol(symbol, esi);
            if held >= k && decoder.fully_specified() {
                break;
            }
        }
        decoder.decode(len)
    }
}
