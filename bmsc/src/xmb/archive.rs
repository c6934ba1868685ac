//! In a cluster, ingested files are kept in the object store, and the spool is only a cache.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use futures_util::TryStreamExt;
use mbcast_storage::Database;
use md5::{Digest, Md5};
use object_store::buffered::BufWriter;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::sync::Semaphore;

use super::store::FileRecord;
use crate::station::Tenure;

/// The smallest part that S3 takes. A transfer holds up to three.
const PART_BYTES: usize = 5 << 20;
const TRANSFERS: usize = 8;
const BUFFER_BYTES: usize = 256 << 10;

pub(super) struct Archive {
    objects: Arc<dyn ObjectStore>,
    /// Each tenure names its files from a range of its own, so that a node which wakes after its
    /// time can harm no file of a later one.
    pub(super) first_id: u64,
    /// The files that earlier tenures left and this node does not have yet, with a lock each.
    absent: Mutex<HashMap<u64, Arc<tokio::sync::Mutex<()>>>>,
    transfers: Semaphore,
}

fn key(id: u64) -> object_store::path::Path {
    id.to_string().into()
}

impl Archive {
    pub(super) fn new(tenure: &Tenure, records: &[FileRecord]) -> Self {
        Self {
            objects: tenure.objects.clone(),
            first_id: tenure.number << 32,
            absent: Mutex::new(
                records
                    .iter()
                    .map(|record| (record.id, Arc::default()))
                    .collect(),
            ),
            transfers: Semaphore::new(TRANSFERS),
        }
    }

    pub(super) fn lacks(&self, id: u64) -> bool {
        self.absent.lock().contains_key(&id)
    }

    pub(super) async fn put(&self, id: u64, path: &Path) -> io::Result<()> {
        let _turn = self.transfers.acquire().await;
        let mut file = BufReader::with_capacity(BUFFER_BYTES, tokio::fs::File::open(path).await?);
        let mut object = BufWriter::with_capacity(self.objects.clone(), key(id), PART_BYTES)
            .with_max_concurrency(2);
        if let Err(error) = tokio::io::copy_buf(&mut file, &mut object).await {
            let _ = object.abort().await;
            return Err(error);
        }
        object.shutdown().await
    }

    /// Brings an absent file to `path`. An error is worth retrying: a file that is lost or damaged
    /// is given up, and then fails where it is opened.
    pub(super) async fn fetch(&self, record: &FileRecord, path: &Path) -> io::Result<()> {
        let Some(lock) = self.absent.lock().get(&record.id).cloned() else {
            return Ok(());
        };
        let (_lock, _turn) = (lock.lock().await, self.transfers.acquire().await);
        if !self.lacks(record.id) {
            return Ok(());
        }
        let draft = path.with_extension("part");
        let outcome = self.download(record, &draft).await;
        // Under the lock, so that a file removed meanwhile does not come back.
        let mut absent = self.absent.lock();
        let outcome = match outcome {
            Ok(()) if absent.contains_key(&record.id) => std::fs::rename(&draft, path),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidData) => {
                tracing::error!(file = record.id, %error, "an ingested file is lost");
                Ok(())
            }
            other => other,
        };
        let _ = std::fs::remove_file(draft);
        outcome.inspect(|()| drop(absent.remove(&record.id)))
    }

    /// Reads by ranges, so that no request lasts long.
    async fn download(&self, record: &FileRecord, to: &Path) -> io::Result<()> {
        let (mut file, mut hash) = (tokio::fs::File::create(to).await?, Md5::new());
        for start in (0..record.length).step_by(PART_BYTES) {
            let range = start..record.length.min(start + PART_BYTES as u64);
            let part = self.objects.get_range(&key(record.id), range).await?;
            file.write_all(&part).await?;
            hash = tokio::task::spawn_blocking(move || hash.chain_update(part)).await?;
        }
        file.flush().await?;
        match hash.finalize()[..] == record.md5 {
            true => Ok(()),
            false => Err(io::Error::new(
                ErrorKind::InvalidData,
                "it does not match its MD5",
            )),
        }
    }

    /// If that fails, the next tenure sweeps it up.
    pub(super) fn remove(&self, id: u64) {
        self.absent.lock().remove(&id);
        let objects = self.objects.clone();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { objects.delete(&key(id)).await });
        }
    }

    /// Gives the task that deletes what earlier tenures left without a record.
    pub(super) fn sweep(&self, database: Database) -> impl Future<Output = ()> + use<> {
        let known: HashSet<u64> = self.absent.lock().keys().copied().collect();
        let (objects, first_id) = (self.objects.clone(), self.first_id);
        let sweep = async move {
            // The records were read within the lease only if this node may still write.
            database.write([]).await.map_err(io::Error::other)?;
            let mut all = objects.list(None);
            while let Some(object) = all.try_next().await? {
                let id = object.location.as_ref().parse();
                if id.is_ok_and(|id| id < first_id && !known.contains(&id)) {
                    objects.delete(&object.location).await?;
                }
            }
            io::Result::Ok(())
        };
        async {
            if let Err(error) = sweep.await {
                tracing::warn!(%error, "stray ingested files stay until the next takeover");
            }
        }
    }
}
