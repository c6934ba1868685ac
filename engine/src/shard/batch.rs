//! The sends of one turn, and the memory in which their packets are put together.

use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::RawFd;
use std::time::Instant;

use crate::block::{LARGEST, Shared};

/// A batch is full at this many bytes or sends. It bounds how long input waits for its turn, and
/// keeps the arena in the second-level cache.
const FULL_BYTES: usize = 192 << 10;
const FULL_SENDS: usize = 64;

/// One send.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a> {
    /// The socket, open until the batch is handed back.
    pub socket: RawFd,
    /// The address of a datagram; none on a connection.
    pub to: Option<SocketAddr>,
    /// What to send.
    pub bytes: &'a [u8],
    /// For a run of datagrams, the size of each but the last: the value of `UDP_SEGMENT`.
    pub segment: Option<u16>,
}

/// Datagrams that lie back to back and are all of one size, but for a shorter last one.
#[derive(Clone)]
pub(super) struct Run {
    /// The block that holds them; with none, the arena does.
    pub(super) block: Option<Shared>,
    pub(super) range: Range<usize>,
    pub(super) segment: usize,
    pub(super) packets: usize,
    /// Their multicast group, which a native bearer sends to.
    pub(super) group: Option<SocketAddr>,
    pub(super) arrived: Option<Instant>,
}

/// A run on its way to one address.
#[derive(Clone)]
pub(super) struct DatagramSend {
    pub(super) run: Run,
    pub(super) bearer: u64,
    /// Which of the bearer's outlets it takes.
    pub(super) outlet: usize,
    pub(super) socket: RawFd,
    pub(super) to: SocketAddr,
    pub(super) result: Result<usize, i32>,
}

pub(super) struct StreamSend {
    pub(super) connection: u64,
    pub(super) socket: RawFd,
    pub(super) range: Range<usize>,
    pub(super) result: Result<usize, i32>,
}

/// Which payload lies at a place in the arena.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    serial: u64,
    packet: usize,
    at: usize,
}

/// Where shared payloads get their bearer's headers.
///
/// When a relay feeds many bearers, each batch lays out the same payloads at the same places as
/// the batch before. The arena notices, and then only the headers are written.
pub(super) struct Arena {
    bytes: Box<[u8]>,
    used: usize,
    /// This batch's stamps up to `placed`, and after them those of the batch before.
    stamps: Vec<Stamp>,
    placed: usize,
}

impl Arena {
    pub(super) fn position(&self) -> usize {
        self.used
    }

    /// Adds `headroom` bytes and then packet number `packet` of a block, and gives both.
    #[inline]
    pub(super) fn place(
        &mut self,
        headroom: usize,
        (serial, packet): (u64, usize),
        payload: &[u8],
    ) -> &mut [u8] {
        let (start, at) = (self.used, self.used + headroom);
        self.used = at + payload.len();
        let stamp = Stamp { serial, packet, at };
        // This batch has written only before `at`, so what the last one left there is intact.
        if self.stamps.get(self.placed) != Some(&stamp) {
            self.bytes[at..self.used].copy_from_slice(payload);
            match self.stamps.get_mut(self.placed) {
                Some(old) => *old = stamp,
                None => self.stamps.push(stamp),
            }
        }
        self.placed += 1;
        &mut self.bytes[start..self.used]
    }

    /// Adds `len` bytes for the caller to fill.
    pub(super) fn reserve(&mut self, len: usize) -> &mut [u8] {
        self.used += len;
        &mut self.bytes[self.used - len..self.used]
    }

    fn clear(&mut self) {
        self.stamps.truncate(self.placed);
        (self.used, self.placed) = (0, 0);
    }
}

/// The sends of one turn: first the datagrams, then the writes to connections.
pub struct Batch {
    pub(super) arena: Arena,
    pub(super) datagrams: Vec<DatagramSend>,
    datagram_bytes: usize,
    /// Blocks that a queue is done with, kept until their last packets have left.
    pub(super) retired: Vec<Shared>,
    pub(super) streams: Vec<StreamSend>,
    pub(super) stream_bytes: Vec<u8>,
}

impl Batch {
    pub(super) fn new() -> Self {
        Self {
            arena: Arena {
                bytes: vec![0; FULL_BYTES + LARGEST].into(),
                used: 0,
                stamps: Vec::with_capacity(64 * FULL_SENDS),
                placed: 0,
            },
            datagrams: Vec::with_capacity(FULL_SENDS),
            datagram_bytes: 0,
            retired: Vec::with_capacity(64 * FULL_SENDS),
            streams: Vec::with_capacity(FULL_SENDS),
            stream_bytes: Vec::with_capacity(FULL_BYTES + 2 * LARGEST),
        }
    }

    /// How many sends there are.
    pub fn len(&self) -> usize {
        self.datagrams.len() + self.streams.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The send at `index`, which must be below [`len`](Self::len).
    #[inline]
    pub fn get(&self, index: usize) -> Transmit<'_> {
        if let Some(send) = self.datagrams.get(index) {
            return Transmit {
                socket: send.socket,
                to: Some(send.to),
                bytes: self.bytes_of(&send.run),
                segment: (send.run.packets > 1).then_some(send.run.segment as u16),
            };
        }
        let send = &self.streams[index - self.datagrams.len()];
        Transmit {
            socket: send.socket,
            to: None,
            bytes: &self.stream_bytes[send.range.clone()],
            segment: None,
        }
    }

    /// Notes how the send at `index` went: the bytes taken, or the error number.
    #[inline]
    pub fn set_result(&mut self, index: usize, result: Result<usize, i32>) {
        match index.checked_sub(self.datagrams.len()) {
            None => self.datagrams[index].result = result,
            Some(index) => self.streams[index].result = result,
        }
    }

    pub(super) fn bytes_of<'a>(&'a self, run: &'a Run) -> &'a [u8] {
        let bytes = run.block.as_ref().map_or(&self.arena.bytes, |b| &b.bytes);
        &bytes[run.range.clone()]
    }

    pub(super) fn push_datagrams(&mut self, send: DatagramSend) {
        self.datagram_bytes += send.run.range.len();
        self.datagrams.push(send);
    }

    /// Whether another run may be added.
    pub(super) fn takes_datagrams(&self) -> bool {
        self.datagram_bytes.max(self.arena.used) < FULL_BYTES && self.datagrams.len() < FULL_SENDS
    }

    /// Whether another connection's writes may be added.
    pub(super) fn takes_streams(&self) -> bool {
        self.stream_bytes.len() < FULL_BYTES && self.streams.len() < FULL_SENDS
    }

    /// Frees what the datagrams used, once none is left to send.
    pub(super) fn finish_datagrams(&mut self) {
        self.arena.clear();
        self.datagram_bytes = 0;
        self.retired.clear();
    }
}
