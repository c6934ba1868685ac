//! The files of the content store: who may read each, and until when.

mod copies;
mod info;
mod nodes;
mod notices;
mod quota;
mod records;
mod shares;
mod upload;

pub use copies::Description;
pub use info::{FileId, FileInfo};
pub use notices::{Cause, Removal, Removals};
pub(crate) use upload::media_type;
pub use upload::{NewFile, Upload};

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use futures_util::future::join_all;
use mbcast_storage::{Database, StorageError};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use crate::blobs::{Blobs, Reader};
use crate::counters::Counters;
use crate::locks::{Locks, uninterrupted};
use crate::partner::Remote;
use crate::{Config, Error, time};
use copies::Origin;
use notices::Notices;
use quota::{MIN_CHARGE, Quota};

/// Owns what is uploaded without a token in lab mode. Anyone may read its files.
pub(crate) const ANONYMOUS: &str = "anonymous";
/// Records kept in memory, besides those of transfers in progress.
const REMEMBERED: usize = 256;

pub(crate) struct File {
    pub(crate) info: Arc<FileInfo>,
    pub(crate) pull_key: String,
    availability: Mutex<Availability>,
    readers: RwLock<HashSet<String>>,
    /// How many stored grants `readers` is known to hold.
    grants: AtomicU64,
    is_public: bool,
    /// Set for the copy of a partner's file.
    origin: Option<Origin>,
    /// Shared with the transfers in progress.
    removed: Arc<AtomicBool>,
}

#[derive(Clone, Copy)]
struct Availability {
    until: u64,
    /// Whether an offer has replaced the default.
    offered: bool,
}

impl File {
    fn new(info: FileInfo, pull_key: String, availability: Availability) -> Self {
        Self {
            info: Arc::new(info),
            pull_key,
            availability: Mutex::new(availability),
            readers: RwLock::default(),
            grants: AtomicU64::new(0),
            is_public: false,
            origin: None,
            removed: Arc::default(),
        }
    }

    pub(crate) fn may_read(&self, user: &str) -> bool {
        self.is_public || self.info.owner == user || self.readers.read().contains(user)
    }

    fn has_expired(&self) -> bool {
        self.availability.lock().until <= time::now()
    }
}

pub(crate) struct Files {
    database: Database,
    pub(crate) blobs: Arc<Blobs>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) notices: Notices,
    /// The upload URL, under which the files are.
    pub(crate) url: String,
    base_url: String,
    /// Tells this node from the others in the feed.
    node: u64,
    /// The partners' content servers, by name.
    pub(crate) partners: RwLock<HashMap<String, Arc<Remote>>>,
    /// Wakes those who pass removals on to partners.
    pub(crate) removal: Notify,
    config: Config,
    is_lab: bool,
    quota: Quota,
    remembered: Mutex<HashMap<FileId, Arc<File>>>,
    /// Held to load or change a file's record, so that memory and database agree.
    locks: Locks,
}

impl Files {
    pub(crate) async fn open(
        database: Database,
        blobs: Arc<Blobs>,
        counters: Arc<Counters>,
        config: &Config,
        base_url: &str,
        is_lab: bool,
    ) -> Result<Arc<Self>, Error> {
        database.migrate("content-files", records::SCHEMA).await?;
        let shared = blobs.is_shared().then(|| database.clone());
        let mut charged = HashMap::new();
        for (owner, usage) in records::usage_by_owner(&database).await? {
            counters.files.inc_by(usage.files);
            counters.stored_bytes.inc_by(usage.bytes);
            charged.extend(shared.is_none().then_some((owner, usage.charged)));
        }
        if shared.is_none() {
            records::rebase(&database, base_url).await?;
        }
        Ok(Arc::new(Self {
            database,
            blobs,
            counters,
            notices: Notices::new(),
            url: format!("{base_url}/files"),
            base_url: base_url.into(),
            node: rand::random(),
            partners: RwLock::default(),
            removal: Notify::new(),
            config: config.clone(),
            is_lab,
            quota: Quota::new(config, charged, shared),
            remembered: Mutex::default(),
            locks: Locks::new(),
        }))
    }

    /// Gives the task that hears, from now on, of what other nodes remove.
    pub(crate) async fn follower(
        self: &Arc<Self>,
    ) -> Result<impl Future<Output = ()> + use<>, Error> {
        let feed = self
            .database
            .follow(nodes::TOPIC, self.database.position().await?);
        Ok(self.clone().follow(feed))
    }

    /// The file, if it is available.
    pub(crate) async fn get(&self, id: FileId) -> Result<Arc<File>, Error> {
        let remembered = self.remembered.lock().get(&id).cloned();
        let file = match remembered {
            Some(file) if self.refresh(&file).await? => file,
            _ => {
                let _lock = self.locks.lock(id).await;
                Box::pin(self.load(id)).await?
            }
        };
        if file.has_expired() {
            Err(Error::NotFound)
        } else {
            Ok(file)
        }
    }

    /// The file, even if it has expired. The caller holds its lock.
    async fn load(&self, id: FileId) -> Result<Arc<File>, Error> {
        let remembered = self.remembered.lock().get(&id).cloned();
        if let Some(file) = remembered
            && self.refresh(&file).await?
        {
            return Ok(file);
        }
        let mut file = records::load(&self.database, id).await?;
        file.is_public = self.is_lab && file.info.owner == ANONYMOUS;
        let file = Arc::new(file);
        let mut remembered = self.remembered.lock();
        if remembered.len() >= REMEMBERED {
            remembered.retain(|_, file| {
                Arc::strong_count(file) > 1 || Arc::strong_count(&file.removed) > 1
            });
        }
        remembered.insert(id, file.clone());
        Ok(file)
    }

