//! Starting a store.

use std::path::PathBuf;
use std::sync::Arc;

use mbcast_access::Verifier;
use mbcast_net::{ClientAuth, HttpServer, Listener, Tap, Tls};
use mbcast_storage::Database;
use object_store::ObjectStore;

use crate::blobs::Blobs;
use crate::counters::Counters;
use crate::files::Files;
use crate::web::Service;
use crate::{Config, ContentStore, Error, MessageStore};

/// Sets up a [`ContentStore`].
#[derive(Debug)]
#[must_use]
pub struct Builder {
    config: Config,
    database: Database,
    verifier: Verifier,
    folder: PathBuf,
    objects: Option<Arc<dyn ObjectStore>>,
    tap: Tap,
    tls: Option<Tls>,
}

impl Builder {
    pub(crate) fn new(
        config: Config,
        database: Database,
        verifier: Verifier,
        folder: PathBuf,
    ) -> Self {
        Self {
            config,
            database,
            verifier,
            folder,
            objects: None,
            tap: Tap::default(),
            tls: None,
        }
    }

    /// Records the traffic in `tap`.
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }

    /// Serves HTTPS.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Keeps the files' bytes in `objects` rather than in the folder.
    ///
    /// If the database is shared too, other nodes may serve the same files at the same time.
    pub fn object_store(mut self, objects: Arc<dyn ObjectStore>) -> Self {
        self.objects = Some(objects);
        self
    }

    /// Clears away what an earlier run left unfinished, and starts serving.
    pub async fn start(self) -> Result<ContentStore, Error> {
        let Self {
            config,
            database,
            verifier,
            ..
        } = self;
        check(&config, &verifier)?;
        let mut listener = Listener::bind(config.listen)
            .map_err(Error::other)?
            .tap(self.tap);
        if let Some(tls) = self.tls {
            listener = listener
                .tls(tls, ClientAuth::None)
                .map_err(|error| Error::Config(error.to_string()))?;
        }
        let base_url = match &config.public_url {
            Some(url) => url.as_str().trim_end_matches('/').to_owned(),
            None if listener.is_secure() => format!("https://{}", listener.local_addr()),
            None => format!("http://{}", listener.local_addr()),
        };
        let counters = Arc::new(Counters::default());
        let blobs = Blobs::open(
            self.objects,
            self.folder,
            database.clone(),
            config.cache_bytes,
        )
        .await?;
        let files = Files::open(
            database.clone(),
            blobs,
            counters,
            &config,
            &base_url,
            verifier.is_lab(),
        )
        .await?;
        let follower = files.follower().await?;
        let messages = MessageStore::open(database, files.clone(), &config).await?;
        let service = Arc::new(Service::new(files, messages, verifier, &config, base_url));
        let server = HttpServer::start(listener, service.routes());
        Ok(ContentStore::new(service, server, follower))
    }
}

fn check(config: &Config, verifier: &Verifier) -> Result<(), Error> {
    if verifier.is_lab() && !config.listen.ip().is_loopback() {
        let fault = "in lab mode the content store listens only on loopback";
        return Err(Error::Config(fault.into()));
    }
    config.validate().map_err(Error::Config)
}
