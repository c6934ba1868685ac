//! A file on its way in.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use mbcast_signalling::mime;

use super::copies::Origin;
use super::quota::{Elsewhere, MIN_CHARGE};
use super::{Availability, File, Files, records};
use crate::blobs::{Blobs, Digests, Writer};
use crate::locks::uninterrupted;
use crate::{Error, FileId, FileInfo, time};

/// RFC 6838 §4.2 allows 127 characters each for the type and the subtype.
const MAX_MEDIA_TYPE: usize = 255;

/// `text` if it can stand in a `Content-Type` header, or else the type of plain bytes.
pub(crate) fn media_type(text: &str) -> &str {
    let printable = text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    if printable && text.contains('/') && text.len() <= MAX_MEDIA_TYPE {
        text
    } else {
        mime::OCTET_STREAM
    }
}

/// Describes a file that is about to be written.
#[derive(Clone, Debug)]
#[must_use]
pub struct NewFile {
    pub(crate) owner: String,
    pub(crate) group: Option<String>,
    pub(crate) name: Option<String>,
    content_type: String,
    limit: u64,
    pub(crate) size: Option<u64>,
    pub(crate) sha256: Option<[u8; 32]>,
    pub(crate) md5: Option<[u8; 16]>,
}

impl NewFile {
    /// A file that counts against the quota of `owner`, an MCData ID.
    pub fn new(owner: impl Into<String>) -> Self {
        Self {
            owner: owner.into(),
            group: None,
            name: None,
            content_type: mime::OCTET_STREAM.into(),
            limit: u64::MAX,
            size: None,
            sha256: None,
            md5: None,
        }
    }

    /// The group that it is for.
    pub fn group(mut self, group: impl Into<String>) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Its name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Its media type. The default, and what an unusable one becomes, is `application/octet-stream`.
    pub fn content_type(mut self, content_type: impl AsRef<str>) -> Self {
        self.content_type = media_type(content_type.as_ref()).into();
        self
    }

    /// Refuses it if it grows past this many bytes.
    pub fn limit(mut self, limit: u64) -> Self {
        self.limit = limit;
        self
    }

    /// Refuses it unless it has exactly this size.
    pub fn size(mut self, size: u64) -> Self {
        self.size = Some(size);
        self
    }

    /// Refuses it unless it has this SHA-256.
    pub fn sha256(mut self, sha256: [u8; 32]) -> Self {
        self.sha256 = Some(sha256);
        self
    }
}

/// A file being written. Nothing is published if it is dropped, or after any error.
pub struct Upload {
    files: Arc<Files>,
    /// That of the blob, and unless it is the copy of a partner's file, of the file too.
    pub(super) id: FileId,
    pub(super) origin: Option<Origin>,
    file: NewFile,
    writer: Writer,
    received: u64,
    /// What it has taken of the quota.
    charged: u64,
    elsewhere: Elsewhere,
    failure: Option<Error>,
}

impl Upload {
    pub(crate) async fn start(files: Arc<Files>, mut file: NewFile) -> Result<Self, Error> {
        file.limit = file.limit.min(files.config.max_file_bytes);
        let declared = file.size.unwrap_or_default();
        if declared > file.limit {
            return Err(Error::TooLarge { limit: file.limit });
        }
        let elsewhere = files.quota.elsewhere(&file.owner).await?;
        files.quota.check(&file.owner, declared, elsewhere)?;
        let id = FileId::random();
        let writer = Writer::start(files.blobs.clone(), id).await?;
        files.quota.take(&file.owner, MIN_CHARGE, elsewhere)?;
        Ok(Self {
            files,
            id,
            origin: None,
            file,
            writer,
            received: 0,
            charged: MIN_CHARGE,
            elsewhere,
            failure: None,
        })
    }

    /// The URL that the file will have once it is finished.
    pub fn url(&self) -> String {
        match &self.origin {
            Some(origin) => format!("{}{}", self.files.base_url, origin.path()),
            None => self.files.url_of(self.id),
        }
    }

    /// The media type that it will have.
    pub fn content_type(&self) -> &str {
        &self.file.content_type
    }

    /// Appends `bytes`, waiting while the disk is behind. If this is cancelled, the upload fails.
    pub async fn write(&mut self, bytes: Bytes) -> Result<(), Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.failure = Some(Error::Unavailable);
        let outcome = self.append(&bytes).await;
        self.failure = outcome.clone().err();
        outcome
    }

    async fn append(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.received += bytes.len() as u64;
        if self.received > self.file.limit {
            return Err(Error::TooLarge {
                limit: self.file.limit,
            });
        }
        if let Some(declared) = self.file.size.filter(|declared| self.received > *declared) {
            return Err(Error::WrongLength {
                declared,
                received: self.received,
            });
        }
        if self.received > self.charged {
            self.files.quota.take(
                &self.file.owner,
                self.received - self.charged,
                self.elsewhere,
            )?;
            self.charged = self.received;
        }
        self.writer.write(bytes).await
    }

    /// Checks the size and hashes, and publishes the file. On return it survives a crash.
    pub async fn finish(self) -> Result<Arc<FileInfo>, Error> {
        uninterrupted(self.publish()).await
    }

    async fn publish(mut self) -> Result<Arc<FileInfo>, Error> {
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        if let Some(declared) = self.file.size.filter(|declared| self.received != *declared) {
            return Err(Error::WrongLength {
                declared,
                received: self.received,
            });
        }
        let Digests { sha256, md5 } = self.writer.flush().await?;
        if self.file.sha256.is_some_and(|declared| declared != sha256)
            || self.file.md5.is_some_and(|declared| declared != md5)
        {
            return Err(Error::WrongHash);
        }
        let elsewhere = self.files.quota.elsewhere(&self.file.owner).await?;
        if self.files.blobs.is_shared() {
            self.files.quota.check(&self.file.owner, 0, elsewhere)?;
        }
        self.writer.complete().await?;

        let (files, id, size) = (&self.files, self.id, self.received);
        let NewFile {
            owner,
            group,
            name,
            content_type,
            ..
        } = self.file.clone();
        let info = FileInfo {
            id: self.origin.as_ref().map_or(id, Origin::id),
            url: self.url(),
            owner,
            group,
            name,
            content_type,
            size,
            sha256,
            md5,
        };
        let until = time::from_now(files.config.default_availability);
        let file = File::new(
            info,
            FileId::random().to_string(),
            Availability {
                until,
                offered: false,
            },
        );
        let statements = [records::insert(&file, &files.base_url), Blobs::adopt(id)].into_iter();
        let origin = self.origin.as_ref().map(Origin::insert);
        files.database.write(statements.chain(origin)).await?;
        self.writer.keep();
        files
            .quota
            .stored(&self.file.owner, std::mem::take(&mut self.charged));
        files.counters.uploads.inc();
        files.counters.files.inc();
        files.counters.stored_bytes.inc_by(size.cast_signed());
        Ok(file.info)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.files.quota.give_back(&self.file.owner, self.charged);
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload")
            .field("file", &self.file)
            .field("received", &self.received)
            .finish_non_exhaustive()
    }
}
