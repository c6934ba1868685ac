//! Copies a data folder that may be in use.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use crate::folder::DATABASE_FILE;
use crate::{DataFolder, StorageError};

impl DataFolder {
    /// Copies the data folder at `from`, which a server may be using, to the new folder `to`.
    ///
    /// The copy holds everything acknowledged before the call, and appears only once it is whole.
    /// Returns its size in bytes.
    pub async fn back_up(from: &Path, to: &Path) -> Result<u64, StorageError> {
        let draft = to.with_added_extension("partial");
        let failed = |cause: io::Error| {
            let (from, to) = (from.display(), to.display());
            StorageError::Other(format!("cannot copy {from} to {to}: {cause}"))
        };
        if !from.join(DATABASE_FILE).exists() {
            return Err(failed(io::Error::other(
                "it is not a data folder that a server has used",
            )));
        }
        make_draft(from, &draft).map_err(failed)?;
        let copy = async {
            // A file is whole before its row is written, and its row goes before it does. So a
            // pass before the snapshot saves those about to go, and one after it those just come.
            copy_files(from, &draft).await?;
            snapshot(from, &draft).await.map_err(io::Error::other)?;
            let database = File::open(draft.join(DATABASE_FILE))?;
            database.sync_all()?;
            let bytes = copy_files(from, &draft).await? + database.metadata()?.len();
            fs::rename(&draft, to).map(|()| bytes)
        };
        copy.await.map_err(|error| {
            let _ = fs::remove_dir_all(&draft);
            failed(error)
        })
    }
}

fn make_draft(from: &Path, draft: &Path) -> io::Result<()> {
    fs::create_dir_all(draft.parent().unwrap_or(draft))?;
    DirBuilder::new()
        .mode(0o700)
        .create(draft)
        .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", draft.display())))?;
    if draft.canonicalize()?.starts_with(from.canonicalize()?) {
        fs::remove_dir(draft)?;
        return Err(io::Error::other(
            "a copy cannot lie inside the folder that it copies",
        ));
    }
    Ok(())
}

async fn snapshot(from: &Path, to: &Path) -> Result<(), sqlx::Error> {
    let options = SqliteConnectOptions::new().filename(from.join(DATABASE_FILE));
    let mut connection = options.disable_statement_logging().connect().await?;
    let target = std::path::absolute(to.join(DATABASE_FILE))?;
    let vacuum = sqlx::query("VACUUM INTO $1").bind(target.to_string_lossy());
    vacuum.execute(&mut connection).await?;
    connection.close().await
}

async fn copy_files(from: &Path, to: &Path) -> io::Result<u64> {
    let (from, to) = (PathBuf::from(from), PathBuf::from(to));
    tokio::task::spawn_blocking(move || copy_tree(&from, &to, true)).await?
}

/// Copies what is new or changed, but not the live database. Returns the bytes that `to` needs.
fn copy_tree(from: &Path, to: &Path, top: bool) -> io::Result<u64> {
    fs::create_dir_all(to)?;
    let mut bytes = 0;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        if top
            && name
                .as_encoded_bytes()
                .starts_with(DATABASE_FILE.as_bytes())
        {
            continue;
        }
        bytes += match copy_entry(&from.join(&name), &to.join(&name)) {
            // The server removed it meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => 0,
            copied => copied?,
        };
    }
    File::open(to)?.sync_all().map(|()| bytes)
}

fn copy_entry(from: &Path, to: &Path) -> io::Result<u64> {
    let source = fs::metadata(from)?;
    if source.is_dir() {
        return copy_tree(from, to, false);
    }
    let stamp = |metadata: &fs::Metadata| (metadata.len(), metadata.modified().ok());
    if source.is_file() && !fs::metadata(to).is_ok_and(|copy| stamp(&copy) == stamp(&source)) {
        fs::copy(from, to)?;
        let copy = File::open(to)?;
        copy.set_modified(source.modified()?)?;
        copy.sync_all()?;
    }
    Ok(source.len())
}
