//! Checks a whole object and gives it its name in the output folder, in one step.

use std::fs::{self, File, Permissions};
use std::io::{self, Seek};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::download::Download;
use super::{ReceiveError, ReceiverConfig};
use crate::FileEntry;
use crate::compression::Compression;
use crate::source::digest;

/// `name` is relative and has only plain components.
pub(super) fn publish(
    config: &ReceiverConfig,
    download: &mut Download,
    entry: &FileEntry,
    name: &Path,
) -> Result<PathBuf, ReceiveError> {
    let mut intact = entry.md5.is_none() || entry.md5 == Some(download.digest()?);
    let (lasting, mut path) = (download.store.is_lasting(), download.store.content_path());
    let mut length = download.progress.length;
    let mut file = download.store.content()?;
    let mut expanded;
    if let Some(encoding) = &entry.content_encoding {
        let compression = Compression::from_name(encoding).map_err(ReceiveError::Unsupported)?;
        let limit = entry.length.unwrap_or(u64::MAX).min(config.max_file_bytes);
        expanded = tempfile::tempfile_in(&config.out_dir)?;
        length = compression.expand(file, &mut expanded, limit)?;
        (file, path) = (&expanded, None);
        // Senders differ on whether the digest is taken before or after the content encoding.
        intact = intact || entry.md5 == Some(digest(file, length)?);
    }
    if !intact {
        return Err(ReceiveError::DigestMismatch);
    }
    if let Some(declared) = entry.length.filter(|&declared| declared != length) {
        return Err(ReceiveError::LengthMismatch {
            declared,
            actual: length,
        });
    }
    if lasting {
        // The state that would rebuild the file is about to be removed.
        file.sync_data()?;
    }
    let target = config.out_dir.join(name);
    let folder = make_folders(&config.out_dir, name)?;
    if (config.state_dir.as_ref()).is_some_and(|state| same_folder(state, &folder)) {
        return Err(io::Error::other("its name leads into the state folder").into());
    }
    let moved = match path {
        Some(path) => fs::rename(path, &target),
        None => link(file, &folder, &target),
    };
    if moved.is_err() {
        copy(file, &folder, &target)?;
    }
    Ok(target)
}

/// Whether two paths lead to one folder, however they are spelled.
fn same_folder(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| path.metadata().map(|found| (found.dev(), found.ino()));
    matches!((identity(a), identity(b)), (Ok(a), Ok(b)) if a == b)
}

/// Makes the folders above `name` and returns the last. A symbolic link is not followed.
fn make_folders(root: &Path, name: &Path) -> io::Result<PathBuf> {
    let mut folder = root.to_owned();
    for part in name.parent().into_iter().flatten() {
        folder.push(part);
        match fs::create_dir(&folder) {
            Err(e) if e.kind() != io::ErrorKind::AlreadyExists => return Err(e),
            Err(_) if !folder.symlink_metadata()?.is_dir() => {
                let message = format!("{} is a link or a file, not a folder", folder.display());
                return Err(io::Error::new(io::ErrorKind::NotADirectory, message));
            }
            _ => {}
        }
    }
    Ok(folder)
}

/// Names a file that was opened with `O_TMPFILE`, in the way that open(2) describes.
fn link(file: &File, folder: &Path, target: &Path) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    use rustix::fs::{AtFlags, CWD, linkat};

    let source = format!("/proc/self/fd/{}", file.as_raw_fd());
    let link = |name: &Path| Ok(linkat(CWD, &source, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
    // Only a rename replaces an earlier version.
    link(target).or_else(|_: io::Error| {
        Ok(tempfile::Builder::new()
            .make_in(folder, link)?
            .persist(target)?)
    })
}

/// For another file system, or one without `O_TMPFILE`.
fn copy(mut file: &File, folder: &Path, target: &Path) -> io::Result<()> {
    let mut copy = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder)?;
    file.rewind()?;
    io::copy(&mut file, copy.as_file_mut())?;
    copy.as_file().sync_data()?;
    copy.persist(target)?;
    Ok(())
}
