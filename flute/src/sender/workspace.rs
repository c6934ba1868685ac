//! The encoder that the senders of one thread share, and the slices in which a block goes through it.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Weak};

use mbcast_fec::{BlockEncoder, Oti, Schedules};

use super::SendError;
use crate::Source;

/// Bytes read in one slice: some tens of microseconds from the page cache.
pub(super) const READ_SLICE: usize = 256 << 10;
/// Polls that a sender waits for an encoder whose holder makes no progress.
const PATIENCE: u32 = 64;

/// FEC scratch space and solved schedules. Make one for each thread and pass it to all its senders:
/// a slow session then needs no room for a whole block.
#[derive(Default)]
pub struct Workspace {
    schedules: Schedules,
    encoder: BlockEncoder,
    holder: Weak<()>,
    slices: u64,
}

impl Workspace {
    /// A workspace that holds no memory yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Another workspace with the same schedule cache.
    pub(super) fn sibling(&self) -> Self {
        Self {
            schedules: self.schedules.clone(),
            ..Self::default()
        }
    }
}

impl fmt::Debug for Workspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workspace").finish_non_exhaustive()
    }
}

/// The making of some repair symbols of one block.
pub(super) struct Encoding {
    oti: Oti,
    sbn: u32,
    esis: Range<u32>,
    /// The workspace is ours while it points here. Dropping the encoding frees it.
    lease: Arc<()>,
    started: bool,
    /// The workspace was taken away once; the next attempt is not sliced, so that it must finish.
    displaced: bool,
    unread: Range<u64>,
    slices_seen: u64,
    stalled_polls: u32,
}

impl Encoding {
    pub(super) fn new(oti: Oti, sbn: u32, esis: Range<u32>) -> Self {
        Self {
            oti,
            sbn,
            esis,
            lease: Arc::new(()),
            started: false,
            displaced: false,
            unread: 0..0,
            slices_seen: 0,
            stalled_polls: 0,
        }
    }

    /// Does one slice of the work. Returns true once the symbols have been written to `out`.
    pub(super) fn advance(
        &mut self,
        ws: &mut Workspace,
        source: &dyn Source,
        out: &mut [u8],
    ) -> Result<bool, SendError> {
        if ws.holder.as_ptr() != Arc::as_ptr(&self.lease) {
            if self.must_wait(ws) {
                return Ok(false);
            }
            self.displaced = std::mem::replace(&mut self.started, true);
            ws.holder = Arc::downgrade(&self.lease);
            let plan = ws.schedules.plan(&self.oti);
            self.unread = ws
                .encoder
                .start(&plan, self.sbn, self.esis.clone())?
                .range();
        }
        ws.slices += 1;
        while !self.slice(&mut ws.encoder, source)? {
            if !self.displaced {
                return Ok(false);
            }
        }
        let size = usize::from(self.oti.symbol_size());
        for (esi, symbol) in self.esis.clone().zip(out.chunks_exact_mut(size)) {
            ws.encoder.write_symbol(esi, symbol)?;
        }
        Ok(true)
    }

    fn must_wait(&mut self, ws: &Workspace) -> bool {
        if std::mem::replace(&mut self.slices_seen, ws.slices) != ws.slices {
            self.stalled_polls = 0;
        }
        self.stalled_polls += 1;
        ws.holder.strong_count() > 0 && self.stalled_polls <= PATIENCE
    }

    fn slice(
        &mut self,
        encoder: &mut BlockEncoder,
        source: &dyn Source,
    ) -> Result<bool, SendError> {
        if self.unread.is_empty() {
            return Ok(encoder.step());
        }
        let block = encoder.source_mut();
        let left = (self.unread.end - self.unread.start) as usize;
        let (at, len) = (block.len() - left, left.min(READ_SLICE));
        source.read_exact_at(&mut block[at..at + len], self.unread.start)?;
        self.unread.start += len as u64;
        Ok(false)
    }
}
