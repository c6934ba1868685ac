//! The bytes of files, in an object store.
//!
//! A blob that no record owns, because it is not yet published or is being removed, is listed as
//! an orphan in the database. Whatever the moment of a crash, the next start finds and deletes it.
//! Where nodes share the blobs, an orphan may be another's work in hand, so it is deleted only
//! when it is due. Either it is condemned or it is adopted: the database decides which.

mod cache;
mod reader;
mod writer;

pub use reader::FileStream;
pub(crate) use reader::Reader;
pub(crate) use writer::{Digests, Writer};

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mbcast_storage::{Database, Statement};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::sync::Semaphore;

use crate::error::from_objects;
use crate::{Error, FileId, time};
use cache::Cache;

const SCHEMA: &[&str] =
    &["CREATE TABLE content_orphans (id TEXT PRIMARY KEY, due BIGINT NOT NULL)"];
/// How long a new blob has to get its record, from when its last part is written.
const GRACE: Duration = Duration::from_secs(3600);
/// What an upload holds in memory before it is written to a folder.
const LOCAL_PART_BYTES: usize = 1 << 20;
/// The smallest part that S3 takes.
const REMOTE_PART_BYTES: usize = 5 << 20;
/// A request to S3 costs as much as a megabyte does.
const REMOTE_READ_AHEAD: u64 = 8;
/// Reads of the object store at once, not counting those for emergencies.
const READS: usize = 16;

pub(crate) struct Blobs {
    objects: Arc<dyn ObjectStore>,
    database: Database,
    cache: Cache,
    reads: Semaphore,
    part_bytes: usize,
    /// Blocks that one read may fetch.
    read_ahead: u64,
    shared: bool,
}

fn path(id: FileId) -> Path {
    id.to_string().into()
}

impl Blobs {
    pub(crate) async fn open(
        objects: Option<Arc<dyn ObjectStore>>,
        folder: PathBuf,
        database: Database,
        cache_bytes: usize,
    ) -> Result<Arc<Self>, Error> {
        database.migrate("content-blobs", SCHEMA).await?;
        let shared = objects.is_some() && database.is_shared();
        let read_ahead = objects.as_ref().map_or(1, |_| REMOTE_READ_AHEAD);
        let (objects, part_bytes) = match objects {
            Some(objects) => (objects, REMOTE_PART_BYTES),
            None => (
                tokio::task::spawn_blocking(|| open_folder(folder))
                    .await
                    .map_err(Error::other)??,
                LOCAL_PART_BYTES,
            ),
        };
        let blobs = Self {
            objects,
            database,
            cache: Cache::new(cache_bytes),
            reads: Semaphore::new(READS),
            part_bytes,
            read_ahead,
            shared,
        };
        if !shared {
            let orphans = Statement::new("SELECT id FROM content_orphans");
            for row in blobs.database.query(orphans).await? {
                blobs.erase(row.get::<String>(0)?.parse()?).await;
            }
        }
        Ok(Arc::new(blobs))
    }

    /// Whether other nodes use the same blobs and records.
    pub(crate) fn is_shared(&self) -> bool {
        self.shared
    }

    /// Lists a new blob as an orphan. Commit this before the blob exists.
    fn expect(id: FileId) -> Statement {
        Self::list(id, time::from_now(GRACE))
    }

    /// Condemns a blob. Commit this with its record's deletion.
    pub(crate) fn disown(id: FileId) -> Statement {
        Self::list(id, 0)
    }

    fn list(id: FileId, due: u64) -> Statement {
        Statement::new(
            "INSERT INTO content_orphans (id, due) VALUES ($1, $2) ON CONFLICT DO NOTHING",
        )
        .bind(id.to_string())
        .bind(due)
    }

    /// Takes a blob off the list, unless it is condemned. Commit this with the record that owns it.
    pub(crate) fn adopt(id: FileId) -> Statement {
        Statement::new("DELETE FROM content_orphans WHERE id = $1 AND due > 0")
            .bind(id.to_string())
            .must_change()
    }

    /// Makes an orphan with the same bytes. In a folder that is a hard link.
    pub(crate) async fn copy(&self, from: FileId) -> Result<FileId, Error> {
        let to = FileId::random();
        self.database.write([Self::expect(to)]).await?;
        let copied = self.objects.copy(&path(from), &path(to)).await;
        if copied.is_err() {
            self.discard(to).await;
        }
        copied.map(|()| to).map_err(from_objects)
    }

    /// Deletes a blob that was to be adopted, unless it has been.
    ///
    /// With a shared database, a write that seemed to fail may have been stored. With a folder, no
    /// write must be needed to free a full disk.
    pub(crate) async fn discard(&self, id: FileId) {
        let condemn = Statement::new("UPDATE content_orphans SET due = 0 WHERE id = $1");
        let condemn = condemn.bind(id.to_string());
        if !self.shared || self.database.write([condemn]).await == Ok(vec![1]) {
            self.erase(id).await;
        }
    }

    /// Deletes a condemned blob. If that fails it stays listed, for later.
    pub(crate) async fn erase(&self, id: FileId) {
        self.cache.forget(id);
        match self.objects.delete(&path(id)).await.map_err(from_objects) {
            Ok(()) | Err(Error::NotFound) => {
                let unlist = Statement::new("DELETE FROM content_orphans WHERE id = $1");
                drop(self.database.write([unlist.bind(id.to_string())]));
            }
            Err(error) => tracing::warn!(%error, "cannot delete a stored file"),
        }
    }

    /// Deletes some of the orphans that are due, whichever node left them.
    pub(crate) async fn sweep(&self) -> Result<(), Error> {
        let due = Statement::new("SELECT id FROM content_orphans WHERE due <= $1 LIMIT 256");
        for row in self.database.query(due.bind(time::now())).await? {
            self.discard(row.get::<String>(0)?.parse()?).await;
        }
        Ok(())
    }
}

fn open_folder(folder: PathBuf) -> Result<Arc<dyn ObjectStore>, Error> {
    let prepare = || -> io::Result<()> {
        std::fs::create_dir_all(&folder)?;
        // `object_store` writes to `<name>#<number>` first, and does not list what a crash left.
        for entry in std::fs::read_dir(&folder)? {
            let entry = entry?;
            if entry
                .file_name()
                .to_string_lossy()
                .split_once('#')
                .is_some_and(|(id, _)| id.parse::<FileId>().is_ok())
            {
                std::fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    };
    prepare().map_err(|error| {
        Error::Other(format!(
            "cannot use the folder {}: {error}",
            folder.display()
        ))
    })?;
    Ok(Arc::new(
        LocalFileSystem::new_with_prefix(&folder)
            .map_err(from_objects)?
            .with_fsync(true),
    ))
}
