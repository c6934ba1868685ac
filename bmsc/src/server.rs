//! Starts and stops the BM-SC.

use std::net::SocketAddr;
use std::path::PathBuf;

use mbcast_access::{SigningKey, Verifier};
use mbcast_engine::Engine;
use mbcast_net::{Dialer, Tap, Tls};
use mbcast_storage::{Database, StorageError};
use prometheus_client::registry::Registry;
use serde::Serialize;
use url::Url;

use crate::downlink::Downlinks;
use crate::mb2::{Mb2Setup, Mb2Side, Radio, RestoredMb2};
use crate::xmb::{XmbSetup, XmbSide};
use crate::{Config, Downlink, DownlinkError, Faults, Mb2Status, XmbStatus};

/// Why the BM-SC did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The settings cannot work; the text names the key.
    #[error("{0}")]
    Config(String),
    /// A port or a folder cannot be opened.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The stored state cannot be read.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The engine did not start.
    #[error(transparent)]
    Engine(#[from] mbcast_engine::Error),
    /// A downlink cannot be used.
    #[error(transparent)]
    Downlink(#[from] DownlinkError),
}

/// Gathers what a BM-SC shares with the rest of a process.
#[must_use]
pub struct Builder {
    config: Config,
    folder: PathBuf,
    lab: bool,
    engine: Option<Engine>,
    database: Option<Database>,
    tap: Tap,
    verifier: Option<Verifier>,
    tls: Option<Tls>,
    dialer: Dialer,
}

impl Builder {
    /// Lab mode: any caller is admitted, and only loopback may be listened on.
    pub fn lab(mut self, lab: bool) -> Self {
        self.lab = lab;
        self
    }

    /// Sends through this engine rather than one of its own.
    pub fn engine(mut self, engine: Engine) -> Self {
        self.engine = Some(engine);
        self
    }

    /// Keeps its state in this database rather than one in its folder.
    pub fn database(mut self, database: Database) -> Self {
        self.database = Some(database);
        self
    }

    /// Records its traffic.
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }

    /// Admits the holders of tokens with the xMB scope. Without it only certificates admit.
    pub fn verifier(mut self, verifier: Verifier) -> Self {
        self.verifier = Some(verifier);
        self
    }

    /// Listens with TLS. A verified client certificate names a content provider.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Fetches files and posts notifications with this dialer's trust and certificate.
    pub fn dialer(mut self, dialer: Dialer) -> Self {
        self.dialer = dialer;
        self
    }

    /// Restores the stored state and starts listening.
    pub async fn start(self) -> Result<Bmsc, StartError> {
        let Self {
            config,
            folder,
            lab,
            tap,
            tls,
            ..
        } = self;
        config.validate(lab).map_err(StartError::Config)?;
        if config.faults != Faults::default() {
            tracing::warn!("the BM-SC has been told to misbehave");
        }
        std::fs::create_dir_all(&folder).map_err(|error| {
            std::io::Error::new(
                error.kind(),
                format!("cannot make {}: {error}", folder.display()),
            )
        })?;
        let owns_database = self.database.is_none();
        let database = match self.database {
            Some(database) => database,
            None => Database::open(&folder.join("state.db")).await?,
        };
        let engine = match self.engine {
            Some(engine) => engine,
            None => Engine::builder(mbcast_engine::Config::unpinned())
                .tap(tap.clone())
                .start()?,
        };
        let downlinks = Downlinks::new(engine, &config)?;
        let radio = Radio::new(config.plmn, &config.radio);
        let verifier = match self.verifier {
            _ if lab => Verifier::lab(),
            Some(verifier) => verifier,
            None => Verifier::new(&SigningKey::generate()),
        };
        let mb2 = RestoredMb2::new(Mb2Setup {
            config: &config,
            lab,
            database: database.clone(),
            downlinks: downlinks.clone(),
            radio: radio.clone(),
            tls: tls.clone(),
            tap: tap.clone(),
        })
        .await?;
        let xmb = XmbSide::start(XmbSetup {
            config: &config,
            folder: folder.join("files"),
            lab,
            database: database.clone(),
            downlinks: downlinks.clone(),
            radio: radio.clone(),
            verifier,
            tls: tls.clone(),
            dialer: self.dialer,
            tap: tap.clone(),
        })
        .await?;
        Ok(Bmsc {
            xmb,
            mb2: mb2.serve(),
            downlinks,
            own_database: owns_database.then_some(database),
        })
    }
}

/// A running BM-SC.
pub struct Bmsc {
    xmb: XmbSide,
    mb2: Mb2Side,
    downlinks: Downlinks,
    own_database: Option<Database>,
}

/// What a BM-SC is doing.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Where broadcast packets go.
    pub downlinks: Vec<Downlink>,
    /// The xMB side.
    pub xmb: XmbStatus,
    /// The MB2 side.
    pub mb2: Mb2Status,
}

impl Bmsc {
    /// A BM-SC that keeps its files in `folder`, which it makes and which is its alone.
    pub fn builder(config: Config, folder: impl Into<PathBuf>) -> Builder {
        Builder {
            config,
            folder: folder.into(),
            lab: false,
            engine: None,
            database: None,
            tap: Tap::default(),
            verifier: None,
            tls: None,
            dialer: Dialer::new(),
        }
    }

    /// Where xMB listens.
    pub fn xmb_address(&self) -> SocketAddr {
        self.xmb.address()
    }

    /// The URL of the xMB API, ending in `/xmb/v1.0`.
    pub fn xmb_url(&self) -> Url {
        self.xmb.url()
    }

    /// Where MB2-C listens.
    pub fn mb2_address(&self) -> SocketAddr {
        self.mb2.address()
    }

    /// Adds a tunnel, also to the bearers that are up.
    pub fn add_downlink(&self, downlink: Downlink) -> Result<(), DownlinkError> {
        self.downlinks
            .change(|list| list.extend((!list.contains(&downlink)).then_some(downlink)))
    }

    /// Removes a tunnel, also from the bearers that are up.
    pub fn remove_downlink(&self, downlink: &Downlink) -> Result<(), DownlinkError> {
        self.downlinks
            .change(|list| list.retain(|other| other != downlink))
    }

    /// A snapshot for operators.
    pub fn status(&self) -> Status {
        Status {
            downlinks: self.downlinks.list(),
            xmb: self.xmb.status(),
            mb2: self.mb2.status(),
        }
    }

    /// Adds the BM-SC's metrics, under the prefix `bmsc`. The engine's are not among them.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("bmsc");
        self.xmb.register_metrics(registry);
        self.mb2.register_metrics(registry);
    }

    /// Finishes the requests in progress and takes the bearers down. The next start resumes them.
    pub async fn shutdown(self) {
        tokio::join!(self.xmb.shutdown(), self.mb2.shutdown());
        if let Some(database) = self.own_database {
            database.close().await;
        }
    }
}
