//! A file to send.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;

use crate::source::{Source, digest};

#[derive(Clone)]
enum Origin {
    Open(Arc<dyn Source>),
    Path(PathBuf),
}

/// A file to send. It goes as opaque bytes: the download profile has no content encoding.
#[derive(Clone)]
#[non_exhaustive]
pub struct Object {
    /// `Content-Location`: the URI by which receivers know the file.
    pub location: String,
    /// `Content-Type`.
    pub content_type: String,
    /// `Content-MD5`. Without it receivers cannot detect damage.
    pub md5: Option<[u8; 16]>,
    /// `File-ETag`: the version that byte-range repair asks for.
    pub etag: Option<String>,
    /// Where byte ranges of the file are served.
    pub repair_url: Option<String>,
    /// How many times to send it. After each round it goes to the back of the queue.
    pub rounds: u32,
    /// Rounds sent before a restart, whose repair symbols are not used again.
    pub first_round: u32,
    /// The TOI that the same bytes had before a restart.
    pub toi: Option<u16>,
    length: u64,
    origin: Origin,
}

impl Object {
    /// The first `length` bytes of `source`.
    pub fn new(location: impl Into<String>, length: u64, source: Arc<dyn Source>) -> Self {
        Self::with_origin(location.into(), length, Origin::Open(source))
    }

    /// Bytes held in memory.
    pub fn from_bytes(location: impl Into<String>, bytes: Bytes) -> Self {
        Self::new(location, bytes.len() as u64, Arc::new(bytes))
    }

    /// A regular file, checked now and opened for each round, so that waiting costs no descriptor.
    pub fn open(path: impl AsRef<Path>, location: impl Into<String>) -> io::Result<Self> {
        let path = path.as_ref();
        let metadata = path.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "not a regular file",
            ));
        }
        File::open(path)?;
        Ok(Self::with_origin(
            location.into(),
            metadata.len(),
            Origin::Path(path.to_owned()),
        ))
    }

    fn with_origin(location: String, length: u64, origin: Origin) -> Self {
        Self {
            location,
            content_type: "application/octet-stream".into(),
            md5: None,
            etag: None,
            repair_url: None,
            rounds: 1,
            first_round: 0,
            toi: None,
            length,
            origin,
        }
    }

    /// Size in bytes.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// Reads the whole object to set `md5`. Call it away from the thread that sends.
    pub fn compute_md5(&mut self) -> io::Result<()> {
        self.md5 = Some(digest(&*self.source()?, self.length)?);
        Ok(())
    }

    pub(super) fn source(&self) -> io::Result<Arc<dyn Source>> {
        match &self.origin {
            Origin::Open(source) => Ok(source.clone()),
            Origin::Path(path) => {
                let file = File::open(path)?;
                if file.metadata()?.len() != self.length {
                    return Err(io::Error::other("its size changed after it was queued"));
                }
                Ok(Arc::new(file))
            }
        }
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Object")
            .field("location", &self.location)
            .field("length", &self.length)
            .field("rounds", &self.rounds)
            .finish_non_exhaustive()
    }
}
