//! The frames of one connection: binding sessions to it, and passing on bodies as they come.

use std::net::SocketAddr;

use mbcast_signalling::msrp::{Error, Event, Head, Kind, Parser};
use smallvec::SmallVec;

use super::incoming::{ContentType, Verdict};
use super::piece::{MAX_PIECE, Piece};
use super::reply::Reply;
use super::switchboard::Switchboard;
use crate::counters::Refused;
use crate::shard::egress::Egress;
use crate::{Direction, End, EventKind};

/// Within a chunk, less body than this waits for more or for the next sweep. Every piece ends in a
/// short packet, so forwarding each TCP segment by itself would waste the bearer.
const MIN_PIECE: usize = 16 << 10;
/// A member that does not read its responses is not read from either.
const MAX_REPLIES: usize = 64 << 10;
/// A longer From-Path would be repeated in every SEND to that member.
const MAX_PATH: usize = 1024;

/// Why reading stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// More input is needed.
    Hungry,
    /// The connection will be put on the agenda when it can go on.
    Blocked,
}

/// The SEND whose body is being read.
struct OpenSend {
    leg: u64,
    content_type: ContentType,
    offset: u64,
    total: Option<u64>,
}

pub(super) struct Reader {
    peer: SocketAddr,
    secure: bool,
    parser: Parser,
    /// Whether a frame has begun and not ended.
    pub(super) in_frame: bool,
    /// None for a frame whose body is to be skipped.
    send: Option<OpenSend>,
    reply: Reply,
    /// Responses and reports that wait to be written.
    pub(super) replies: Vec<u8>,
    /// Whether they never will be, so that reading must not wait for them.
    pub(super) mute: bool,
    /// The legs bound to the connection, some of which may have gone.
    pub(super) legs: SmallVec<[u64; 2]>,
}

impl Reader {
    pub(super) fn new(connection: u64, peer: SocketAddr, secure: bool) -> Self {
        let mut reply = Reply::default();
        reply.connection = connection;
        Self {
            peer,
            secure,
            parser: Parser::new(),
            in_frame: false,
            send: None,
            reply,
            replies: Vec::new(),
            mute: false,
            legs: SmallVec::new(),
        }
    }

    /// Takes frames from the start of `input` and moves that on. With `eager`, takes a part of a
    /// body however short.
    pub(super) fn read(
        &mut self,
        input: &mut &[u8],
        eager: bool,
        board: &mut Switchboard,
        egress: &mut Egress,
    ) -> Result<Stop, Error> {
        while !input.is_empty() {
            if self.mute {
                self.replies.clear();
            } else if self.replies.len() > MAX_REPLIES {
                return Ok(Stop::Blocked);
            }
            // Parsing is on a copy, so that a step which cannot be taken yet leaves no trace.
            let mut parser = self.parser.clone();
            let (mut used, event) = parser.parse(&input[..input.len().min(MAX_PIECE)])?;
            let (body, end) = match event {
                None => break,
                Some(Event::Head(head)) => {
                    if !self.begin(&head, board) {
                        return Ok(Stop::Blocked);
                    }
                    (self.parser, self.in_frame, *input) = (parser, true, &input[used..]);
                    continue;
                }
                Some(Event::End(flag)) => (&[][..], Some(flag)),
                Some(Event::Body(body)) => {
                    let mut ahead = parser.clone();
                    // An end-line is at most 44 bytes.
                    match ahead.parse(&input[used..input.len().min(used + 64)])? {
                        (more, Some(Event::End(flag))) => {
                            (parser, used) = (ahead, used + more);
                            (body, Some(flag))
                        }
                        _ if body.len() >= MIN_PIECE || eager || self.send.is_none() => {
                            (body, None)
                        }
                        _ => break,
                    }
                }
            };
            if self.send.is_some() && !self.take(body, end.map(End::from_flag), board, egress) {
                return Ok(Stop::Blocked);
            }
            (self.parser, self.in_frame, *input) = (parser, end.is_none(), &input[used..]);
        }
        Ok(Stop::Hungry)
    }

    /// Whether the relay of `leg` is held back; if so, the connection joins those who wait for it.
    fn must_wait(&self, leg: u64, forwards: bool, board: &mut Switchboard) -> bool {
        let leg = board.legs.get(&leg);
        let Some(relay) = leg.and_then(|leg| board.relays.get_mut(&leg.setup.relay)) else {
            return false;
        };
        let held = relay.owner_blocks() || forwards && relay.outputs_block();
        if held && !relay.waiting.contains(&self.reply.connection) {
            relay.waiting.push(self.reply.connection);
        }
        held
    }

