//! Reads a blob, or ranges of it.

use std::fmt;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use object_store::ObjectStoreExt;

use super::cache::BLOCK_BYTES;
use super::{Blobs, path};
use crate::error::from_objects;
use crate::{Error, FileId};

/// Reads one blob through the cache.
pub(crate) struct Reader {
    blobs: Arc<Blobs>,
    id: FileId,
    size: u64,
    removed: Arc<AtomicBool>,
    urgent: bool,
    /// The last block used, and its offset.
    block: (u64, Bytes),
}

impl Reader {
    /// Reading fails once `removed` is set.
    pub(crate) fn new(blobs: Arc<Blobs>, id: FileId, size: u64, removed: Arc<AtomicBool>) -> Self {
        Self {
            blobs,
            id,
            size,
            removed,
            urgent: false,
            block: (0, Bytes::new()),
        }
    }

    /// An urgent reader does not queue for the disk.
    pub(crate) fn urgent(mut self, urgent: bool) -> Self {
        self.urgent = urgent;
        self
    }

    /// Reads the first block of `range`, so that a failure is known before an answer begins.
    pub(crate) async fn begin(&mut self, mut range: Range<u64>) -> Result<(), Error> {
        if !range.is_empty() {
            self.advance(&mut range).await?;
        }
        Ok(())
    }

    /// Appends the start of `range`, which is not empty and lies within the blob, to `out`.
    pub(crate) async fn copy_some(
        &mut self,
        range: &mut Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let within = self.advance(range).await?;
        out.extend_from_slice(&self.block.1[within]);
        Ok(())
    }

    /// The whole of `range`, which lies within the blob, without copying.
    pub(crate) fn stream(self, range: Range<u64>) -> FileStream {
        let pieces = stream::try_unfold((self, range), |(mut reader, mut range)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let within = reader.advance(&mut range).await?;
            Ok(Some((reader.block.1.slice(within), (reader, range))))
        });
        FileStream(pieces.fuse().boxed())
    }

    /// Takes from `range` what its first block holds, and gives where that is in the block.
    async fn advance(&mut self, range: &mut Range<u64>) -> Result<Range<usize>, Error> {
        if self.removed.load(Ordering::Relaxed) {
            return Err(Error::Removed);
        }
        let offset = range.start - range.start % BLOCK_BYTES;
        if self.block.0 != offset || self.block.1.is_empty() {
            let slot = self.blobs.cache.slot((self.id, offset / BLOCK_BYTES));
            let bytes = match slot.get() {
                Some(bytes) => bytes.clone(),
                None => Box::pin(self.load(&slot, offset, range.end)).await?,
            };
            self.block = (offset, bytes);
        }
        let end = range.end.min(offset + BLOCK_BYTES);
        let start = std::mem::replace(&mut range.start, end);
        Ok((start - offset) as usize..(end - offset) as usize)
    }

    /// Reads the block at `offset`, and puts some of those after it, up to `wanted`, in the cache.
    async fn load(
        &self,
        slot: &tokio::sync::OnceCell<Bytes>,
        offset: u64,
        wanted: u64,
    ) -> Result<Bytes, Error> {
        let _turn = match self.urgent {
            true => None,
            false => Some(self.blobs.reads.acquire().await.map_err(Error::other)?),
        };
        let read = || async {
            let blocks = (wanted - offset)
                .div_ceil(BLOCK_BYTES)
                .min(self.blobs.read_ahead);
            let end = self.size.min(offset + blocks * BLOCK_BYTES);
            match self
                .blobs
                .objects
                .get_range(&path(self.id), offset..end)
                .await
                .map_err(from_objects)
            {
                Ok(bytes) if bytes.len() as u64 == end - offset => {
                    Ok(self.keep_later_blocks(offset, bytes))
                }
                Ok(_) => Err(Error::other(
                    "a stored file is shorter than its record says",
                )),
                Err(Error::NotFound) => Err(Error::Removed),
                Err(error) => Err(error),
            }
        };
        slot.get_or_try_init(read).await.cloned()
    }

    /// Gives the first block. Each is copied, or it would keep the others in memory.
    fn keep_later_blocks(&self, offset: u64, bytes: Bytes) -> Bytes {
        let block = BLOCK_BYTES as usize;
        if bytes.len() <= block {
            return bytes;
        }
        for (number, later) in (offset / BLOCK_BYTES..).zip(bytes.chunks(block)).skip(1) {
            let _ = (self.blobs.cache.slot((self.id, number))).set(Bytes::copy_from_slice(later));
        }
        Bytes::copy_from_slice(&bytes[..block])
    }
}

/// The bytes of a file, in pieces.
pub struct FileStream(BoxStream<'static, Result<Bytes, Error>>);

impl FileStream {
    pub(crate) fn of(bytes: Bytes) -> Self {
        Self(stream::iter([Ok(bytes)]).boxed())
    }
}

impl Stream for FileStream {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for FileStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileStream").finish_non_exhaustive()
    }
}
