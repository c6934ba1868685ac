//! A node's handle on the cluster.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mbcast_storage::{Database, Statement, StorageError};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::heartbeat::{Heartbeat, Look};
use crate::{Config, Member, NodeId, View, tables};

const JOIN_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) nodes: Gauge,
    pub(crate) leases: Gauge,
    pub(crate) missed: Counter,
    pub(crate) ended: Counter,
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) id: NodeId,
    pub(crate) config: Config,
    pub(crate) database: Database,
    pub(crate) view: watch::Sender<Arc<View>>,
    pub(crate) validity: watch::Sender<Instant>,
    pub(crate) leaving: CancellationToken,
    pub(crate) ended: CancellationToken,
    pub(crate) counters: Counters,
}

/// One incarnation of this node. It falls silent when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Cluster {
    shared: Arc<Shared>,
    looks: mpsc::Sender<Look>,
}

/// The cluster as one node sees it.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Status {
    /// The node that is speaking.
    pub this_node: NodeId,
    /// Whether it may act on its leases.
    pub valid: bool,
    /// Every member.
    pub nodes: Vec<NodeStatus>,
}

/// A member and what it holds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The member.
    #[serde(flatten)]
    pub member: Member,
    /// The names of its leases.
    pub leases: Vec<String>,
}

impl Cluster {
    /// Joins as a new incarnation, and fences `database` and all its clones: once the incarnation
    /// has ended they can write no more. To join again, connect again.
    pub async fn join(database: &Database, config: &Config) -> Result<Self, StorageError> {
        (config.check()).map_err(|fault| StorageError::Other(format!("cluster.{fault}")))?;
        let mut session = database.session()?;
        database.migrate("cluster", tables::SCHEMA).await?;
        let feed = database.follow(tables::TOPIC, database.position().await?);
        let insert = tables::join(&config.name(), config.lease);
        let rows = session.run(&insert, JOIN_PATIENCE).await?;
        let id: u64 = rows.first().ok_or(StorageError::Unavailable)?.get(0)?;
        database.fence(tables::fence(id.into()), id, config.lease)?;
        let shared = Arc::new(Shared {
            id: id.into(),
            config: config.clone(),
            database: database.clone(),
            view: watch::Sender::default(),
            validity: watch::Sender::new(Instant::now()),
            leaving: CancellationToken::new(),
            ended: CancellationToken::new(),
            counters: Counters::default(),
        });
        let (looks, asked) = mpsc::channel(64);
        tokio::spawn(Heartbeat::new(shared.clone(), session).run(feed, asked));
        let cluster = Self { shared, looks };
        cluster.change([]).await?;
        tracing::info!(node = config.name(), incarnation = id, "joined the cluster");
        Ok(cluster)
    }

    /// This incarnation.
    pub fn id(&self) -> NodeId {
        self.shared.id
    }

    /// The host name or IP address at which other nodes reach this one.
    pub fn host(&self) -> &str {
        &self.shared.config.host
    }

    /// How long this node may be silent before it is ended.
    pub fn lease(&self) -> Duration {
        self.shared.config.lease
    }

    /// Tells the other nodes where one of this node's services is.
    pub async fn advertise(&self, key: &str, value: String) -> Result<(), StorageError> {
        self.change([tables::advertise(self.id(), key, value)])
            .await
            .map(drop)
    }

    /// The latest view.
    pub fn view(&self) -> Arc<View> {
        self.shared.view.borrow().clone()
    }

    /// Follows the view. While the database answers, it is at most a fifth of a lease period old.
    pub fn watch(&self) -> watch::Receiver<Arc<View>> {
        self.shared.view.subscribe()
    }

    /// Takes those of the leases that are free, and gives those of them that this node now holds.
    ///
    /// After an error it may hold some all the same, as the view will show.
    pub async fn acquire(&self, names: &[String]) -> Result<Vec<String>, StorageError> {
        // In one order, so that two nodes cannot wait for each other.
        let mut sorted: Vec<_> = names.iter().collect();
        sorted.sort();
        let inserts: Vec<_> = sorted
            .iter()
            .map(|name| tables::acquire(self.id(), name))
            .collect();
        self.change(inserts).await?;
        let view = self.view();
        let ours = |name: &&String| view.leases.get(*name) == Some(&self.id());
        Ok(names.iter().filter(ours).cloned().collect())
    }

    /// Frees leases that the caller has stopped using, after this node's earlier writes.
    pub async fn release(&self, names: &[String]) -> Result<(), StorageError> {
        let deletes: Vec<_> = names
            .iter()
            .map(|name| tables::release(self.id(), name))
            .collect();
        self.change(deletes).await.map(drop)
    }

    /// Whether this node may act on its leases now. If not, it may again after its next beat.
    pub fn is_valid(&self) -> bool {
        Instant::now() < *self.shared.validity.borrow()
    }

    /// Follows the time until which this node may act on its leases.
    pub fn validity(&self) -> watch::Receiver<Instant> {
        self.shared.validity.subscribe()
    }

    /// Resolves once this incarnation is over. Stop every service, and join again.
    pub async fn ended(&self) {
        self.shared.ended.cancelled().await;
    }

    /// Tells the node with this name to hand over its work. Says whether there is one.
    pub async fn drain(&self, name: &str) -> Result<bool, StorageError> {
        Ok(self.change([tables::drain(name)]).await?.first() != Some(&0))
    }

    /// Says that this incarnation is handing over its work.
    pub async fn drain_self(&self) -> Result<(), StorageError> {
        self.change([tables::drain_one(self.id())]).await.map(drop)
    }

    /// Ends this incarnation, and frees its leases at once. Stop using them first.
    pub async fn leave(&self) {
        let Shared { database, id, .. } = &*self.shared;
        self.shared.leaving.cancel();
        self.ended().await;
        let notice = Statement::publish(tables::TOPIC, Vec::new());
        if let Err(error) = database.write([tables::leave(*id), notice]).await {
            tracing::debug!(%error, "this node's leases are left to run out");
        }
    }

    /// The members and their leases.
    pub fn status(&self) -> Status {
        let view = self.view();
        let node = |member: &Member| NodeStatus {
            member: member.clone(),
            leases: (view.leases().filter(|(_, holder)| *holder == member.id))
                .map(|(name, _)| name.into())
                .collect(),
        };
        Status {
            this_node: self.id(),
            valid: self.is_valid(),
            nodes: view.nodes.iter().map(node).collect(),
        }
    }

    /// Adds the counters to `registry`, with names that begin `cluster_`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let (registry, counters) = (
            registry.sub_registry_with_prefix("cluster"),
            &self.shared.counters,
        );
        registry.register("nodes", "Members of the cluster", counters.nodes.clone());
        registry.register(
            "leases",
            "Leases that this node holds",
            counters.leases.clone(),
        );
        registry.register(
            "missed_heartbeats",
            "Heartbeats that failed",
            counters.missed.clone(),
        );
        registry.register(
            "nodes_ended",
            "Silent nodes that this one has ended",
            counters.ended.clone(),
        );
    }

    /// Writes, wakes the other nodes, and waits until this node's view shows the change.
    async fn change(
        &self,
        statements: impl IntoIterator<Item = Statement>,
    ) -> Result<Vec<u64>, StorageError> {
        let notice = Statement::publish(tables::TOPIC, Vec::new());
        let commit = self
            .shared
            .database
            .write(statements.into_iter().chain([notice]));
        let counts = commit.await?;
        let (look, looked) = oneshot::channel();
        let _ = self.looks.send(look).await;
        looked.await.unwrap_or(Err(StorageError::Fenced))?;
        Ok(counts)
    }
}