    /// Acts on the head of a frame. False if that has to wait.
    fn begin(&mut self, head: &Head<'_>, board: &mut Switchboard) -> bool {
        self.send = None;
        let id = board.find(head.to_path);
        let own = id.filter(|id| self.legs.contains(id));
        if let Some(id) = own {
            self.hear(id, board);
        }
        match (head.kind, own) {
            (Kind::Send, _) => {
                self.reply.set(head);
                match self.open_send(head, id, board) {
                    Ok(send) => self.send = Some(send),
                    Err((status, reason)) => self.refuse(status, reason, board),
                }
            }
            (Kind::Other(_), _) => {
                self.reply.set(head);
                self.refuse(501, Refused::UnknownMethod, board);
            }
            (Kind::Response(status), Some(id)) => {
                let leg = board.legs.get_mut(&id);
                if let Some(event) = leg.and_then(|l| l.handle_response(head.transaction, status)) {
                    board.emit(id, event);
                }
            }
            (Kind::Report, Some(id)) if self.must_wait(id, false, board) => return false,
            (Kind::Report, Some(id)) => match (head.message_id, head.status) {
                (Some(message_id), Some(status)) => board.emit(id, || EventKind::Report {
                    message_id: message_id.into(),
                    status,
                    range: (head.byte_range).and_then(|r| Some(r.start - 1..r.end.or(r.total)?)),
                }),
                _ => board.home.counters.refuse(Refused::Malformed),
            },
            // RFC 4975 7.1.2: a REPORT is never answered.
            (Kind::Report, None) => board.home.counters.refuse(Refused::UnknownSession),
            (Kind::Response(_), None) => {}
        }
        true
    }

    fn refuse(&mut self, status: u16, reason: Refused, board: &Switchboard) {
        board.home.counters.refuse(reason);
        self.reply.write(status, &mut self.replies);
    }

    /// Notes that the member of a bound leg has been heard.
    fn hear(&self, id: u64, board: &mut Switchboard) {
        let leg = board.legs.get_mut(&id);
        if leg.is_some_and(|leg| !std::mem::replace(&mut leg.connected, true)) {
            board.emit(id, || EventKind::Connected { peer: self.peer });
        }
    }

    fn open_send(
        &mut self,
        head: &Head<'_>,
        id: Option<u64>,
        board: &mut Switchboard,
    ) -> Result<OpenSend, (u16, Refused)> {
        let (id, leg) = (id.and_then(|id| Some((id, board.legs.get_mut(&id)?))))
            .filter(|(_, leg)| !leg.closing && (self.secure || !leg.setup.secure))
            .ok_or((481, Refused::UnknownSession))?;
        let receives_only = leg.setup.direction == Direction::RecvOnly;
        match leg.connection {
            Some(connection) if connection == self.reply.connection => {}
            // RFC 4975 5.4: a session is bound to the connection of its first request.
            Some(_) => return Err((506, Refused::AlreadyBound)),
            None if head.from_path.len() > MAX_PATH => return Err((400, Refused::Malformed)),
            None => {
                leg.connection = Some(self.reply.connection);
                leg.remote_path = head.from_path.into();
                self.legs.push(id);
                board.agenda.to_write[0].push_back(self.reply.connection);
                self.hear(id, board);
            }
        }
        let content_type = head.content_type.unwrap_or("");
        if let Some(content_type) = head.content_type {
            let message_id = head.message_id.unwrap_or("");
            if content_type.is_empty() || !Piece::names_fit(message_id, content_type) {
                return Err((400, Refused::Malformed));
            } else if receives_only {
                return Err((403, Refused::Forbidden));
            }
        }
        Ok(OpenSend {
            leg: id,
            content_type: ContentType::from(content_type).unwrap_or_default(),
            offset: head.byte_range.map_or(0, |range| range.start - 1),
            total: head.byte_range.and_then(|range| range.total),
        })
    }

    /// Takes body of the open SEND, and with `end` its end-line. False if that has to wait.
    fn take(
        &mut self,
        body: &[u8],
        end: Option<End>,
        board: &mut Switchboard,
        egress: &mut Egress,
    ) -> bool {
        let Some(send) = &self.send else { return true };
        let has_content = !send.content_type.is_empty();
        if has_content && self.must_wait(send.leg, true, board) {
            return false;
        }
        let reach = send.offset + body.len() as u64;
        if end == Some(End::Complete) && has_content {
            self.reply.completed = Some(send.total.unwrap_or(reach));
        }
        let piece = Piece {
            message_id: &self.reply.message_id,
            content_type: &send.content_type,
            offset: send.offset,
            total: send.total,
            body,
            end: end.unwrap_or(End::More),
        };
        match (board.receive(send.leg, piece, &self.reply, egress), end) {
            (Verdict::Accepted, None) => {
                self.send.iter_mut().for_each(|send| send.offset = reach);
                return true;
            }
            (Verdict::Accepted, Some(_)) => self.reply.write(200, &mut self.replies),
            // At once, even in mid-chunk, so that the sender can stop (RFC 4975 10.5).
            (Verdict::Refused(status), _) => self.reply.write(status, &mut self.replies),
            (Verdict::Deferred, _) => {}
        }
        self.send = None;
        true
    }
}
