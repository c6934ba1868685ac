//! Outgoing MSRP.

use std::collections::HashMap;
use std::ops::Range;

use mbcast_signalling::msrp::{ByteRange, FailureReport, Flag, Head, Kind, TransactionId};
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};

use super::inlet::Request;
use crate::Error;

/// RFC 4975 §7.1.1: a longer chunk must be interruptible, and so must not state its end.
const FIXED_CHUNK: usize = 2048;
const QUEUED_FRAMES: usize = 32;

/// One chunk of a message.
pub(super) struct Chunk<'a> {
    pub(super) message: &'a str,
    pub(super) content_type: Option<&'a str>,
    pub(super) offset: u64,
    pub(super) total: u64,
    pub(super) data: &'a [u8],
}

/// The status that the server will give a chunk.
pub(super) struct Answer(oneshot::Receiver<u16>);

impl Answer {
    pub(super) async fn accepted(self) -> Result<(), Error> {
        match self.0.await {
            Ok(200) => Ok(()),
            Ok(status) => Err(Error::Msrp(status)),
            Err(_) => Err(Error::SessionEnded),
        }
    }
}

/// The frames that wait to be written. Each is written whole, whatever becomes of its sender.
pub(super) struct Frames(mpsc::Receiver<Vec<u8>>);

impl Frames {
    /// Writes until the connection fails.
    pub(super) async fn write_to(mut self, mut stream: impl AsyncWrite + Unpin) {
        while let Some(frame) = self.0.recv().await {
            if stream.write_all(&frame).await.is_err() || stream.flush().await.is_err() {
                break;
            }
        }
    }
}

/// The sending half of an MSRP session.
pub(super) struct Outlet {
    to_path: String,
    from_path: String,
    frames: mpsc::Sender<Vec<u8>>,
    /// `None` once no answer can come.
    unanswered: Mutex<Option<HashMap<TransactionId, oneshot::Sender<u16>>>>,
}

impl Outlet {
    pub(super) fn new(to_path: String, from_path: String) -> (Self, Frames) {
        let (frames, queue) = mpsc::channel(QUEUED_FRAMES);
        (
            Self {
                to_path,
                from_path,
                frames,
                unanswered: Mutex::new(Some(HashMap::new())),
            },
            Frames(queue),
        )
    }

    pub(super) async fn send(&self, chunk: Chunk<'_>) -> Result<Answer, Error> {
        let transaction = unused_in(chunk.data);
        let end = chunk.offset + chunk.data.len() as u64;
        let mut head = self.head(&transaction, Kind::Send);
        (head.message_id, head.content_type) = (Some(chunk.message), chunk.content_type);
        let stated_end = (chunk.data.len() <= FIXED_CHUNK).then_some(end);
        head.byte_range = Some(ByteRange {
            start: chunk.offset + 1,
            end: stated_end,
            total: Some(chunk.total),
        });
        let (tell, answer) = oneshot::channel();
        (self.unanswered.lock().as_mut())
            .ok_or(Error::SessionEnded)?
            .insert(transaction, tell);
        self.write(
            &head,
            chunk.data,
            if end == chunk.total {
                Flag::Last
            } else {
                Flag::More
            },
        )
        .await?;
        Ok(Answer(answer))
    }

    /// Reports that `range` of a message came, with status 200, or that it did not.
    pub(super) async fn report(&self, message: &str, range: Range<u64>, total: u64, status: u16) {
        let transaction = unused_in(&[]);
        let mut head = self.head(&transaction, Kind::Report);
        (head.message_id, head.status) = (Some(message), Some(status));
        head.byte_range = Some(ByteRange {
            start: range.start + 1,
            end: Some(range.end),
            total: Some(total),
        });
        // A closed connection is noticed by its reader.
        let _ = self.write(&head, &[], Flag::Last).await;
    }

    pub(super) async fn respond(&self, request: Request, status: u16) {
        let wanted = match request.failure_report {
            FailureReport::Yes => true,
            FailureReport::Partial => status != 200,
            FailureReport::No => false,
        };
        if wanted {
            let _ = self
                .write(
                    &self.head(&request.transaction, Kind::Response(status)),
                    &[],
                    Flag::Last,
                )
                .await;
        }
    }

    pub(super) fn answered(&self, transaction: TransactionId, status: u16) {
        if let Some(unanswered) = &mut *self.unanswered.lock()
            && let Some(tell) = unanswered.remove(&transaction)
        {
            let _ = tell.send(status);
        }
    }

    /// Fails every chunk that awaits its answer, and all later ones.
    pub(super) fn abandon(&self) {
        *self.unanswered.lock() = None;
    }

    fn head<'a>(&'a self, transaction: &'a TransactionId, kind: Kind<'a>) -> Head<'a> {
        Head::new(transaction.as_str(), kind, &self.to_path, &self.from_path)
    }

    async fn write(&self, head: &Head<'_>, body: &[u8], flag: Flag) -> Result<(), Error> {
        let mut frame = Vec::with_capacity(head.encoded_len() + body.len() + head.end_len());
        head.write_frame(body, flag, &mut frame);
        self.frames
            .send(frame)
            .await
            .map_err(|_| Error::SessionEnded)
    }
}

fn unused_in(body: &[u8]) -> TransactionId {
    loop {
        let transaction = TransactionId::from_number(rand::random());
        if !transaction.occurs_in(body) {
            return transaction;
        }
    }
}
