//! The handle of a running store, and its upkeep.

use std::fmt;
use std::net::SocketAddr;
use std::ops::{Bound, RangeBounds};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mbcast_access::Verifier;
use mbcast_net::HttpServer;
use mbcast_storage::Database;
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::web::Service;
use crate::{
    Builder, Cause, Config, Error, FileId, FileInfo, FileStream, MessageStore, NewFile,
    PartnerLink, Partnership, Policy, Removals, Status, Upload, time,
};

/// How soon an expired file is reported. It cannot be fetched from the moment it expires.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// How often a node of a cluster deletes stray blobs, and counts the files of all nodes.
const TIDY_INTERVAL: Duration = Duration::from_secs(10);

/// A running content store. Cheap to clone. It stops when the last clone is dropped.
#[derive(Clone)]
pub struct ContentStore {
    service: Arc<Service>,
    local: SocketAddr,
    running: Arc<Mutex<Option<Running>>>,
}

struct Running {
    server: HttpServer,
    sweeper: JoinHandle<()>,
    stop: DropGuard,
}

impl ContentStore {
    /// A store that keeps its records in `database` and its files in `folder`, which is its own.
    pub fn builder(
        config: Config,
        database: Database,
        verifier: Verifier,
        folder: impl Into<PathBuf>,
    ) -> Builder {
        Builder::new(config, database, verifier, folder.into())
    }

    pub(crate) fn new(
        service: Arc<Service>,
        server: HttpServer,
        follower: impl Future<Output = ()> + Send + 'static,
    ) -> Self {
        let stop = CancellationToken::new();
        if service.files.blobs.is_shared() {
            tokio::spawn(stop.clone().run_until_cancelled_owned(follower));
            tokio::spawn(
                stop.clone()
                    .run_until_cancelled_owned(tidy(service.clone())),
            );
        }
        let sweeper = tokio::spawn(sweep(service.clone(), stop.clone()));
        let local = server.local_addr();
        let running = Running {
            server,
            sweeper,
            stop: stop.drop_guard(),
        };
        Self {
            service,
            local,
            running: Arc::new(Mutex::new(Some(running))),
        }
    }

    /// Where HTTP is served.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Where clients POST files.
    pub fn upload_url(&self) -> String {
        self.service.files.url.clone()
    }

    /// Sets who may upload and remove. Until this is called, HTTP uploads get 503.
    pub fn set_policy(&self, policy: Arc<dyn Policy>) {
        *self.service.policy.write() = Some(policy);
    }

    /// The file at `url`, if that is one of this store's and still available (TS 24.282 6.7.3).
    pub async fn find(&self, url: &str) -> Result<Option<Arc<FileInfo>>, Error> {
        match self.service.files.at(url).await {
            Err(Error::NotFound) => Ok(None),
            found => Ok(Some(found?.info.clone())),
        }
    }

    /// Whether `user` is the file's owner or one of its recipients.
    pub async fn may_read(&self, id: FileId, user: &str) -> Result<bool, Error> {
        match self.service.files.get(id).await {
            Err(Error::NotFound) => Ok(false),
            found => Ok(found?.may_read(user)),
        }
    }

    /// Lets `users` download the file.
    pub async fn grant(
        &self,
        id: FileId,
        users: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), Error> {
        let users = users
            .into_iter()
            .map(|user| user.as_ref().to_owned())
            .collect();
        self.service.files.grant(id, users).await
    }

    /// A URL that lets its holder download the file without a token, for a BM-SC's pull ingest.
    /// It is a secret.
    pub async fn pull_url(&self, id: FileId) -> Result<String, Error> {
        let file = self.service.files.get(id).await?;
        let url = self.service.files.own_url(&file);
        Ok(format!("{url}?key={}", file.pull_key))
    }

    /// Keeps the file until `time`. The first call replaces the default availability; later ones
    /// only extend it, as each offer has its own.
    pub async fn keep_until(&self, id: FileId, time: SystemTime) -> Result<(), Error> {
        self.service.files.keep_until(id, time::millis(time)).await
    }

    /// Removes the file, and ends the transfers of it. False if there was none.
    pub async fn remove(&self, id: FileId, by: Option<&str>) -> Result<bool, Error> {
        self.service
            .files
            .remove(
                id,
                Cause::Removed {
                    by: by.map(String::from),
                },
            )
            .await
    }

    /// Reports files as they go, whichever node removes them.
    /// The first call gets those since the start; a later one replaces it.
    pub fn removals(&self) -> Removals {
        self.service.files.notices.listen()
    }

    /// Starts a file. Quotas apply, but the [`Policy`] is not asked.
    pub async fn create(&self, file: NewFile) -> Result<Upload, Error> {
        Upload::start(self.service.files.clone(), file).await
    }

    /// Reads a range of the file, as far as the file goes.
    pub async fn read(
        &self,
        id: FileId,
        range: impl RangeBounds<u64>,
    ) -> Result<FileStream, Error> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        let files = &self.service.files;
        let file = files.get(id).await?;
        files.hold(&file).await?;
        Ok(files.reader(&file).stream(start..end.min(file.info.size)))
    }

    /// Starts exchanging files with a partner system's content server.
    pub fn connect(&self, link: PartnerLink) -> Result<Partnership, Error> {
        Partnership::start(&self.service, link)
    }

    /// The message store, which is served on the same listener.
    pub fn messages(&self) -> &MessageStore {
        &self.service.messages
    }

    /// The state and totals now.
    pub fn status(&self) -> Status {
        self.service.files.counters.status()
    }

    /// Adds the `content_*` metrics to `registry`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.service.files.counters.register(registry);
    }

    /// Stops serving, giving requests in progress a few seconds, and lets go of the policy.
    pub async fn shutdown(&self) {
        let Some(Running {
            server,
            sweeper,
            stop,
        }) = self.running.lock().take()
        else {
            return;
        };
        drop(stop);
        server.shutdown().await;
        if let Err(error) = sweeper.await {
            tracing::error!(%error, "expiry stopped abnormally");
        }
        self.service.policy.write().take();
    }
}

async fn sweep(service: Arc<Service>, stop: CancellationToken) {
    while stop
        .run_until_cancelled(tokio::time::sleep(SWEEP_INTERVAL))
        .await
        .is_some()
    {
        if let Err(error) = service
            .files
            .expire()
            .await
            .and(service.messages.expire().await)
        {
            tracing::debug!(%error, "expiry will be tried again");
            service.files.counters.fault("expiry_failed");
        }
    }
}

async fn tidy(service: Arc<Service>) {
    let files = &service.files;
    loop {
        tokio::time::sleep(TIDY_INTERVAL).await;
        if let Err(error) = files.recount().await.and(files.blobs.sweep().await) {
            tracing::debug!(%error, "tidying will be tried again");
        }
    }
}

impl fmt::Debug for ContentStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ContentStore")
            .field("local", &self.local)
            .finish_non_exhaustive()
    }
}
