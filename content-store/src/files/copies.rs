//! Copies of a partner system's files (TS 23.282 7.5.2.4.3 steps 6 and 12).
//!
//! A copy has a record from the moment of its offer, and gets its bytes when they are first wanted.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, TryStreamExt};
use hex::FromHex;
use mbcast_storage::{Database, Statement, StorageError};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::quota::MIN_CHARGE;
use super::{Availability, File, Files, NewFile, Upload, media_type, records};
use crate::blobs::{Blobs, Writer};
use crate::locks::uninterrupted;
use crate::{Cause, Error, FileId, FileInfo, time};

/// How long a copy lasts if the offer that brought it is refused.
const UNOFFERED: Duration = Duration::from_secs(60);
const MAX_URL_BYTES: usize = 1024;

type Retrieval = Shared<BoxFuture<'static, Result<(), Error>>>;

/// What a partner is told of a file before it retrieves it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Description {
    /// The end of the file's availability, in seconds since 1970.
    pub available_until: u64,
    size: u64,
    sha256: String,
    md5: String,
    content_type: String,
    name: Option<String>,
}

impl Description {
    pub(super) fn of(file: &File) -> Self {
        let info = &file.info;
        Self {
            available_until: file.availability.lock().until.div_ceil(1000),
            size: info.size,
            sha256: hex::encode(info.sha256),
            md5: hex::encode(info.md5),
            content_type: info.content_type.clone(),
            name: info.name.clone(),
        }
    }
}

/// Where a copy comes from, and how far it has come.
pub(super) struct Origin {
    partner: String,
    url: String,
    /// Each attempt writes a blob of its own, so clearing up a failed one cannot harm the next.
    blob: Mutex<Option<FileId>>,
    retrieval: Mutex<Option<Retrieval>>,
}

impl Origin {
    pub(super) async fn load(database: &Database, id: FileId) -> Result<Option<Self>, Error> {
        let select =
            Statement::new("SELECT partner, url, blob_id FROM content_copies WHERE id = $1");
        let Some(row) = database.query(select.bind(id.to_string())).await?.pop() else {
            return Ok(None);
        };
        let blob = row.get::<Option<String>>(2)?.map(|id| id.parse());
        Ok(Some(Self {
            partner: row.get(0)?,
            url: row.get(1)?,
            blob: Mutex::new(blob.transpose()?),
            retrieval: Mutex::default(),
        }))
    }

    pub(super) fn held_in(&self, blob: FileId) {
        *self.blob.lock() = Some(blob);
    }

    pub(super) fn path(&self) -> String {
        path(&self.partner, &self.url)
    }

    pub(super) fn id(&self) -> FileId {
        FileId::of_copy(&self.partner, &self.url)
    }

    fn new((partner, url): (&str, &str), blob: Option<FileId>) -> Self {
        Self {
            partner: partner.into(),
            url: url.into(),
            blob: Mutex::new(blob),
            retrieval: Mutex::default(),
        }
    }

    pub(super) fn insert(&self) -> Statement {
        Statement::new(
            "INSERT INTO content_copies (id, partner, url, blob_id) VALUES ($1, $2, $3, $4)",
        )
        .bind(self.id().to_string())
        .bind(&self.partner)
        .bind(&self.url)
        .bind(self.blob.lock().map(|blob| blob.to_string()))
    }
}

/// What follows the store's own address in the URL of a copy.
fn path(partner: &str, url: &str) -> String {
    format!("/partners/{partner}/{url}")
}

impl FileId {
    pub(crate) fn of_copy(partner: &str, url: &str) -> Self {
        Self::of_path(&path(partner, url))
    }
}

impl File {
    /// Where the bytes are. For a copy, call [`Files::hold`] first.
    pub(crate) fn blob(&self) -> FileId {
        let held = self.origin.as_ref().and_then(|origin| *origin.blob.lock());
        held.unwrap_or(self.info.id)
    }
}

/// Whether `url` reaches the store unchanged when it is the end of a path.
fn can_be_prefixed(url: &str) -> bool {
    url.len() <= MAX_URL_BYTES
        && url::Url::parse(url).is_ok_and(|parsed| {
            matches!(parsed.scheme(), "http" | "https")
                && parsed.as_str() == url
                && parsed.query().or(parsed.fragment()).is_none()
        })
}

impl Files {
    /// Records the copy of `partner`'s file at `url`, unless that has been done.
    pub(crate) async fn expect_copy(
        self: &Arc<Self>,
        (partner, url): (&str, &str),
        description: Description,
        owner: &str,
        group: Option<&str>,
    ) -> Result<Arc<FileInfo>, Error> {
        if !can_be_prefixed(url) {
            return Err(Error::NotFound);
        }
        let limit = self.config.max_file_bytes;
        if description.size > limit {
            return Err(Error::TooLarge { limit });
        }
        let id = FileId::of_copy(partner, url);
        let info = FileInfo {
            id,
            url: format!("{}{}", self.base_url, path(partner, url)),
            owner: owner.into(),
            group: group.map(String::from),
            name: description.name,
            content_type: media_type(&description.content_type).into(),
            size: description.size,
            sha256: FromHex::from_hex(&description.sha256).map_err(|_| Error::WrongHash)?,
            md5: FromHex::from_hex(&description.md5).map_err(|_| Error::WrongHash)?,
        };
        let origin = Origin::new((partner, url), None).insert();
        // An earlier copy may have expired and not been swept yet.
        self.remove(id, Cause::Expired).await?;
        let files = self.clone();
        uninterrupted(async move {
            let _lock = files.locks.lock(id).await;
            match files.known_copy(&info).await {
                Err(Error::NotFound) => {}
                known => return known,
            }
            let availability = Availability {
                until: time::from_now(UNOFFERED),
                offered: false,
            };
            let file = File::new(info, FileId::random().to_string(), availability);
            let (info, charge) = (file.info.clone(), file.info.size.max(MIN_CHARGE));
            let elsewhere = files.quota.elsewhere(&info.owner).await?;
            files.quota.take(&info.owner, charge, elsewhere)?;
            let stored = files
                .database
                .write([records::insert(&file, &files.base_url), origin]);
            match stored
                .await
                .inspect_err(|_| files.quota.give_back(&info.owner, charge))
            {
                // Another node had the same offer.
                Err(StorageError::Conflict) => return files.known_copy(&info).await,
                outcome => outcome?,
            };
            files.quota.stored(&info.owner, charge);
            files.counters.files.inc();
            files.counters.stored_bytes.inc_by(info.size.cast_signed());
            Ok(info)
        })
        .await
    }