    /// Ends the transfers of a file that has gone.
    fn forget(&self, file: &File) {
        let mut remembered = self.remembered.lock();
        if remembered
            .get(&file.info.id)
            .is_some_and(|known| known.pull_key == file.pull_key)
        {
            remembered.remove(&file.info.id);
        }
        file.removed.store(true, Ordering::Relaxed);
    }

    /// The file whose URL is `url`, if it is available. Another node may have given it that.
    pub(crate) async fn at(&self, url: &str) -> Result<Arc<File>, Error> {
        // The store's own address may have a path, with either of the two words in it.
        let paths =
            (url.match_indices("/partners/").take(2)).chain(url.rmatch_indices("/files/").take(1));
        let ids: Vec<_> = paths.filter_map(|(at, _)| FileId::at(&url[at..])).collect();
        for id in ids {
            match self.get(id).await {
                Ok(file) if file.info.url == url => return Ok(file),
                Ok(_) | Err(Error::NotFound) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Error::NotFound)
    }

    /// Where this node serves a file.
    pub(crate) fn own_url(&self, file: &File) -> String {
        let of_copy = |origin: &Origin| format!("{}{}", self.base_url, origin.path());
        file.origin
            .as_ref()
            .map_or_else(|| self.url_of(file.info.id), of_copy)
    }

    fn url_of(&self, id: FileId) -> String {
        format!("{}/{id}", self.url)
    }

    pub(crate) fn reader(&self, file: &File) -> Reader {
        Reader::new(
            self.blobs.clone(),
            file.blob(),
            file.info.size,
            file.removed.clone(),
        )
    }

    pub(crate) async fn grant(
        self: &Arc<Self>,
        id: FileId,
        mut users: HashSet<String>,
    ) -> Result<(), Error> {
        let files = self.clone();
        uninterrupted(async move {
            let _lock = files.locks.lock(id).await;
            let file = files.load(id).await?;
            users.retain(|user| !file.readers.read().contains(user));
            if !users.is_empty() {
                let grant = [records::pin(&file), records::grant(id, &users)?];
                files.database.write(grant).await.map_err(gone)?;
                file.readers.write().extend(users);
            }
            Ok(())
        })
        .await
    }

    pub(crate) async fn keep_until(self: &Arc<Self>, id: FileId, until: u64) -> Result<(), Error> {
        let files = self.clone();
        uninterrupted(async move {
            let _lock = files.locks.lock(id).await;
            let file = files.load(id).await?;
            let before = *file.availability.lock();
            if !before.offered || until > before.until {
                files
                    .database
                    .write([records::keep_until(id, until)])
                    .await?;
                *file.availability.lock() = Availability {
                    until,
                    offered: true,
                };
            }
            Ok(())
        })
        .await
    }

    pub(crate) async fn remove(self: &Arc<Self>, id: FileId, cause: Cause) -> Result<bool, Error> {
        let files = self.clone();
        uninterrupted(async move {
            let lock = files.locks.lock(id).await;
            let file = match files.load(id).await {
                Err(Error::NotFound) => return Ok(false),
                // An offer extended it after it was found to have expired.
                Ok(file) if cause == Cause::Expired && !file.has_expired() => return Ok(false),
                found => found?,
            };
            let rest = [
                Blobs::disown(file.blob()),
                shares::end(&file.info.url, &cause),
                files.announce(&file, &cause)?,
            ];
            let latest = if cause == Cause::Expired {
                time::now()
            } else {
                time::LATEST
            };
            let deletion = files
                .database
                .write(records::delete(&file, latest).chain(rest));
            match deletion.await {
                // Another node has removed or extended it.
                Err(StorageError::Conflict) => return Ok(false),
                outcome => outcome?,
            };
            files.forget(&file);
            drop(lock);

            let info = file.info.clone();
            files.quota.removed(&info.owner, info.size.max(MIN_CHARGE));
            files.counters.files.dec();
            files.counters.stored_bytes.dec_by(info.size.cast_signed());
            files.counters.removals.inc();
            files.blobs.erase(file.blob()).await;
            files.report(Removal { file: info, cause });
            Ok(true)
        })
        .await
    }

    fn report(&self, removal: Removal) {
        if removal.cause != Cause::Expired {
            self.removal.notify_waiters();
        }
        if !self.notices.send(removal) {
            self.counters.fault("removal_unreported");
        }
    }

    /// Removes a batch of the files whose time is up.
    pub(crate) async fn expire(self: &Arc<Self>) -> Result<(), Error> {
        let expired = records::expired(&self.database, time::now()).await?;
        let outcomes = join_all(
            expired
                .into_iter()
                .map(|id| self.remove(id, Cause::Expired)),
        )
        .await;
        outcomes
            .into_iter()
            .try_for_each(|outcome| outcome.map(drop))
    }
}

/// The failure of a write that began by pinning a file.
fn gone(error: StorageError) -> Error {
    match error {
        StorageError::Conflict => Error::NotFound,
        other => other.into(),
    }
}
