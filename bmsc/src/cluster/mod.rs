//! The BM-SC in a cluster.
//!
//! Capacity and TMGIs are one ledger, so the whole BM-SC runs on the one node that holds its lease.
//! Every node listens, that one too, and passes each connection on to it.

mod front;
mod keeper;

use std::net::IpAddr;
use std::sync::Arc;

use mbcast_cluster::Cluster;
use mbcast_net::Tls;
use mbcast_storage::{Database, Statement, StorageError};
use object_store::ObjectStore;
use parking_lot::Mutex;
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::station::{Ports, Site, Station};
use crate::{StartError, Status};

const LEASE: &str = "bmsc";
/// The keys under which the holder advertises where it takes what is passed on.
const XMB: &str = "bmsc-xmb";
const MB2: &str = "bmsc-mb2";
const UE: &str = "bmsc-ue";

/// `secret` proves that a connection comes from a node, and `tenure` counts the takeovers.
const SCHEMA: &[&str] = &[
    "CREATE TABLE bmsc_cluster (id BIGINT PRIMARY KEY, secret BYTEA NOT NULL, tenure BIGINT NOT NULL)",
];

struct Shared {
    site: Arc<Site>,
    cluster: Cluster,
    objects: Arc<dyn ObjectStore>,
    tls: Option<Tls>,
    secret: [u8; 32],
    host: IpAddr,
    station: Mutex<Option<Station>>,
}

pub(crate) struct Node {
    shared: Arc<Shared>,
    keeper: JoinHandle<()>,
    stop: DropGuard,
    fronts: JoinSet<()>,
}

impl Node {
    /// Becomes the BM-SC before it returns, if no other node is.
    pub(crate) async fn start(
        site: Arc<Site>,
        ports: Ports,
        (cluster, objects): (Cluster, Arc<dyn ObjectStore>),
        tls: Option<Tls>,
    ) -> Result<Self, StartError> {
        let found = tokio::net::lookup_host((cluster.host(), 0)).await;
        let host = found.ok().and_then(|mut addresses| addresses.next());
        let unknown =
            || StartError::Config(format!("cluster.host: {} has no address", cluster.host()));
        let shared = Arc::new(Shared {
            host: host.ok_or_else(unknown)?.ip(),
            secret: secret(&site.database).await?,
            site,
            cluster,
            objects,
            tls,
            station: Mutex::default(),
        });
        // Found now, and not when this node is needed.
        shared
            .inner_ports([0; 3])
            .map_err(|error| StartError::Config(format!("cluster.host: {error}")))?;
        match shared.take_over().await {
            Err(StartError::Storage(error)) if error.is_transient() => {}
            Err(error) => {
                shared.hand_over().await;
                return Err(error);
            }
            Ok(()) => {}
        }
        let mut fronts = JoinSet::new();
        let ue = ports.ue.map(|listener| (listener, UE));
        for (listener, key) in [(ports.xmb, XMB), (ports.mb2, MB2)].into_iter().chain(ue) {
            fronts.spawn(front::run(shared.clone(), listener, key));
        }
        let stop = CancellationToken::new();
        Ok(Self {
            keeper: tokio::spawn(shared.clone().keep(stop.clone())),
            shared,
            stop: stop.drop_guard(),
            fronts,
        })
    }

    pub(crate) fn describe(&self, status: &mut Status) {
        if let Some(station) = &*self.shared.station.lock() {
            station.describe(status);
        }
    }

    pub(crate) async fn shutdown(mut self) {
        drop(self.stop);
        if let Err(error) = self.keeper.await {
            tracing::error!(%error, "the BM-SC was not handed over");
        }
        self.fronts.shutdown().await;
    }
}

/// The first node's choice holds for all.
async fn secret(database: &Database) -> Result<[u8; 32], StorageError> {
    database.migrate("bmsc-cluster", SCHEMA).await?;
    let insert =
        Statement::new("INSERT INTO bmsc_cluster VALUES (1, $1, 0) ON CONFLICT DO NOTHING");
    database
        .write([insert.bind(&rand::random::<[u8; 32]>()[..])])
        .await?;
    let rows = database
        .query(Statement::new("SELECT secret FROM bmsc_cluster"))
        .await?;
    let secret = rows
        .first()
        .and_then(|row| row.get::<Vec<u8>>(0).ok()?.try_into().ok());
    secret.ok_or_else(|| StorageError::Other("the BM-SC's secret is damaged".into()))
}