    /// Begins a copy whose bytes come with its offer, and so are never retrieved.
    pub(crate) async fn start_copy(
        self: &Arc<Self>,
        source: (&str, &str),
        file: NewFile,
    ) -> Result<Upload, Error> {
        if !can_be_prefixed(source.1) {
            return Err(Error::NotFound);
        }
        let mut upload = Upload::start(self.clone(), file).await?;
        upload.origin = Some(Origin::new(source, Some(upload.id)));
        Ok(upload)
    }

    /// The copy that is recorded already, if it is the same file. The caller holds its lock.
    async fn known_copy(&self, offered: &FileInfo) -> Result<Arc<FileInfo>, Error> {
        let known = self.load(offered.id).await?.info.clone();
        (known.sha256 == offered.sha256)
            .then_some(known)
            .ok_or(Error::WrongHash)
    }

    /// Returns once the file's bytes are here. All who wait for a copy share one retrieval.
    pub(crate) async fn hold(self: &Arc<Self>, file: &Arc<File>) -> Result<(), Error> {
        let Some(origin) = &file.origin else {
            return Ok(());
        };
        let retrieval = {
            let mut running = origin.retrieval.lock();
            if origin.blob.lock().is_some() {
                return Ok(());
            }
            let start = || {
                let task = tokio::spawn(self.clone().retrieve(file.clone()));
                task.map(|ended| ended.map_err(Error::other)?)
                    .boxed()
                    .shared()
            };
            running.get_or_insert_with(start).clone()
        };
        retrieval.await
    }

    async fn retrieve(self: Arc<Self>, file: Arc<File>) -> Result<(), Error> {
        let origin = file.origin.as_ref().ok_or(Error::NotFound)?;
        let outcome = self.fetch(&file, origin).await;
        origin.retrieval.lock().take();
        match &outcome {
            Ok(()) => _ = self.counters.retrievals.inc(),
            Err(Error::Removed) => {}
            Err(Error::NotFound) => {
                _ = self
                    .remove(file.info.id, Cause::Removed { by: None })
                    .await?
            }
            Err(error) => {
                tracing::warn!(partner = origin.partner, %error, "a file was not retrieved")
            }
        }
        outcome
    }

    async fn fetch(&self, file: &File, origin: &Origin) -> Result<(), Error> {
        let remote = self.partners.read().get(&origin.partner).cloned();
        let remote = remote.ok_or_else(|| Error::Partner("it is not configured".into()))?;
        let _turn = remote.retrievals.acquire().await.map_err(Error::other)?;
        let mut body = remote.retrieve(&origin.url).await?.into_data_stream();

        let (info, blob) = (&file.info, FileId::random());
        let differs = || Error::Partner("it sent another file than it offered".into());
        let mut writer = Writer::start(self.blobs.clone(), blob).await?;
        let mut left = info.size;
        while let Some(bytes) = body.try_next().await.map_err(Error::partner)? {
            if file.removed.load(Ordering::Relaxed) {
                return Err(Error::Removed);
            }
            left = left.checked_sub(bytes.len() as u64).ok_or_else(differs)?;
            writer.write(&bytes).await?;
        }
        let digests = writer.flush().await?;
        if (left, digests.sha256, digests.md5) != (0, info.sha256, info.md5) {
            return Err(differs());
        }
        writer.complete().await?;

        let _lock = self.locks.lock(info.id).await;
        if file.removed.load(Ordering::Relaxed) {
            return Err(Error::Removed);
        }
        let held = Statement::new(
            "UPDATE content_copies SET blob_id = $1 WHERE id = $2 AND blob_id IS NULL",
        );
        let held = held.bind(blob.to_string()).bind(info.id.to_string());
        let statements = [records::pin(file), held.must_change(), Blobs::adopt(blob)];
        match self.database.write(statements).await {
            // Another node has removed the file, or was quicker to retrieve it.
            Err(StorageError::Conflict) if !self.refresh(file).await? => {
                return Err(Error::Removed);
            }
            Err(StorageError::Conflict) if origin.blob.lock().is_some() => return Ok(()),
            outcome => outcome?,
        };
        writer.keep();
        origin.held_in(blob);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::can_be_prefixed;

    #[test]
    fn only_a_plain_http_url_is_prefixed() {
        assert!(can_be_prefixed("https://files.fire.example:8080/files/0a"));
        for url in [
            "file:///plans",
            "https://fire.example/files/0a?key=1",
            "https://fire.example/files/../0a",
            "https://fire.example/a b",
            "/files/0a",
        ] {
            assert!(!can_be_prefixed(url), "{url}");
        }
    }
}
