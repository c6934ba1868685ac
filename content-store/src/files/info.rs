//! What names and describes a file.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::Error;

/// Names a file: 128 random bits, so that its URL cannot be guessed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(u128);

impl FileId {
    pub(crate) fn random() -> Self {
        Self(rand::random())
    }

    /// The file that a path below the store's address names.
    pub(crate) fn at(path: &str) -> Option<Self> {
        match path.strip_prefix("/files/") {
            Some(id) => id.parse().ok(),
            None => path.starts_with("/partners/").then(|| Self::of_path(path)),
        }
    }

    /// The copy of a partner's file is named by its path, so all offers of the file share it.
    pub(super) fn of_path(path: &str) -> Self {
        let digest = Sha256::digest(path);
        Self(u128::from_be_bytes(std::array::from_fn(|at| digest[at])))
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for FileId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| Error::NotFound)?;
        Ok(Self(u128::from_be_bytes(bytes)))
    }
}

/// What is known of a stored file. It never changes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// Its identifier.
    pub id: FileId,
    /// Where clients download it.
    pub url: String,
    /// The MCData ID of whoever uploaded it.
    pub owner: String,
    /// The group that it was uploaded for.
    pub group: Option<String>,
    /// The name that the owner gave it. It is text, not a safe path.
    pub name: Option<String>,
    /// Its media type.
    pub content_type: String,
    /// Its size in bytes.
    pub size: u64,
    /// Its SHA-256.
    pub sha256: [u8; 32],
    /// Its MD5, for a FLUTE file description.
    pub md5: [u8; 16],
}
