//! A piece of a message, and its two forms for forwarding: packets for bearers, a block for legs.

use std::sync::Arc;

use mbcast_signalling::msrp::{ByteRange, Head, Kind, TransactionId};

use crate::block::{Block, PieceLayout, Pool, Shared};
use crate::counters::Dropped;
use crate::shard::egress::{Egress, Target};
use crate::window::{Hold, Window};
use crate::{Chunk, End};

/// RFC 4975 9 allows 32 characters; clients that use a UUID need more.
pub(super) const MAX_MESSAGE_ID: usize = 64;
pub(super) const MAX_CONTENT_TYPE: usize = 256;
/// The most body that is forwarded at once. With its names it fits the largest block.
pub(crate) const MAX_PIECE: usize = 60 << 10;
/// RFC 4975 7.1.1: a chunk longer than this must not state where it ends.
const MAX_STATED: usize = 2048;
/// Both paths of a SEND on a bearer. TS 24.582 6.5 has clients accept any, and a member's own
/// path must not be broadcast.
const BEARER_PATH: &str = "msrp://mbms.invalid:9/0;tcp";

/// Part of a message, borrowed from wherever it lies.
#[derive(Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub(super) message_id: &'a str,
    pub(super) content_type: &'a str,
    pub(super) offset: u64,
    pub(super) total: Option<u64>,
    pub(super) body: &'a [u8],
    pub(super) end: End,
}

impl<'a> Piece<'a> {
    /// Whether these can stand in the headers of a SEND.
    pub(crate) fn names_fit(message_id: &str, content_type: &str) -> bool {
        (1..=MAX_MESSAGE_ID).contains(&message_id.len())
            && message_id.bytes().all(|byte| byte.is_ascii_graphic())
            && content_type.len() <= MAX_CONTENT_TYPE
            && (content_type.bytes()).all(|byte| byte == b'\t' || !byte.is_ascii_control())
    }

    pub(crate) fn of(chunk: &'a Chunk) -> Self {
        Self {
            message_id: &chunk.message_id,
            content_type: &chunk.content_type,
            offset: chunk.offset,
            total: chunk.total,
            body: &chunk.body,
            end: chunk.end,
        }
    }

    /// What tells receivers to give up a message of which `offset` bytes have come.
    pub(super) fn abort(message_id: &'a str, content_type: &'a str, offset: u64) -> Self {
        Self {
            message_id,
            content_type,
            offset,
            total: None,
            body: &[],
            end: End::Aborted,
        }
    }

    pub(super) fn to_chunk(self) -> Chunk {
        let Self { offset, total, .. } = self;
        let (id, body) = (self.message_id, self.body.to_vec());
        Chunk::part(id, self.content_type, offset, total, body, self.end)
    }

    /// The first `len` bytes, and the rest if there is any.
    pub(crate) fn split(self, len: usize) -> (Self, Option<Self>) {
        let Some((body, rest @ [_, ..])) = self.body.split_at_checked(len) else {
            return (self, None);
        };
        let (offset, end) = (self.offset + len as u64, End::More);
        let rest = Self {
            offset,
            body: rest,
            ..self
        };
        (Self { body, end, ..self }, Some(rest))
    }

    fn stored_len(&self) -> usize {
        self.message_id.len() + self.content_type.len() + self.body.len()
    }

    /// What its block costs a window.
    pub(crate) fn cost(&self) -> usize {
        Pool::size_for(self.stored_len())
    }

    /// Copies a piece of at most [`MAX_PIECE`] bytes into a block.
    pub(crate) fn store(&self, pool: &Arc<Pool>, hold: Hold) -> Shared {
        pool.make(self.stored_len(), |block| {
            let (id, content_type) = (self.message_id.as_bytes(), self.content_type.as_bytes());
            let mut at = 0;
            for part in [id, content_type, self.body] {
                block.bytes[at..][..part.len()].copy_from_slice(part);
                at += part.len();
            }
            block.label.hold = Some(hold);
            block.label.piece = Some(PieceLayout {
                id_len: id.len(),
                type_len: content_type.len(),
                body_len: self.body.len(),
                offset: self.offset,
                total: self.total,
                end: self.end,
            });
        })
    }

