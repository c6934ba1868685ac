//! Messages as they come in from a member: limits, forwarding, and what the owner is given.

use arrayvec::ArrayString;

use super::leg::MessageId;
use super::piece::{MAX_CONTENT_TYPE, Piece};
use super::reply::Reply;
use super::switchboard::Switchboard;
use crate::counters::Refused;
use crate::shard::egress::Egress;
use crate::{Chunk, Collect, End, EventKind, LegId, Receipt};

/// How many messages a member may interleave. One more aborts the oldest.
const MAX_UNFINISHED: usize = 8;

/// Beyond this a Byte-Range no longer fits the signed numbers that receivers read it into.
pub(crate) const MAX_LENGTH: u64 = i64::MAX as u64 - 1;

pub(super) type ContentType = ArrayString<MAX_CONTENT_TYPE>;

/// A message of which a part has come.
pub(super) struct Incoming {
    id: MessageId,
    content_type: ContentType,
    forwarded: bool,
    /// The status with which it was refused, and its further chunks will be.
    refused: Option<u16>,
    received: u64,
    /// The body so far, under [`Collect::Messages`].
    body: Vec<u8>,
}

/// How the chunk that a piece belongs to is to be answered.
pub(super) enum Verdict {
    Accepted,
    /// The owner has the reply, and will give it.
    Deferred,
    Refused(u16),
}

impl Switchboard {
    /// Takes a piece from leg `id`. `reply` answers the chunk that it is part of.
    pub(super) fn receive(
        &mut self,
        id: u64,
        piece: Piece<'_>,
        reply: &Reply,
        egress: &mut Egress,
    ) -> Verdict {
        let Some(leg) = self.legs.get_mut(&id).filter(|leg| !leg.closing) else {
            return Verdict::Refused(481);
        };
        let relay_id = leg.setup.relay;
        let Some(relay) = self.relays.get_mut(&relay_id) else {
            return Verdict::Refused(481);
        };
        let config = &mut relay.config;
        // RFC 4975 7.1: a SEND without a body is not held back, so it must not make events.
        if piece.content_type.is_empty() && piece.end == End::More {
            return Verdict::Accepted;
        }
        let known = leg.incoming.iter().position(|m| &m.id == piece.message_id);
        let mut message = match known {
            Some(index) => leg.incoming.remove(index),
            // RFC 4975 7.1: a SEND without a body binds the connection or keeps it alive.
            None if piece.content_type.is_empty() => return Verdict::Accepted,
            None => Incoming {
                id: MessageId::from(piece.message_id).unwrap_or_default(),
                content_type: ContentType::from(piece.content_type).unwrap_or_default(),
                forwarded: (config.filter.as_mut())
                    .is_none_or(|filter| filter(LegId(id), piece.content_type, piece.body)),
                refused: None,
                received: 0,
                body: Vec::new(),
            },
        };

        let len = piece.body.len() as u64;
        let reach = piece.offset + len;
        let size = (message.received + len).max(piece.total.unwrap_or(0).max(reach));
        let oversize = size > config.limit();
        // Only a message that is kept whole has to come in order and to its stated length.
        let broken = config.collect == Collect::Messages
            && piece.end != End::Aborted
            && (piece.offset != message.received
                || piece.end == End::Complete && piece.total.is_some_and(|total| total != reach));
        if message.refused.is_none() {
            if oversize {
                message.refused = Some(config.oversize.status());
                self.home.counters.refuse(Refused::Oversize);
                let message_id = piece.message_id;
                self.abort(id, &mut message, egress);
                self.emit(id, || EventKind::Oversize {
                    message_id: message_id.into(),
                });
            } else if broken || reach > piece.total.unwrap_or(MAX_LENGTH) {
                message.refused = Some(400);
                self.home.counters.refuse(Refused::Malformed);
                self.abort(id, &mut message, egress);
            } else {
                leg.setup.shared.received_bytes.add(piece.body.len());
                message.received += len;
            }
        }

        let content_type = message.content_type;
        let mut piece = Piece {
            content_type: &content_type,
            ..piece
        };
        if piece.end == End::Complete {
            piece.total.get_or_insert(reach);
        }
        let verdict = match message.refused {
            Some(status) => Verdict::Refused(status),
            None => {
                if message.forwarded && !(piece.body.is_empty() && piece.end == End::More) {
                    self.forward(relay_id, piece, Some(id), egress);
                }
                self.collect((relay_id, id), &mut message, piece, reply)
            }
        };
        if piece.end == End::More {
            self.keep(id, message, egress);
        }
        verdict
    }

    /// Gives the owner what it asked for.
    fn collect(
        &mut self,
        (relay, leg): (u64, u64),
        message: &mut Incoming,
        piece: Piece<'_>,
        reply: &Reply,
    ) -> Verdict {
        let relay = self.relays.get_mut(&relay);
        let Some(relay) = relay.filter(|relay| relay.config.collect != Collect::Nothing) else {
            return Verdict::Accepted;
        };
        let deferred = relay.config.confirm && piece.end == End::Complete;
        let receipt = |bytes: usize| {
            let unanswered = deferred.then(|| (self.home.clone(), Box::new(reply.clone())));
            Receipt::new(relay.hold(bytes), unanswered)
        };
        let event = if relay.config.collect == Collect::Chunks {
            EventKind::Chunk {
                chunk: piece.to_chunk(),
                receipt: receipt(piece.body.len()),
            }
        } else {
            message.body.extend_from_slice(piece.body);
            if piece.end != End::Complete {
                return Verdict::Accepted;
            }
            let body = std::mem::take(&mut message.body);
            EventKind::Message {
                receipt: receipt(body.len()),
                chunk: Chunk::whole(piece.message_id, piece.content_type, body),
                forwarded: message.forwarded,
            }
        };
        relay.emit(leg, || event);
        match deferred {
            true => Verdict::Deferred,
            false => Verdict::Accepted,
        }
    }

    fn keep(&mut self, id: u64, message: Incoming, egress: &mut Egress) {
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        leg.incoming.push(message);
        if leg.incoming.len() > MAX_UNFINISHED {
            // One that was refused already is the cheapest to forget.
            let refused = leg.incoming.iter().position(|m| m.refused.is_some());
            let mut oldest = leg.incoming.remove(refused.unwrap_or(0));
            self.abort(id, &mut oldest, egress);
        }
    }

    /// Tells everyone who has part of a message from leg `id` that no more will come.
    fn abort(&mut self, id: u64, message: &mut Incoming, egress: &mut Egress) {
        message.body = Vec::new();
        let received @ 1.. = std::mem::take(&mut message.received) else {
            return;
        };
        let Some(relay_id) = self.legs.get(&id).map(|leg| leg.setup.relay) else {
            return;
        };
        let piece = Piece::abort(&message.id, &message.content_type, received);
        if message.forwarded {
            self.forward(relay_id, piece, Some(id), egress);
        }
        if let Some(relay) = self.relays.get_mut(&relay_id)
            && relay.config.collect == Collect::Chunks
        {
            let (chunk, receipt) = (piece.to_chunk(), Receipt::new(relay.hold(0), None));
            relay.emit(id, || EventKind::Chunk { chunk, receipt });
        }
    }

    pub(super) fn abort_all(&mut self, id: u64, egress: &mut Egress) {
        while let Some(mut message) = self.legs.get_mut(&id).and_then(|leg| leg.incoming.pop()) {
            self.abort(id, &mut message, egress);
        }
    }
}
