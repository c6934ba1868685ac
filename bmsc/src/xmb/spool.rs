//! The folder of ingested files.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::body::Body;
use futures_util::StreamExt;
use md5::{Digest, Md5};
use tokio::task::spawn_blocking;

use super::archive::Archive;
use super::refusal::Refusal;
use super::store::FileRecord;
use crate::Config;
use crate::station::Tenure;

/// One batch is written and hashed while the next arrives, so an ingest holds twice this.
const BATCH_BYTES: usize = 256 << 10;

pub(super) struct Spool {
    folder: PathBuf,
    pub(super) archive: Option<Archive>,
    next_id: AtomicU64,
    used: AtomicU64,
    max_file_bytes: u64,
    max_stored_bytes: u64,
    corrupt: bool,
}

impl Spool {
    /// Opens its folder within `home`, and removes what a crash left there without a record.
    pub(super) fn open(
        home: &Path,
        records: &[FileRecord],
        config: &Config,
        tenure: Option<&Tenure>,
    ) -> io::Result<Arc<Self>> {
        let archive = tenure.map(|tenure| Archive::new(tenure, records));
        let folder = home.join(if archive.is_some() { "cache" } else { "files" });
        if archive.is_some() && folder.exists() {
            std::fs::remove_dir_all(&folder)?;
        }
        std::fs::create_dir_all(&folder)?;
        let known: HashSet<u64> = records.iter().map(|record| record.id).collect();
        for entry in std::fs::read_dir(&folder)? {
            let entry = entry?;
            let id = entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse::<u64>().ok());
            if id.is_some_and(|id| !known.contains(&id)) {
                std::fs::remove_file(entry.path())?;
            }
        }
        let next_id = match &archive {
            Some(archive) => archive.first_id,
            None => known.iter().max().map_or(1, |last| last + 1),
        };
        Ok(Arc::new(Self {
            folder,
            archive,
            next_id: AtomicU64::new(next_id),
            used: AtomicU64::new(records.iter().map(|record| record.length).sum()),
            max_file_bytes: config.xmb.max_file_bytes,
            max_stored_bytes: config.xmb.max_stored_bytes,
            corrupt: config.faults.xmb_corrupt_files,
        }))
    }

    pub(super) fn path(&self, id: u64) -> PathBuf {
        self.folder.join(id.to_string())
    }

    /// Whether a file has yet to be [brought](Self::hold) to its path.
    pub(super) fn lacks(&self, id: u64) -> bool {
        self.archive
            .as_ref()
            .is_some_and(|archive| archive.lacks(id))
    }

    /// Returns once a file that another node ingested is here. An error is worth retrying.
    pub(super) async fn hold(self: &Arc<Self>, record: &FileRecord) -> io::Result<()> {
        if !self.lacks(record.id) {
            return Ok(());
        }
        let (spool, record) = (self.clone(), record.clone());
        // In a task, so that it is not begun again for each caller that gives up.
        let fetch = tokio::spawn(async move {
            match &spool.archive {
                Some(archive) => archive.fetch(&record, &spool.path(record.id)).await,
                None => Ok(()),
            }
        });
        fetch.await?
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// Streams a body to disk and hashes it on the way. On return it survives a power cut,
    /// and in a cluster the loss of this node.
    pub(super) async fn receive(
        self: &Arc<Self>,
        body: Body,
        declared: Option<u64>,
    ) -> Result<Spooled, Refusal> {
        self.check(
            declared.unwrap_or(0),
            self.used_bytes().saturating_add(declared.unwrap_or(0)),
        )?;
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let spooled = Spooled {
            spool: self.clone(),
            id,
            length: 0,
            md5: [0; 16],
            kept: false,
        };
        // The writer owns the guard, so a cancelled ingest is removed only after its last write.
        let mut writing = spawn_blocking(move || {
            let file = File::create(spooled.spool.path(id))?;
            Ok::<_, Refusal>(Writer {
                file,
                hash: Md5::new(),
                spooled,
            })
        });
        let (mut chunks, mut batch) = (body.into_data_stream(), Vec::new());
        while let Some(chunk) = chunks.next().await {
            let cut_off = |error| Refusal::malformed(format_args!("the file was cut off: {error}"));
            batch.extend_from_slice(&chunk.map_err(cut_off)?);
            if batch.len() >= BATCH_BYTES {
                let writer = writing.await.map_err(io::Error::other)??;
                let full = std::mem::replace(&mut batch, Vec::with_capacity(BATCH_BYTES));
                writing = spawn_blocking(move || writer.write(full));
            }
        }
        let writer = writing.await.map_err(io::Error::other)??;
        let finished = spawn_blocking(move || writer.write(batch)?.finish()).await;
        let spooled = finished.map_err(io::Error::other)??;
        if let Some(archive) = &self.archive {
            archive.put(id, &self.path(id)).await?;
        }
        Ok(spooled)
    }

    /// Frees a file whose record is gone.
    pub(super) fn remove(&self, id: u64, length: u64) {
        self.used.fetch_sub(length, Ordering::Relaxed);
        if let Some(archive) = &self.archive {
            archive.remove(id);
        }
        let path = self.path(id);
        let remove = move || match std::fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!(path = %path.display(), %error, "cannot remove an ingested file");
            }
            _ => {}
        };
        // Unlinking gigabytes takes long enough to stall other tasks.
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(remove)),
            Err(_) => remove(),
        }
    }

    fn check(&self, length: u64, used: u64) -> Result<(), Refusal> {
        if length > self.max_file_bytes {
            Err(Refusal::too_large("a file", self.max_file_bytes))
        } else if used > self.max_stored_bytes {
            Err(Refusal::limit("stored bytes", self.max_stored_bytes))
        } else {
            Ok(())
        }
    }
}

struct Writer {
    file: File,
    hash: Md5,
    spooled: Spooled,
}

impl Writer {
    fn write(mut self, mut batch: Vec<u8>) -> Result<Self, Refusal> {
        let (spool, added) = (&self.spooled.spool, batch.len() as u64);
        self.spooled.length += added;
        spool.check(
            self.spooled.length,
            spool.used.fetch_add(added, Ordering::Relaxed) + added,
        )?;
        if spool.corrupt
            && let Some(first) = batch.first_mut()
        {
            *first ^= 1;
        }
        self.hash.update(&batch);
        self.file.write_all(&batch)?;
        Ok(self)
    }

    fn finish(mut self) -> Result<Spooled, Refusal> {
        if self.spooled.spool.archive.is_none() {
            self.file.sync_data()?;
            File::open(&self.spooled.spool.folder)?.sync_all()?;
        }
        self.spooled.md5 = self.hash.finalize().into();
        Ok(self.spooled)
    }
}

/// A file in the spool that has no record yet. Dropping it removes the file.
pub(super) struct Spooled {
    spool: Arc<Spool>,
    pub(super) id: u64,
    pub(super) length: u64,
    pub(super) md5: [u8; 16],
    kept: bool,
}

impl Spooled {
    /// Leaves the file to its record.
    pub(super) fn keep(mut self) {
        self.kept = true;
    }
}

impl Drop for Spooled {
    fn drop(&mut self) {
        if !self.kept {
            self.spool.remove(self.id, self.length);
        }
    }
}
