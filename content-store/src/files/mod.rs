//! The files of the content store: who may read each, and until when.

mod copies;
mod info;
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
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use mbcast_storage::Database;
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
        let mut charged = HashMap::new();
        for usage in records::usage(&database).await? {
            counters.files.inc_by(usage.files);
            counters.stored_bytes.inc_by(usage.bytes);
            charged.insert(usage.owner, usage.charged);
        }
        Ok(Arc::new(Self {
            database,
            blobs,
            counters,
            notices: Notices::new(),
            url: format!("{base_url}/files"),
            base_url: base_url.into(),
            partners: RwLock::default(),
            removal: Notify::new(),
            config: config.clone(),
            is_lab,
            quota: Quota::new(config, charged),
            remembered: Mutex::default(),
            locks: Locks::new(),
        }))
    }

    /// The file, if it is available.
    pub(crate) async fn get(&self, id: FileId) -> Result<Arc<File>, Error> {
        let remembered = self.remembered.lock().get(&id).cloned();
        let file = match remembered {
            Some(file) => file,
            None => {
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
        if let Some(file) = self.remembered.lock().get(&id) {
            return Ok(file.clone());
        }
        let mut file = records::load(&self.database, id, self.url_of(id)).await?;
        file.is_public = self.is_lab && file.info.owner == ANONYMOUS;
        file.origin = Origin::load(&self.database, id).await?;
        if let Some(origin) = &file.origin {
            Arc::make_mut(&mut file.info).url = format!("{}{}", self.base_url, origin.path());
        }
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

    /// The file that `url` names, if it is under this store.
    pub(crate) fn id_in(&self, url: &str) -> Option<FileId> {
        FileId::at(url.strip_prefix(&self.base_url)?)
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
                files.database.write([records::grant(id, &users)?]).await?;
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
            ];
            files
                .database
                .write(records::delete(id).into_iter().chain(rest))
                .await?;
            if cause != Cause::Expired {
                files.removal.notify_waiters();
            }
            files.remembered.lock().remove(&id);
            file.removed.store(true, Ordering::Relaxed);
            drop(lock);

            let info = file.info.clone();
            files
                .quota
                .give_back(&info.owner, info.size.max(MIN_CHARGE));
            files.counters.files.dec();
            files.counters.stored_bytes.dec_by(info.size.cast_signed());
            files.counters.removals.inc();
            files.blobs.discard(file.blob()).await;
            if !files.notices.send(Removal { file: info, cause }) {
                files.counters.fault("removal_unreported");
            }
            Ok(true)
        })
        .await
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
