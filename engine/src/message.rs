//! What a relay's owner sends and is told.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use mbcast_signalling::msrp::Flag;

use crate::shard::{Command, Home, MsrpCommand, Reply};
use crate::window::Hold;

/// Names a [`Leg`](crate::Leg) within its engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LegId(pub(crate) u64);

/// What follows a chunk: the flag of its end-line (RFC 4975 7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// More of the message is to come.
    More,
    /// This chunk ends the message.
    Complete,
    /// The message has been given up.
    Aborted,
}

impl End {
    pub(crate) fn from_flag(flag: Flag) -> Self {
        match flag {
            Flag::More => Self::More,
            Flag::Last => Self::Complete,
            Flag::Aborted => Self::Aborted,
        }
    }

    pub(crate) fn flag(self) -> Flag {
        match self {
            Self::More => Flag::More,
            Self::Complete => Flag::Last,
            Self::Aborted => Flag::Aborted,
        }
    }
}

/// An MSRP message or a part of one, of any size.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chunk {
    /// The Message-ID: 1 to 64 visible ASCII characters.
    pub message_id: String,
    /// The Content-Type, of at most 256 bytes.
    pub content_type: String,
    /// Where the body lies in the message, counted from 0.
    pub offset: u64,
    /// The length of the whole message, if known.
    pub total: Option<u64>,
    /// The bytes.
    pub body: Bytes,
    /// What follows.
    pub end: End,
}

impl Chunk {
    /// A whole message.
    pub fn whole(
        message_id: impl Into<String>,
        content_type: impl Into<String>,
        body: impl Into<Bytes>,
    ) -> Self {
        let body = body.into();
        let total = Some(body.len() as u64);
        Self::part(message_id, content_type, 0, total, body, End::Complete)
    }

    /// The part of a message that starts at `offset`.
    pub fn part(
        message_id: impl Into<String>,
        content_type: impl Into<String>,
        offset: u64,
        total: Option<u64>,
        body: impl Into<Bytes>,
        end: End,
    ) -> Self {
        Self {
            message_id: message_id.into(),
            content_type: content_type.into(),
            offset,
            total,
            body: body.into(),
            end,
        }
    }
}

/// Why a leg ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CloseReason {
    /// The member closed its connection.
    Peer,
    /// The member took its data too slowly, or not at all.
    Stalled,
    /// The member did not connect in time.
    NeverConnected,
    /// The member left a frame unfinished for too long.
    Idle,
    /// The member sent something that is not MSRP, or not TLS.
    Malformed,
    /// The connection broke or could not be made.
    Failed,
}

/// Something that happened on a leg.
///
/// Until it is dropped, an event counts against what the relay's members may send.
#[derive(Debug)]
#[non_exhaustive]
pub struct Event {
    /// The leg.
    pub leg: LegId,
    /// What happened.
    pub kind: EventKind,
    pub(crate) _hold: Hold,
}

/// What happened on a leg.
#[derive(Debug)]
#[non_exhaustive]
pub enum EventKind {
    /// The member has bound a connection to the leg.
    #[non_exhaustive]
    Connected {
        /// The member's end of it.
        peer: SocketAddr,
    },
    /// The leg has ended, for good. A leg that its owner dropped gives no such event.
    #[non_exhaustive]
    Closed {
        /// Why.
        reason: CloseReason,
    },
    /// A whole message has come, under [`Collect::Messages`](crate::Collect::Messages).
    #[non_exhaustive]
    Message {
        /// The message.
        chunk: Chunk,
        /// Whether it also went to the other members.
        forwarded: bool,
        /// Answers the sender.
        receipt: Receipt,
    },
    /// Part of a message has come, under [`Collect::Chunks`](crate::Collect::Chunks).
    #[non_exhaustive]
    Chunk {
        /// The part.
        chunk: Chunk,
        /// Holds the sender back, and for the last part answers it.
        receipt: Receipt,
    },
    /// A message was refused for its size. Whatever was forwarded of it has been aborted.
    #[non_exhaustive]
    Oversize {
        /// Its Message-ID.
        message_id: String,
    },
    /// The member answered 200 to the last chunk of a message sent to it by unicast.
    #[non_exhaustive]
    Delivered {
        /// Its Message-ID.
        message_id: String,
    },
    /// The member answered a chunk with an error, and gets no more of that message.
    #[non_exhaustive]
    Refused {
        /// Its Message-ID.
        message_id: String,
        /// The status code.
        status: u16,
    },
    /// The member sent a REPORT.
    #[non_exhaustive]
    Report {
        /// The Message-ID that it is about.
        message_id: String,
        /// The status code.
        status: u16,
        /// The bytes that it is about, counted from 0.
        range: Option<Range<u64>>,
    },
}

/// The duty to deal with received data. While 256 KiB of receipts are alive, the relay reads no
/// more from its members.
///
/// Under [`RelayConfig::confirm`](crate::RelayConfig::confirm), the receipt of a message's last
/// chunk also holds its response; dropped unanswered, it refuses with 403.
pub struct Receipt {
    _hold: Hold,
    unanswered: Option<(Arc<Home>, Box<Reply>)>,
}

impl Receipt {
    pub(crate) fn new(hold: Hold, unanswered: Option<(Arc<Home>, Box<Reply>)>) -> Self {
        Self {
            _hold: hold,
            unanswered,
        }
    }

    /// Lets the sender have its 200.
    pub fn accept(mut self) {
        self.answer(200);
    }

    /// Answers the sender with an error. A status that is not 4xx or 5xx becomes 403.
    pub fn refuse(mut self, status: u16) {
        if (400..600).contains(&status) {
            self.answer(status);
        }
    }

    fn answer(&mut self, status: u16) {
        if let Some((home, reply)) = self.unanswered.take() {
            let answer = MsrpCommand::Answer(reply, status);
            home.mailbox.post(Command::Msrp(answer));
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.answer(403);
    }
}

impl std::fmt::Debug for Receipt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Receipt")
            .field("holds_response", &self.unanswered.is_some())
            .finish()
    }
}
