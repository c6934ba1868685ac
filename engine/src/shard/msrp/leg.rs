//! A leg: one member's MSRP session, and what waits to be sent to it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use arrayvec::ArrayString;

use super::incoming::Incoming;
use super::piece::{MAX_MESSAGE_ID, Piece};
use crate::block::Shared;
use crate::counters::Count;
use crate::{Direction, End, EventKind};

/// How many messages may await their responses. Older ones are forgotten, and give no event.
const MAX_UNANSWERED: usize = 4096;

/// The session part of a leg's path: 128 random bits in hexadecimal (RFC 4975 14.1).
pub(crate) type SessionId = [u8; 32];
pub(super) type MessageId = ArrayString<MAX_MESSAGE_ID>;

/// What a leg's handle can see of it.
#[derive(Debug, Default)]
pub(crate) struct LegShared {
    pub(crate) received_bytes: Count,
    pub(crate) sent_bytes: Count,
    pub(crate) closed: AtomicBool,
}

pub(crate) struct LegSetup {
    pub(crate) relay: u64,
    pub(crate) session: SessionId,
    pub(crate) path: String,
    pub(crate) direction: Direction,
    pub(crate) unicast: bool,
    pub(crate) secure: bool,
    pub(crate) shared: Arc<LegShared>,
}

/// Consecutive transactions that carried one message.
struct Unanswered {
    first: u64,
    last: u64,
    message_id: MessageId,
    complete: bool,
}

pub(super) struct Leg {
    pub(super) setup: LegSetup,
    pub(super) created: Instant,
    pub(super) connection: Option<u64>,
    pub(super) remote_path: String,
    /// Whether the member has been heard on the connection.
    pub(super) connected: bool,
    /// Whether its owner has dropped it, so that it goes once its queue is written.
    pub(super) closing: bool,
    queue: VecDeque<Shared>,
    pub(super) backlog: usize,
    /// Whether the backlog holds up the relay, and for how long others have gone short by that.
    pub(super) congested: bool,
    pub(super) held: Duration,
    /// The number of the last piece that the relay forwarded to it.
    pub(super) fed: u64,
    pub(super) incoming: Vec<Incoming>,
    transaction: u64,
    unanswered: VecDeque<Unanswered>,
    /// The message that the member last refused, of which it gets no more (RFC 4975 10.5).
    pub(super) refused: MessageId,
}

impl Leg {
    pub(super) fn new(setup: LegSetup, now: Instant) -> Self {
        Self {
            setup,
            created: now,
            connection: None,
            remote_path: String::new(),
            connected: false,
            closing: false,
            queue: VecDeque::new(),
            backlog: 0,
            congested: false,
            held: Duration::ZERO,
            fed: 0,
            incoming: Vec::new(),
            // The upper bits stay clear, so that the numbers only ever rise.
            transaction: u64::from(rand::random::<u32>()) << 24,
            unanswered: VecDeque::new(),
            refused: MessageId::new(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn push(&mut self, block: Shared) {
        self.backlog += block.bytes.len();
        self.queue.push_back(block);
    }

    /// Writes the first piece of the queue as a SEND.
    pub(super) fn write_next(&mut self, out: &mut Vec<u8>) {
        let Some(block) = self.queue.pop_front() else {
            return;
        };
        self.backlog -= block.bytes.len();
        if self.queue.is_empty() {
            self.held = Duration::ZERO;
        }
        let Some(piece) = Piece::stored_in(&block).filter(|p| p.message_id != &self.refused) else {
            return;
        };
        let (to, from) = (&self.remote_path, &self.setup.path);
        piece.write(&mut self.transaction, to, from, out);
        self.setup.shared.sent_bytes.add(piece.body.len());

        let (number, complete) = (self.transaction, piece.end == End::Complete);
        match self.unanswered.back_mut() {
            Some(open) if !open.complete && &open.message_id == piece.message_id => {
                (open.last, open.complete) = (number, complete);
            }
            _ => {
                if self.unanswered.len() == MAX_UNANSWERED {
                    self.unanswered.pop_front();
                }
                self.unanswered.push_back(Unanswered {
                    first: number,
                    last: number,
                    message_id: MessageId::from(piece.message_id).unwrap_or_default(),
                    complete,
                });
            }
        }
    }

    /// Takes a response. If it settles a message, gives a maker of the event that says so.
    pub(super) fn handle_response(
        &mut self,
        transaction: &str,
        status: u16,
    ) -> Option<impl FnOnce() -> EventKind + use<>> {
        let number = u64::from_str_radix(transaction, 16).ok()?;
        let index = self.unanswered.partition_point(|sent| sent.last < number);
        let sent = self.unanswered.get(index).filter(|s| s.first <= number)?;
        if status == 200 && number != sent.last {
            return None;
        }
        let sent = self.unanswered.remove(index)?;
        if status != 200 {
            self.refused = sent.message_id;
        }
        (status != 200 || sent.complete).then_some(move || {
            let message_id = sent.message_id.to_string();
            match status {
                200 => EventKind::Delivered { message_id },
                _ => EventKind::Refused { message_id, status },
            }
        })
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        self.setup.shared.closed.store(true, SeqCst);
    }
}
