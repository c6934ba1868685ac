//! Writes and hashes a new blob.

use std::sync::Arc;

use bytes::Bytes;
use mbcast_storage::Commit;
use md5::Md5;
use object_store::{MultipartUpload, ObjectStoreExt};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::task::JoinHandle;

use super::{Blobs, path};
use crate::error::from_objects;
use crate::{Error, FileId};

/// A blob's hashes. FLUTE wants the MD5.
pub(crate) struct Digests {
    pub(crate) sha256: [u8; 32],
    pub(crate) md5: [u8; 16],
}

/// Writes a new blob. One part is hashed and stored, off the runtime's threads, while the next
/// is collected. Unless [`keep`](Self::keep) is called, dropping this deletes the blob.
pub(crate) struct Writer {
    blobs: Arc<Blobs>,
    id: FileId,
    /// Only ever used exclusively; the mutex makes the writer `Sync`.
    upload: Mutex<Option<Box<dyn MultipartUpload>>>,
    disowned: Option<Commit>,
    part: Vec<u8>,
    hashers: Arc<Mutex<(Sha256, Md5)>>,
    storing: Option<JoinHandle<Result<(), Error>>>,
    completed: bool,
    kept: bool,
}

impl Writer {
    pub(crate) async fn start(blobs: Arc<Blobs>, id: FileId) -> Result<Self, Error> {
        let upload = blobs
            .objects
            .put_multipart(&path(id))
            .await
            .map_err(from_objects)?;
        Ok(Self {
            disowned: (!blobs.shared).then(|| blobs.database.write([Blobs::expect(id)])),
            blobs,
            id,
            upload: Mutex::new(Some(upload)),
            part: Vec::new(),
            hashers: Arc::default(),
            storing: None,
            completed: false,
            kept: false,
        })
    }

    pub(crate) async fn write(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            if self.part.len() == self.blobs.part_bytes {
                self.store_part().await?;
                self.part.reserve_exact(self.blobs.part_bytes);
            }
            let (fitting, rest) =
                bytes.split_at(bytes.len().min(self.blobs.part_bytes - self.part.len()));
            self.part.extend_from_slice(fitting);
            bytes = rest;
        }
        Ok(())
    }

    /// Stores the last part.
    pub(crate) async fn flush(&mut self) -> Result<Digests, Error> {
        // Only now, as an upload may take longer than an orphan is left alone.
        if self.blobs.shared {
            self.disowned = Some(self.blobs.database.write([Blobs::expect(self.id)]));
        }
        self.store_part().await?;
        self.wait().await?;
        let (sha256, md5) = std::mem::take(&mut *self.hashers.lock());
        Ok(Digests {
            sha256: sha256.finalize().into(),
            md5: md5.finalize().into(),
        })
    }

    /// Makes the blob durable under its name, still as an orphan.
    pub(crate) async fn complete(&mut self) -> Result<(), Error> {
        if let Some(disowned) = self.disowned.take() {
            disowned.await?;
        }
        self.upload()?.complete().await.map_err(from_objects)?;
        self.completed = true;
        Ok(())
    }

    /// A record now owns the blob.
    pub(crate) fn keep(&mut self) {
        self.kept = true;
    }

    async fn store_part(&mut self) -> Result<(), Error> {
        self.wait().await?;
        let part = Bytes::from(std::mem::take(&mut self.part));
        let storing = self.upload()?.put_part(part.clone().into());
        let hashers = self.hashers.clone();
        let hashing = tokio::task::spawn_blocking(move || {
            let (sha256, md5) = &mut *hashers.lock();
            sha256.update(&part);
            md5.update(&part);
        });
        self.storing = Some(tokio::spawn(async move {
            storing.await.map_err(from_objects)?;
            hashing.await.map_err(Error::other)
        }));
        Ok(())
    }

    async fn wait(&mut self) -> Result<(), Error> {
        match self.storing.take() {
            Some(storing) => storing.await.map_err(Error::other)?,
            None => Ok(()),
        }
    }

    fn upload(&mut self) -> Result<&mut Box<dyn MultipartUpload>, Error> {
        self.upload.get_mut().as_mut().ok_or(Error::Removed)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // Without a runtime, the next start clears up.
        let (false, Ok(runtime)) = (self.kept, tokio::runtime::Handle::try_current()) else {
            return;
        };
        let unfinished = self.upload.get_mut().take().filter(|_| !self.completed);
        let (blobs, id) = (self.blobs.clone(), self.id);
        runtime.spawn(async move {
            if let Some(mut upload) = unfinished
                && let Err(error) = upload.abort().await
            {
                tracing::debug!(%error, "cannot abort an upload");
            }
            blobs.discard(id).await;
        });
    }
}
