//! One transmission of one object.

use std::sync::Arc;

use mbcast_fec::{Block, PayloadId};

use super::SendError;
use super::config::SenderConfig;
use super::window::{Shape, Window};
use super::workspace::{READ_SLICE, Workspace};
use crate::Source;
use crate::lct::{FILE_HEADER_LEN, Header};

/// Source bytes that are interleaved, at most: a receiver keeps that much unfinished.
const MAX_WINDOW_BYTES: usize = 8 << 20;
/// What an encoder holds besides the block and its repair symbols.
const ENCODER_OVERHEAD: usize = 640 << 10;

/// Where packets go: back to back, with `headroom` untouched bytes before each.
pub(super) struct Slots<'a> {
    pub(super) out: &'a mut [u8],
    pub(super) headroom: usize,
    pub(super) max_packets: usize,
}

/// Packets of one size and kind that were written.
pub(super) struct Run {
    pub(super) count: usize,
    pub(super) len: usize,
}

pub(super) struct Round {
    header: Header,
    source: Arc<dyn Source>,
    /// `None` for an empty object.
    window: Option<Window>,
    /// A sender with room for an encoder of its own encodes while it sends, and so never pauses.
    /// One that shares holds the encoder only from when it needs repair symbols until it has them.
    own_workspace: Option<Workspace>,
    packets_left: u64,
    last: bool,
}

impl Round {
    pub(super) fn new(
        config: &SenderConfig,
        header: Header,
        source: Arc<dyn Source>,
        number: u32,
        last: bool,
        ws: &Workspace,
    ) -> Self {
        let oti = header.oti;
        let mut own_workspace = None;
        let window = oti.block(0).map(|largest| {
            let (shape, own_encoder) = shape(config, &header, largest);
            own_workspace = own_encoder.then(|| ws.sibling());
            Window::new(oti, largest, number, &shape)
        });
        Self {
            header,
            source,
            window,
            own_workspace,
            packets_left: config.round_packets(&oti),
            last,
        }
    }

    pub(super) fn packets_left(&self) -> u64 {
        self.packets_left
    }

    /// Does a slice of work and writes the packets that are then ready, which may be none.
    pub(super) fn write(&mut self, ws: &mut Workspace, slots: Slots<'_>) -> Result<Run, SendError> {
        let Some(window) = &mut self.window else {
            self.packets_left -= 1;
            let close = self.last && self.packets_left == 0;
            self.header.write_file(
                PayloadId { sbn: 0, esi: 0 },
                close,
                &mut slots.out[slots.headroom..],
            );
            return Ok(Run {
                count: 1,
                len: FILE_HEADER_LEN,
            });
        };
        match &mut self.own_workspace {
            _ if !window.is_staged() && !window.in_repair() => window.read(&*self.source)?,
            Some(own) => window.encode(own, &*self.source)?,
            None if !window.is_staged() => window.encode(ws, &*self.source)?,
            None => {}
        }
        let (repair, symbol_len) = (window.in_repair(), window.symbol_len());
        let mut run = Run {
            count: 0,
            len: FILE_HEADER_LEN + symbol_len,
        };
        for slot in slots
            .out
            .chunks_exact_mut(slots.headroom + run.len)
            .take(slots.max_packets)
        {
            let same_run = window.in_repair() == repair && window.symbol_len() == symbol_len;
            if self.packets_left == 0 || !same_run || !window.is_staged() {
                break;
            }
            let (header, symbol) = slot[slots.headroom..].split_at_mut(FILE_HEADER_LEN);
            let id = window.take(symbol);
            self.packets_left -= 1;
            // Receivers may give up at the B flag, so only the very last packet has it.
            self.header
                .write_file(id, self.last && self.packets_left == 0, header);
            run.count += 1;
        }
        Ok(run)
    }
}

/// Divides the sender's memory, and says whether it stretches to an encoder.
fn shape(config: &SenderConfig, header: &Header, largest: Block) -> (Shape, bool) {
    let repair_symbols = config.repair_symbols(&header.oti);
    let block_repair = repair_symbols as usize * usize::from(largest.symbol_size());
    let encoder = largest.padded_size() + block_repair + ENCODER_OVERHEAD;
    let own_encoder =
        header.oti.block_count() > 1 && repair_symbols > 0 && encoder <= config.buffer_bytes / 2;
    let source_bytes = (config.buffer_bytes / 4).min(READ_SLICE);
    let repair_bytes = config.buffer_bytes - source_bytes - if own_encoder { encoder } else { 0 };
    // Each refill of the repair stage encodes every column, so depth beyond its room is costly.
    let depth = usize::from(config.interleave)
        .min((repair_bytes / block_repair.max(1)).max(2))
        .min((MAX_WINDOW_BYTES / largest.padded_size()).max(1))
        .min(header.oti.block_count() as usize);
    (
        Shape {
            depth: depth as u32,
            repair_symbols,
            source_bytes,
            repair_bytes,
        },
        own_encoder,
    )
}
