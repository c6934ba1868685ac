//! Where a file grows, out of sight, until it is whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use mbcast_signalling::{Body, mime};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::Error;

/// Leaves room for a number within the 255 bytes that file systems allow.
const MAX_NAME_BYTES: usize = 240;
const OFFER: &str = "offer";

/// A hidden folder beside the received files, removed when this is dropped unless it is to be resumed.
pub(crate) struct Staging {
    path: PathBuf,
    pub(super) resumable: bool,
}

impl Staging {
    /// With an `offer`, the folder outlives the process, and what it already holds is kept.
    pub(super) fn create(
        downloads: &Path,
        client: Uuid,
        key: Uuid,
        offer: Option<&Body>,
    ) -> Result<Self, Error> {
        let path = place(downloads, client, key);
        fs::create_dir_all(&path).map_err(Error::at(&path))?;
        let mut staging = Self {
            path,
            resumable: false,
        };
        if let Some(offer) = offer {
            let (fresh, path) = (staging.path.join("offer.new"), staging.path.join(OFFER));
            let written = fs::write(&fresh, offer.encode_document("mixed", mime::INFO));
            written
                .and_then(|()| fs::rename(fresh, &path))
                .map_err(Error::at(&path))?;
            staging.resumable = true;
        }
        Ok(staging)
    }

    /// Moves an unfinished download to where `create` looks for it, whatever its folder was named.
    pub(super) fn adopt(
        found: &Path,
        downloads: &Path,
        client: Uuid,
        key: Uuid,
    ) -> Result<(), Error> {
        fs::rename(found, place(downloads, client, key)).map_err(Error::at(found))
    }

    /// The folders and offers of the downloads that `client` left unfinished. Folders without one are removed.
    pub(super) fn unfinished(downloads: &Path, client: Uuid) -> Vec<(PathBuf, Body)> {
        let entries = fs::read_dir(downloads).into_iter().flatten().flatten();
        let ours = entries.filter(|entry| {
            entry
                .file_name()
                .to_string_lossy()
                .starts_with(&prefix(client))
        });
        let offers = ours.filter_map(|entry| {
            let document = fs::read(entry.path().join(OFFER)).ok().map(Bytes::from);
            let offer = document.and_then(|document| Body::parse_document(&document).ok());
            if offer.is_none() {
                drop(Self {
                    path: entry.path(),
                    resumable: false,
                });
            }
            Some((entry.path(), offer?))
        });
        offers.collect()
    }

    pub(super) fn folder(&self) -> &Path {
        &self.path
    }

    /// The file of a download by HTTP or MSRP.
    pub(crate) fn file(&self) -> PathBuf {
        self.path.join("file")
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.resumable
            && let Err(error) = remove_folder(&self.path)
        {
            tracing::warn!(%error, path = %self.path.display(), "cannot remove a partial download");
        }
    }
}

fn place(downloads: &Path, client: Uuid, key: Uuid) -> PathBuf {
    downloads.join(format!("{}{}", prefix(client), key.simple()))
}

/// A cancelled download may still be creating its file on the blocking pool, just as the folder
/// has been emptied. A second pass takes that file too.
fn remove_folder(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => fs::remove_dir_all(path),
        outcome => outcome,
    }
}

fn prefix(client: Uuid) -> String {
    format!(".partial-{}-", client.simple())
}

/// A file's size and SHA-256 digest.
pub(super) fn digest(path: &Path) -> io::Result<(u64, [u8; 32])> {
    let (mut file, mut hasher, mut size) = (File::open(path)?, Sha256::new(), 0);
    let mut buffer = vec![0; 128 * 1024];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok((size, hasher.finalize().into())),
            length => {
                hasher.update(&buffer[..length]);
                size += length as u64;
            }
        }
    }
}

/// One visible path component, however the sender spelt the name.
pub(super) fn safe_name(name: &str) -> Option<String> {
    let last = name
        .rsplit(['/', '\\'])
        .next()?
        .trim_start_matches(|c: char| c == '.' || c.is_whitespace())
        .trim_end();
    // Direction overrides could make one extension look like another.
    let misleading =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut name = last.replace(misleading, "_");
    if name.len() > MAX_NAME_BYTES {
        let (stem, extension) = split_extension(&name);
        name = format!(
            "{}{extension}",
            &stem[..stem.floor_char_boundary(MAX_NAME_BYTES - extension.len())]
        );
    }
    (!name.is_empty()).then_some(name)
}

fn split_extension(name: &str) -> (&str, &str) {
    name.split_at(
        name.rfind('.')
            .filter(|dot| name.len() - dot <= 16)
            .unwrap_or(name.len()),
    )
}

/// Moves `source` into `folder`. Another file of that name is kept, unless `overwrite`, and
/// this one gets a number; a file with the same content stands for it.
pub(super) fn publish(
    source: &Path,
    content: (u64, [u8; 32]),
    folder: &Path,
    name: &str,
    overwrite: bool,
) -> io::Result<PathBuf> {
    let (stem, extension) = split_extension(name);
    for number in 0..u16::MAX {
        let path = folder.join(if number == 0 {
            name.to_owned()
        } else {
            format!("{stem} ({number}){extension}")
        });
        if overwrite {
            return fs::rename(source, &path).map(|()| path);
        }
        let taken = match fs::hard_link(source, &path) {
            Ok(()) => return Ok(path),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => true,
            // Some file systems have no links.
            Err(_) => path.try_exists()?,
        };
        if !taken {
            return fs::rename(source, &path).map(|()| path);
        } else if fs::symlink_metadata(&path)
            .is_ok_and(|other| other.is_file() && other.len() == content.0)
            && digest(&path)? == content
        {
            return Ok(path);
        }
    }
    Err(ErrorKind::AlreadyExists.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_in_its_folder_and_in_sight() {
        for (given, safe) in [
            ("../../etc/passwd", "passwd"),
            ("C:\\a\\b.txt", "b.txt"),
            (" .profile", "profile"),
            ("a\n\u{202e}b", "a__b"),
        ] {
            assert_eq!(safe_name(given).unwrap(), safe);
        }
        for nothing in ["", "..", "a/", ". ."] {
            assert_eq!(safe_name(nothing), None);
        }
        let long = safe_name(&format!("x{}.png", "é".repeat(300))).unwrap();
        assert!(long.len() <= MAX_NAME_BYTES && long.ends_with("é.png"));
    }

    #[test]
    fn a_file_replaces_another_only_when_told_to() {
        let folder = tempfile::tempdir().unwrap();
        let place = |text: &str, overwrite| {
            let source = tempfile::NamedTempFile::new_in(folder.path()).unwrap();
            fs::write(&source, text).unwrap();
            let path = publish(
                source.path(),
                digest(source.path()).unwrap(),
                folder.path(),
                "a.txt",
                overwrite,
            )
            .unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), text);
            path.file_name().unwrap().to_owned()
        };
        let names = [
            place("one", false),
            place("two", false),
            place("one", false),
            place("three", true),
        ];
        assert_eq!(names, ["a.txt", "a (1).txt", "a.txt", "a.txt"]);
    }
}
