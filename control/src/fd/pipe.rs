//! An xMB push of a file that is still arriving (TS 23.282 7.5.2.7.2, note 4).
//!
//! A BM-SC sends a pushed file only once it has all of it. Keeping the last byte back therefore
//! keeps the file off the air until it has been checked and the members have been told.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::broadcast::Failure;

/// Chunks that wait for the BM-SC. Beyond these the sender waits too.
const QUEUE: usize = 8;
/// How long a BM-SC that takes nothing may hold the sender up.
const STALL: Duration = Duration::from_secs(5);

/// Dropped before [`finish`](Self::finish), it cuts the push off.
pub(super) struct Pipe {
    chunks: mpsc::Sender<Bytes>,
    /// Bytes still to go before the last.
    room: u64,
    last: Option<Bytes>,
    push: AbortOnDropHandle<Result<(), mbcast_xmb::Error>>,
}

impl Pipe {
    /// Has `push` send the `size` bytes that are to be written.
    pub(super) fn open<F>(
        size: u64,
        push: impl FnOnce(BoxStream<'static, io::Result<Bytes>>) -> F,
    ) -> Self
    where
        F: Future<Output = Result<(), mbcast_xmb::Error>> + Send + 'static,
    {
        let (chunks, queue) = mpsc::channel::<Bytes>(QUEUE);
        let body = stream::try_unfold((queue, size), |(mut queue, left)| async move {
            if left == 0 {
                return Ok(None);
            }
            let Some(chunk) = queue.recv().await else {
                return Err(io::Error::other("the file was given up"));
            };
            let left = left.saturating_sub(chunk.len() as u64);
            Ok(Some((chunk, (queue, left))))
        });
        Self {
            chunks,
            room: size.saturating_sub(1),
            last: None,
            push: AbortOnDropHandle::new(tokio::spawn(push(body.boxed()))),
        }
    }

    /// Passes on the file's next bytes. After an error the pipe is of no more use.
    pub(super) async fn write(&mut self, mut bytes: Bytes) -> Result<(), Failure> {
        if bytes.len() as u64 > self.room {
            self.last = Some(bytes.split_off(self.room as usize));
        }
        self.room -= bytes.len() as u64;
        if !bytes.is_empty() {
            self.chunks.send_timeout(bytes, STALL).await?;
        }
        Ok(())
    }

    pub(super) fn is_open(&self) -> bool {
        !self.push.is_finished()
    }

    /// Sends the last byte, and waits until the BM-SC has stored the file.
    pub(super) async fn finish(self) -> Result<(), Failure> {
        let last = self.last.ok_or("the file is not whole")?;
        // If nothing takes it, the push's own outcome says why.
        drop(self.chunks.send(last).await);
        Ok(self.push.await??)
    }
}