    /// The piece that [`store`](Self::store) put in `block`.
    pub(super) fn stored_in(block: &'a Block) -> Option<Self> {
        let layout = block.label.piece?;
        let (id, rest) = block.bytes.split_at(layout.id_len);
        let (content_type, rest) = rest.split_at(layout.type_len);
        Some(Self {
            message_id: str::from_utf8(id).ok()?,
            content_type: str::from_utf8(content_type).ok()?,
            offset: layout.offset,
            total: layout.total,
            body: &rest[..layout.body_len],
            end: layout.end,
        })
    }

    fn head<'b>(&'b self, transaction: &'b TransactionId, to: &'b str, from: &'b str) -> Head<'b> {
        let mut head = Head::new(transaction.as_str(), Kind::Send, to, from);
        head.message_id = Some(self.message_id);
        head.content_type = Some(self.content_type);
        head.byte_range = Some(ByteRange {
            start: self.offset + 1,
            end: Some(self.offset + self.body.len() as u64),
            total: self.total,
        });
        head
    }

    /// Writes the piece as one SEND of a connection.
    pub(super) fn write(&self, number: &mut u64, to: &str, from: &str, out: &mut Vec<u8>) {
        let transaction = next_transaction(number, self.body);
        let mut head = self.head(&transaction, to, from);
        if let Some(range) = &mut head.byte_range {
            range.end = range.end.filter(|_| self.body.len() <= MAX_STATED);
        }
        head.write_frame(self.body, self.end.flag(), out);
    }

    /// Cuts the piece into whole SENDs of `room` bytes, the last one shorter, and gives them to
    /// the bearers of `group` (TS 24.582 6.5). Being of one size, they go out in runs.
    pub(super) fn broadcast(
        self,
        number: &mut u64,
        (group, room): (u64, usize),
        window: &Arc<Window>,
        egress: &mut Egress,
    ) {
        let mut next = Some(self);
        while let Some(whole) = next {
            let transaction = next_transaction(number, whole.split(room).0.body);
            let framing = |piece: &Piece<'_>| {
                let head = piece.head(&transaction, BEARER_PATH, BEARER_PATH);
                head.encoded_len() + head.end_len()
            };
            // The range's end is among the headers, so the longest body is found in two steps.
            let estimate = framing(&whole.split(room).0);
            let Some(len @ 1..) = room.checked_sub(estimate) else {
                return egress.home().counters.drop_packets(Dropped::TooLarge, 1);
            };
            let (mut piece, mut overhead);
            (piece, next) = whole.split(len);
            overhead = estimate;
            if next.is_some() {
                overhead = framing(&piece);
                let longer = whole.split(room - overhead);
                if overhead < estimate && framing(&longer.0) == overhead {
                    (piece, next) = longer;
                }
            }
            let len = overhead + piece.body.len();
            egress.append(Target::Group(group, None), window, len, |mut bytes| {
                let head = piece.head(&transaction, BEARER_PATH, BEARER_PATH);
                head.write_frame(piece.body, piece.end.flag(), &mut bytes);
            });
        }
    }
}

/// Moves `number` on to a transaction whose end-line cannot occur in `body` (RFC 4975 7.1).
fn next_transaction(number: &mut u64, body: &[u8]) -> TransactionId {
    *number = number.wrapping_add(1);
    loop {
        let transaction = TransactionId::from_number(*number);
        if !transaction.occurs_in(body) {
            return transaction;
        }
        // By a leap, or a body that lists the next numbers would cost a search for each.
        *number = number.wrapping_add(rand::random::<u32>().into());
    }
}
