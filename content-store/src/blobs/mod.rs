//! The bytes of files, in an object store.
//!
//! A blob that no record owns, because it is not yet published or is being removed, is listed as
//! an orphan in the database. Whatever the moment of a crash, the next start finds and deletes it.

mod cache;
mod reader;
mod writer;

pub use reader::FileStream;
pub(crate) use reader::Reader;
pub(crate) use writer::{Digests, Writer};

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use mbcast_storage::{Database, Statement};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::sync::Semaphore;

use crate::error::from_objects;
use crate::{Error, FileId};
use cache::Cache;

const SCHEMA: &[&str] = &["CREATE TABLE content_orphans (id TEXT PRIMARY KEY)"];
/// What an upload holds in memory before it is written to a folder.
const LOCAL_PART_BYTES: usize = 1 << 20;
/// The smallest part that S3 takes.
const REMOTE_PART_BYTES: usize = 5 << 20;
/// Reads of the object store at once, not counting those for emergencies.
const READS: usize = 16;

pub(crate) struct Blobs {
    objects: Arc<dyn ObjectStore>,
    database: Database,
    cache: Cache,
    reads: Semaphore,
    part_bytes: usize,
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
        };
        for row in blobs
            .database
            .query(Statement::new("SELECT id FROM content_orphans"))
            .await?
        {
            blobs.discard(row.get::<String>(0)?.parse()?).await;
        }
        Ok(Arc::new(blobs))
    }

    /// Lists a blob as an orphan. Commit this before the blob exists, or with its record's deletion.
    pub(crate) fn disown(id: FileId) -> Statement {
        Statement::new("INSERT INTO content_orphans (id) VALUES ($1) ON CONFLICT DO NOTHING")
            .bind(id.to_string())
    }

    /// Takes a blob off the list. Commit this with the record that owns it.
    pub(crate) fn adopt(id: FileId) -> Statement {
        Statement::new("DELETE FROM content_orphans WHERE id = $1").bind(id.to_string())
    }

    /// Makes an orphan with the same bytes. In a folder that is a hard link.
    pub(crate) async fn copy(&self, from: FileId) -> Result<FileId, Error> {
        let to = FileId::random();
        self.database.write([Self::disown(to)]).await?;
        let copied = self.objects.copy(&path(from), &path(to)).await;
        if copied.is_err() {
            self.discard(to).await;
        }
        copied.map(|()| to).map_err(from_objects)
    }

    /// Deletes an orphan. If that fails it stays listed, for the next start.
    pub(crate) async fn discard(&self, id: FileId) {
        self.cache.forget(id);
        match self.objects.delete(&path(id)).await.map_err(from_objects) {
            Ok(()) | Err(Error::NotFound) => drop(self.database.write([Self::adopt(id)])),
            Err(error) => tracing::warn!(%error, "cannot delete a stored file"),
        }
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
