//! Starts and stops the BM-SC.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use mbcast_access::{SigningKey, Verifier};
use mbcast_cluster::Cluster;
use mbcast_engine::Engine;
use mbcast_net::{Dialer, Tap, Tls};
use mbcast_storage::{Database, StorageError};
use object_store::ObjectStore;
use prometheus_client::registry::Registry;
use serde::Serialize;
use url::Url;

use crate::cluster::Node;
use crate::downlink::Downlinks;
use crate::mb2::Mb2Node;
use crate::station::{Ports, Site, Station};
use crate::{Config, Downlink, DownlinkError, Faults, Mb2Status, XmbStatus, xmb};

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
    cluster: Option<(Cluster, Arc<dyn ObjectStore>)>,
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

    /// Listens with TLS. A verified client certificate names a content provider, and by default
    /// each needs one.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Fetches files and posts notifications with this dialer's trust and certificate.
    pub fn dialer(mut self, dialer: Dialer) -> Self {
        self.dialer = dialer;
        self
    }

    /// Makes this one node of a cluster, which keeps ingested files in `objects`. Give it the
    /// cluster's database too, and an engine that transmits only while the node is valid.
    ///
    /// One node at a time is the BM-SC. The others pass their connections on to it, with TLS if
    /// they have it, so each must trust the others' certificates.
    pub fn cluster(mut self, cluster: Cluster, objects: Arc<dyn ObjectStore>) -> Self {
        self.cluster = Some((cluster, objects));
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
        config
            .validate(lab)
            .map_err(|error| StartError::Config(error.to_string()))?;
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

        let verifier = match self.verifier {
            _ if lab => Verifier::lab(),
            Some(verifier) => verifier,
            None => Verifier::new(&SigningKey::generate()),
        };
        let (mb2, mb2_port) = Mb2Node::bind(&config.mb2, lab, tls.clone(), &tap)?;
        let (origins, xmb, ue) = xmb::bind(&config.xmb, lab, tls.clone(), &tap)?;
        let site = Arc::new(Site {
            config,
            folder,
            lab,
            database,
            downlinks,
            verifier,
            dialer: self.dialer,
            tap,
            origins,
            xmb_address: xmb.local_addr(),
            xmb_metrics: Arc::default(),
            mb2,
        });
        let ports = Ports {
            xmb,
            ue,
            mb2: mb2_port,
        };
        let role = match self.cluster {
            Some(cluster) => Role::Node(Node::start(site.clone(), ports, cluster, tls).await?),
            None => Role::Alone(Box::new(Station::start(&site, ports, None).await?)),
        };
        Ok(Bmsc {
            site,
            role,
            owns_database,
        })
    }
}

/// A running BM-SC.
pub struct Bmsc {
    site: Arc<Site>,
    role: Role,
    owns_database: bool,
}

enum Role {
    Alone(Box<Station>),
    Node(Node),
}

/// What a BM-SC is doing.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Whether this is a node of a cluster that only passes requests on, and so shows nothing here.
    pub standby: bool,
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
            cluster: None,
        }
    }

    /// Where xMB listens.
    pub fn xmb_address(&self) -> SocketAddr {
        self.site.xmb_address
    }

    /// The URL of the xMB API, ending in `/xmb/v1.0`.
    pub fn xmb_url(&self) -> Url {
        self.site.origins.url.clone()
    }

    /// Where MB2-C listens.
    pub fn mb2_address(&self) -> SocketAddr {
        self.site.mb2.address
    }

    /// Adds a tunnel, also to the bearers that are up.
    pub fn add_downlink(&self, downlink: Downlink) -> Result<(), DownlinkError> {
        self.site
            .downlinks
            .change(|list| list.extend((!list.contains(&downlink)).then_some(downlink)))
    }

    /// Removes a tunnel, also from the bearers that are up.
    pub fn remove_downlink(&self, downlink: &Downlink) -> Result<(), DownlinkError> {
        self.site
            .downlinks
            .change(|list| list.retain(|other| other != downlink))
    }

    /// A snapshot for operators.
    pub fn status(&self) -> Status {
        let mut status = Status {
            standby: true,
            downlinks: self.site.downlinks.list(),
            xmb: XmbStatus::idle(self.xmb_url()),
            mb2: self.site.mb2.status(),
        };
        match &self.role {
            Role::Alone(station) => station.describe(&mut status),
            Role::Node(node) => node.describe(&mut status),
        }
        status
    }

    /// Adds the BM-SC's metrics, under the prefix `bmsc`. The engine's are not among them.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("bmsc");
        self.site.xmb_metrics.register(registry);
        self.site.mb2.register_metrics(registry);
    }

    /// Finishes the requests in progress and takes the bearers down. The next start resumes them,
    /// or in a cluster another node.
    pub async fn shutdown(self) {
        match self.role {
            Role::Alone(station) => station.shutdown().await,
            Role::Node(node) => node.shutdown().await,
        }
        if self.owns_database {
            self.site.database.close().await;
        }
    }
}
