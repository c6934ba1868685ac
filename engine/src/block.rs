//! The pooled buffers in which all data waits. One block is shared by all its destinations.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crossbeam_queue::ArrayQueue;
use mbcast_mb2::Checksum;
use tokio::sync::oneshot;

use crate::End;
use crate::window::Hold;

const SMALLEST: usize = 512;
/// The largest block, which holds the largest datagram or run of datagrams.
pub(crate) const LARGEST: usize = 64 << 10;
const CLASSES: usize = (LARGEST / SMALLEST).ilog2() as usize + 1;
/// What a pool keeps of each size; blocks beyond that go back to the allocator.
const KEPT_BYTES: usize = 4 << 20;
const KEPT_BLOCKS: usize = 1024;

/// One packet of a block. Packets lie back to back.
#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub(crate) len: usize,
    /// The sum of its bytes, where headers are still to be put before them.
    pub(crate) sum: Checksum,
}

impl Packet {
    /// A payload to which each bearer adds its own headers.
    pub(crate) fn payload(bytes: &[u8]) -> Self {
        Self {
            len: bytes.len(),
            sum: Checksum::of(bytes),
        }
    }

    /// A datagram that is sent as it is.
    pub(crate) fn finished(len: usize) -> Self {
        Self {
            len,
            sum: Checksum::default(),
        }
    }
}

/// What a block for unicast legs holds: a Message-ID, a Content-Type and part of a body.
#[derive(Clone, Copy)]
pub(crate) struct PieceLayout {
    pub(crate) id_len: usize,
    pub(crate) type_len: usize,
    pub(crate) body_len: usize,
    pub(crate) offset: u64,
    pub(crate) total: Option<u64>,
    pub(crate) end: End,
}

/// What is known about a block's bytes; cleared when it returns to its pool.
#[derive(Default)]
pub(crate) struct Label {
    /// Where finished datagrams go on a native multicast bearer.
    pub(crate) to: Option<SocketAddr>,
    pub(crate) piece: Option<PieceLayout>,
    /// When a relay took the first of these bytes.
    pub(crate) arrived: Option<Instant>,
    pub(crate) hold: Option<Hold>,
    /// Dropped, which its receiver sees, when every destination is done with the block.
    pub(crate) signal: Option<oneshot::Sender<()>>,
}

/// A buffer and the packets in it.
pub(crate) struct Block {
    /// Differs for every use of every block in the process.
    pub(crate) serial: u64,
    pub(crate) bytes: Box<[u8]>,
    pub(crate) packets: Vec<Packet>,
    pub(crate) label: Label,
    home: Option<Arc<Pool>>,
}

/// Spare blocks, in sizes that are powers of two.
pub(crate) struct Pool {
    classes: [ArrayQueue<Arc<Block>>; CLASSES],
    next_serial: AtomicU64,
}

impl Pool {
    /// The pool of shard `index`, whose serial numbers differ from those of the other shards.
    pub(crate) fn new(index: usize) -> Arc<Self> {
        let kept = |class: usize| (KEPT_BYTES / (SMALLEST << class)).min(KEPT_BLOCKS);
        Arc::new(Self {
            classes: std::array::from_fn(|class| ArrayQueue::new(kept(class))),
            next_serial: AtomicU64::new((index as u64) << 56 | 1),
        })
    }

    /// The size of the block that holds `len` bytes, which is what it costs a window.
    pub(crate) fn size_for(len: usize) -> usize {
        len.next_power_of_two().max(SMALLEST)
    }

    fn class(&self, size: usize) -> &ArrayQueue<Arc<Block>> {
        &self.classes[(size / SMALLEST).ilog2() as usize]
    }

    /// A block of at least `len` bytes, at most [`LARGEST`], as `fill` leaves it.
    pub(crate) fn make(self: &Arc<Self>, len: usize, fill: impl FnOnce(&mut Block)) -> Shared {
        let size = Self::size_for(len);
        let mut shared = self.class(size).pop().unwrap_or_else(|| {
            Arc::new(Block {
                serial: 0,
                bytes: vec![0; size].into(),
                packets: Vec::with_capacity((size / 64).min(64)),
                label: Label::default(),
                home: None,
            })
        });
        let block = Arc::get_mut(&mut shared).expect("only unshared blocks are pooled");
        block.serial = self.next_serial.fetch_add(1, Relaxed);
        block.home = Some(self.clone());
        fill(block);
        Shared(Some(shared))
    }

    /// A block without packets that drops `signal` once every queue has got past it.
    pub(crate) fn marker(self: &Arc<Self>, signal: oneshot::Sender<()>) -> Shared {
        self.make(0, |block| block.label.signal = Some(signal))
    }
}

/// A reference to a block. The last one returns it to its pool.
#[derive(Clone)]
pub(crate) struct Shared(Option<Arc<Block>>);

impl Deref for Shared {
    type Target = Block;

    #[inline]
    fn deref(&self) -> &Block {
        self.0.as_ref().expect("taken only by drop")
    }
}

impl Drop for Shared {
    #[inline]
    fn drop(&mut self) {
        // If two shards let go at the same moment, neither sees itself as the last, and the
        // block is freed instead of pooled.
        if let Some(last) = self.0.take().filter(|block| Arc::strong_count(block) == 1) {
            recycle(last);
        }
    }
}

fn recycle(mut last: Arc<Block>) {
    let Some(block) = Arc::get_mut(&mut last) else {
        return;
    };
    block.packets.clear();
    let (label, size) = (std::mem::take(&mut block.label), block.bytes.len());
    if let Some(home) = block.home.take() {
        let _surplus = home.class(size).push(last);
    }
    // Last, so that a source which this wakes finds the block in the pool.
    drop(label);
}
