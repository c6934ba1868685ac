//! Whether this process should be given work.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use http::StatusCode;
use mbcast_cluster::Cluster;
use mbcast_storage::{Database, Statement};
use prometheus_client::metrics::gauge::Gauge;

use super::{Fresh, Shared};

/// A database that takes longer over a query that reads nothing is as good as away.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Health {
    database: Database,
    cluster: Option<Cluster>,
    answers: Fresh<bool>,
    /// The outcome of the latest check.
    pub(super) ready: Gauge,
}

impl Health {
    pub(super) fn new(database: Database, cluster: Option<Cluster>) -> Self {
        Self {
            database,
            cluster,
            answers: Fresh::default(),
            ready: Gauge::default(),
        }
    }

    /// Why the process is not ready, if it is not.
    pub(super) async fn check(&self) -> Option<&'static str> {
        let ask = async {
            let query = self.database.query(Statement::new("SELECT 1"));
            matches!(tokio::time::timeout(PATIENCE, query).await, Ok(Ok(_)))
        };
        let problem = match &self.cluster {
            Some(cluster) if is_draining(cluster) => Some("the node is draining"),
            _ if !self.answers.get(ask).await => Some("the database does not answer"),
            Some(cluster) if !cluster.is_valid() => Some("the node's lease has lapsed"),
            _ => None,
        };
        self.ready.set(problem.is_none().into());
        problem
    }
}

fn is_draining(cluster: &Cluster) -> bool {
    (cluster.view().node(cluster.id())).is_some_and(|node| node.draining)
}

pub(super) async fn show(State(shared): State<Arc<Shared>>) -> (StatusCode, String) {
    match shared.health.check().await {
        None => (StatusCode::OK, "ready\n".into()),
        Some(problem) => (StatusCode::SERVICE_UNAVAILABLE, format!("{problem}\n")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn readiness_follows_the_database() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(&folder.path().join("db")).await.unwrap();
        let health = Health::new(database.clone(), None);
        let becomes = async |ready: bool| {
            let wait = async {
                while health.check().await.is_none() != ready {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            };
            tokio::time::timeout(30 * PATIENCE, wait).await.unwrap();
            assert_eq!(health.ready.get(), i64::from(ready));
        };
        becomes(true).await;
        database.close().await;
        becomes(false).await;
    }
}
