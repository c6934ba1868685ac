//! The work that the FEC benchmarks time. It reads no clock itself.

use std::hint::black_box;
use std::ops::Range;

use mbcast_fec::{Block, BlockDecoder, BlockEncoder, Kernel, OtiError, Params, Plan, Schedules};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Source symbols in all the loss patterns together: too many for a branch predictor to learn.
const PATTERN_SYMBOLS: u32 = 50_000;

/// One full block of random bytes to encode and decode over and over.
#[derive(Debug)]
pub struct FecWorkload {
    plan: Plan,
    block: Block,
    repair: Range<u32>,
    source: Vec<u8>,
    symbols: Vec<Vec<u8>>,
    receptions: Vec<Vec<u32>>,
    decoded: usize,
    encoder: BlockEncoder,
    decoder: BlockDecoder,
    packet: Vec<u8>,
}

impl FecWorkload {
    /// The largest block that `params` ask for, with `repair_percent` (capped at 1000) of repair
    /// symbols, of all which `loss_percent` are lost at random. The data is the same every time.
    pub fn new(
        params: Params,
        kernel: Kernel,
        repair_percent: u32,
        loss_percent: f64,
    ) -> Result<Self, OtiError> {
        let oti = params.choose(params.block_size())?;
        let block = oti.block(0).expect("valid parameters make a block");
        let mut rng = StdRng::seed_from_u64(0);
        let mut workload = Self {
            plan: Schedules::default().plan(&oti),
            block,
            repair: block.repair_range(0, block.repair_count(repair_percent.min(1000))),
            source: vec![0; block.size()],
            symbols: Vec::new(),
            receptions: Vec::new(),
            decoded: 0,
            encoder: BlockEncoder::with_kernel(kernel),
            decoder: BlockDecoder::with_kernel(kernel),
            packet: vec![0; block.symbol_size().into()],
        };
        rng.fill(&mut workload.source[..]);
        workload.encode();
        for esi in 0..workload.repair.end {
            workload.write_packet(esi);
            workload.symbols.push(workload.packet.clone());
        }
        for _ in 0..PATTERN_SYMBOLS.div_ceil(block.symbols()).min(500) {
            let survives = |_: &u32| rng.random_range(0.0..100.0) >= loss_percent;
            let mut esis: Vec<u32> = (0..workload.repair.end).filter(survives).collect();
            esis.extend(block.needed(esis.iter().copied()));
            workload.receptions.push(esis);
        }
        Ok(workload)
    }

    /// The block's plan.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The block's bytes.
    pub fn source(&self) -> &[u8] {
        &self.source
    }

    /// The ids of the repair symbols.
    pub fn repair(&self) -> Range<u32> {
        self.repair.clone()
    }

    /// Every symbol, source and repair, by its id.
    pub fn symbols(&self) -> &[Vec<u8>] {
        &self.symbols
    }

    /// The ids that arrive under each loss pattern. Where FEC falls short they end with the source
    /// symbols that repair would fetch, so each decodes.
    pub fn receptions(&self) -> &[Vec<u32>] {
        &self.receptions
    }

    /// Copies the block into the encoder, encodes it in steps, and copies each repair symbol out.
    pub fn encode(&mut self) {
        let encoder = self.load();
        while !encoder.step() {}
        self.repair().for_each(|esi| self.write_packet(esi));
    }

    /// Copies the block into the encoder, and returns that before its first step.
    pub fn load(&mut self) -> &mut BlockEncoder {
        self.encoder
            .start(&self.plan, 0, self.repair.clone())
            .expect("the range is the block's own");
        self.encoder.source_mut().copy_from_slice(&self.source);
        &mut self.encoder
    }

    /// Decodes the next of the receptions as a receiver does, trying after each symbol, and
    /// returns the decoder's bytes.
    pub fn decode(&mut self) -> &[u8] {
        self.decoded += 1;
        self.decoder.start(self.block);
        for &esi in &self.receptions[self.decoded % self.receptions.len()] {
            self.decoder
                .push(esi, &self.symbols[esi as usize])
                .expect("the symbol is the block's own");
            if self.decoder.decode() {
                return self.decoder.data();
            }
        }
        unreachable!("each reception holds all that is needed")
    }

    fn write_packet(&mut self, esi: u32) {
        self.encoder
            .write_symbol(esi, black_box(&mut self.packet))
            .expect("the block is encoded");
    }
}

#[cfg(test)]
mod tests {
    use mbcast_fec::Code;

    use super::*;

    #[test]
    fn the_workload_loses_what_it_says_and_decodes() {
        for code in [Code::NoCode, Code::Raptor, Code::RaptorQ] {
            let params = Params::new(code, 16).block_symbols(2000);
            let mut workload = FecWorkload::new(params, Kernel::default(), 20, 10.0).unwrap();
            let source = workload.source().to_vec();
            for index in 0..workload.receptions().len() {
                // No-Code gets all its lost symbols back by repair.
                let expected = if code.repairs() {
                    2100..2220
                } else {
                    2000..2001
                };
                assert!(expected.contains(&workload.receptions()[index].len()));
                assert!(workload.decode() == source);
            }
        }
    }
}
