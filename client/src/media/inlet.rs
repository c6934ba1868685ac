//! Incoming MSRP, from the connection or from a bearer, as pieces of messages.

use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, Bytes, BytesMut};
use mbcast_signalling::msrp::{
    self, FailureReport, Flag, Frame, Head, Kind, Parser, TransactionId,
};
use mbcast_signalling::rtp;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::radio::Packet;
use crate::{Error, Via};

/// Some bytes of a message.
#[derive(Clone)]
pub(super) struct Piece {
    pub(super) message: Arc<str>,
    pub(super) content_type: Arc<str>,
    pub(super) offset: u64,
    pub(super) total: Option<u64>,
    pub(super) data: Bytes,
    /// Set on the last piece of a chunk.
    pub(super) flag: Option<Flag>,
    pub(super) via: Via,
    pub(super) arrived: Instant,
}

impl Piece {
    fn start(head: &Head, via: Via, arrived: Instant) -> Self {
        Self {
            message: head.message_id.unwrap_or_default().into(),
            content_type: head.content_type.unwrap_or_default().into(),
            offset: head.byte_range.map_or(0, |range| range.start - 1),
            total: head.byte_range.and_then(|range| range.total),
            data: Bytes::new(),
            flag: None,
            via,
            arrived,
        }
    }

    /// TS 24.582 6.5: a packet holds one whole SEND, which is taken whatever its `To-Path`.
    pub(super) fn from_bearer(packet: &Packet) -> Option<Self> {
        let (_, payload) = rtp::Header::parse(&packet.payload).ok()?;
        let frame = Frame::parse(payload)
            .ok()
            .filter(|frame| frame.head.kind == Kind::Send)?;
        let (data, flag) = (packet.payload.slice_ref(frame.body), Some(frame.flag));
        Some(Self {
            data,
            flag,
            ..Self::start(&frame.head, Via::Broadcast, packet.arrived)
        })
    }

    pub(super) fn end(&self) -> u64 {
        self.offset + self.data.len() as u64
    }

    /// The length of the whole message, if this piece shows it.
    pub(super) fn message_length(&self) -> Option<u64> {
        self.total
            .or((self.flag == Some(Flag::Last)).then(|| self.end()))
    }
}

/// A request that has been read to its end.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) transaction: TransactionId,
    pub(super) failure_report: FailureReport,
    pub(super) success_report: bool,
}

pub(super) enum Input {
    /// The request comes with the last piece of its chunk.
    Piece(Piece, Option<Request>),
    Response(TransactionId, u16),
    UnknownMethod(Request),
}

/// Reads an MSRP connection.
pub(super) struct Inlet<R> {
    stream: R,
    buffer: BytesMut,
    parser: Parser,
    /// The SEND that is being read, and where its next bytes belong.
    open: Option<(Piece, Request)>,
}

impl<R: AsyncRead + Unpin> Inlet<R> {
    pub(super) fn new(stream: R) -> Self {
        Self {
            stream,
            buffer: BytesMut::new(),
            parser: Parser::new(),
            open: None,
        }
    }

    /// The next input. The end of the stream is an error too. Safe to cancel.
    pub(super) async fn next(&mut self) -> Result<Input, Error> {
        loop {
            if let Some(input) = self.parse()? {
                return Ok(input);
            }
            // Small while only short messages come, so that an idle session is cheap.
            let in_long_message = self
                .open
                .as_ref()
                .is_some_and(|(piece, _)| piece.offset > 4096);
            self.buffer
                .reserve(if in_long_message { 64 * 1024 } else { 1024 });
            if self
                .stream
                .read_buf(&mut self.buffer)
                .await
                .map_err(Error::connection)?
                == 0
            {
                return Err(Error::connection("the server closed the media connection"));
            }
        }
    }

    fn parse(&mut self) -> Result<Option<Input>, Error> {
        while let (used, Some(event)) = self.parser.parse(&self.buffer).map_err(Error::protocol)? {
            let input = match (event, &mut self.open) {
                (msrp::Event::Body(_), Some((next, _))) => {
                    let piece = Piece {
                        data: self.buffer.split_to(used).freeze(),
                        ..next.clone()
                    };
                    next.offset = piece.end();
                    return Ok(Some(Input::Piece(piece, None)));
                }
                (msrp::Event::Body(_), None) => None,
                (msrp::Event::End(flag), open) => open.take().map(|(piece, request)| {
                    Input::Piece(
                        Piece {
                            flag: Some(flag),
                            arrived: Instant::now(),
                            ..piece
                        },
                        Some(request),
                    )
                }),
                (msrp::Event::Head(head), open) => {
                    let transaction = TransactionId::new(head.transaction)
                        .ok_or(Error::protocol(msrp::Error::StartLine))?;
                    let request = Request {
                        transaction,
                        failure_report: head.failure_report,
                        success_report: head.success_report,
                    };
                    *open = (head.kind == Kind::Send)
                        .then(|| (Piece::start(&head, Via::Unicast, Instant::now()), request));
                    match head.kind {
                        Kind::Response(status) => Some(Input::Response(transaction, status)),
                        Kind::Other(_) => Some(Input::UnknownMethod(request)),
                        Kind::Send | Kind::Report => None,
                    }
                }
            };
            self.buffer.advance(used);
            if input.is_some() {
                return Ok(input);
            }
        }
        Ok(None)
    }
}
