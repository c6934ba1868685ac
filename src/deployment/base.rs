//! What every service of a process shares: the data folder, credentials and the data plane.

use std::path::Path;
use std::time::Duration;

use mbcast_access::{Audit, SigningKey, Verifier};
use mbcast_cluster::Cluster;
use mbcast_engine::Engine;
use mbcast_net::{Tap, Tls};
use mbcast_storage::{DataFolder, Database};
use tempfile::TempDir;
use tokio::task::JoinSet;

use super::key_sets::KeySet;
use super::{Bucket, certificates, cluster};
use crate::config::Config;
use crate::failure::Failure;

/// How often certificate files are read again.
const RELOAD: Duration = Duration::from_secs(5);

pub(crate) struct Base {
    pub(crate) database: Database,
    /// This and `bucket` are set in a node of a cluster.
    pub(crate) cluster: Option<Cluster>,
    pub(crate) bucket: Option<Bucket>,
    pub(crate) key: SigningKey,
    pub(crate) verifier: Verifier,
    pub(crate) tls: Option<Tls>,
    pub(crate) tap: Tap,
    upkeep: JoinSet<()>,
    folder: DataFolder,
    _temporary: Option<TempDir>,
}

impl Base {
    /// Opens the data folder, and makes the keys and certificates that it lacks.
    /// A node of a cluster joins it as a new incarnation.
    pub(crate) async fn open(config: &mut Config, tap: Tap) -> Result<Self, Failure> {
        config.check()?;
        let mut temporary = None;
        if config.lab {
            tracing::warn!(
                "lab mode: anybody on this host is admitted, without credentials or TLS"
            );
            if config.data.is_none() {
                let folder = temporary.insert(TempDir::with_prefix("mbcast-lab-")?);
                config.data = Some(folder.path().into());
                tracing::info!("with no --data, nothing is kept after exit");
            }
        } else if !config.tls.enabled {
            tracing::warn!("TLS is switched off: tokens and content travel in clear");
        }
        let folder = DataFolder::open(config.data_folder())?;
        let key = SigningKey::load_or_create(&config.token_key()).map_err(Failure::usage)?;
        let (database, bucket) = match config.is_cluster() {
            true => (
                cluster::connect(config).await?,
                Some(Bucket::open(config).await?),
            ),
            false => (folder.database().await?, None),
        };
        let mut base = Self {
            database,
            cluster: None,
            bucket,
            verifier: if config.lab {
                Verifier::lab()
            } else {
                let log = super::audit::folder(folder.path());
                Verifier::new(&key).with_audit(Audit::open(&log, config.audit.keep)?)
            },
            key,
            tls: None,
            tap,
            upkeep: JoinSet::new(),
            folder,
            _temporary: temporary,
        };
        if config.secure() {
            let tls = Tls::load(&certificates::server_files(config)?);
            base.tls =
                Some(base.keep_current(tls.map_err(|e| Failure::usage(format!("tls: {e}")))?));
        }
        for (index, source) in config.tokens.providers.iter().enumerate() {
            let keys = (KeySet::open(source).await)
                .map_err(|error| Failure::usage(format!("tokens.providers[{index}]: {error:#}")))?;
            base.verifier = base.verifier.with_provider(keys.provider.clone());
            base.upkeep.spawn(keys.follow());
        }
        if config.is_cluster() {
            base.cluster = Some(cluster::join(config, &base.database).await?);
        }
        Ok(base)
    }

    /// In a cluster, lets `engine` transmit only while this node's leases are sure to hold.
    pub(crate) fn gate(&mut self, engine: &Engine) {
        let Some(mut validity) = self.cluster.as_ref().map(Cluster::validity) else {
            return;
        };
        let engine = engine.clone();
        engine.transmit_until(*validity.borrow_and_update());
        self.upkeep.spawn(async move {
            while validity.changed().await.is_ok() {
                engine.transmit_until(*validity.borrow_and_update());
            }
        });
    }

    /// Has `tls` follow its files from now on.
    pub(super) fn keep_current(&mut self, tls: Tls) -> Tls {
        let watched = tls.clone();
        self.upkeep.spawn(async move {
            let mut complaint = None;
            loop {
                tokio::time::sleep(RELOAD).await;
                let problem = watched.reload().err().map(|error| error.to_string());
                if let Some(problem) = problem
                    .as_ref()
                    .filter(|&new| complaint.as_ref() != Some(new))
                {
                    tracing::warn!("the old certificate stays in use: {problem}");
                }
                complaint = problem;
            }
        });
        tls
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Leaves the cluster, if any, so stop the services first.
    pub(crate) async fn close(self) {
        if let Some(cluster) = &self.cluster {
            cluster.leave().await;
        }
        self.database.close().await;
    }
}
