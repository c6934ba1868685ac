//! The folder that holds a deployment's state.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::{Database, StorageError};

/// The version of the folder's layout. Each component's tables have a version of their own.
const FORMAT: u64 = 1;
const FORMAT_FILE: &str = "format";
pub(crate) const DATABASE_FILE: &str = "state.db";

/// A data folder, locked against other processes until this is dropped.
#[derive(Debug)]
pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    /// Opens the folder, making it, for its owner alone, if there is none.
    pub fn open(path: &Path) -> Result<Self, StorageError> {
        let failed = |e: io::Error| {
            StorageError::Other(format!(
                "cannot use the data folder {}: {e}",
                path.display()
            ))
        };
        (DirBuilder::new().recursive(true).mode(0o700).create(path)).map_err(failed)?;
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let mut marker = options.open(path.join(FORMAT_FILE)).map_err(failed)?;
        marker.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StorageError::InUse(path.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let mut text = String::new();
        ((&marker).take(64).read_to_string(&mut text)).map_err(failed)?;
        if text.is_empty() {
            writeln!(marker, "{FORMAT}")
                .and_then(|()| marker.sync_all())
                .map_err(failed)?;
        } else {
            let unreadable = |_| failed(io::Error::other("its `format` file holds no version"));
            let found = text.trim().parse().map_err(unreadable)?;
            if found > FORMAT {
                return Err(StorageError::TooNew {
                    what: format!("the data folder {}", path.display()),
                    found,
                    known: FORMAT,
                });
            }
        }
        Ok(Self {
            path: path.into(),
            _lock: marker,
        })
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the folder's embedded database.
    pub async fn database(&self) -> Result<Database, StorageError> {
        Database::open(&self.path.join(DATABASE_FILE)).await
    }
}
