//! One change to the directory or to the holders of aliases at a time, on all nodes together.

use std::sync::Arc;
use std::time::Duration;

use mbcast_storage::StorageError;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep};

use super::replication::synchronise;
use crate::node::Node;

const LEASE: &str = "mcdata-directory";
/// Outlasts another node's import, or the lease of one that died in its turn.
const PATIENCE: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(200);

/// The turn ends when this is dropped.
pub(crate) struct SharedTurn {
    node: Arc<Node>,
    here: Option<OwnedMutexGuard<()>>,
}

impl SharedTurn {
    /// Extends this node's turn to the cluster, and reads what was changed in the turns before it.
    pub(crate) async fn take(
        node: &Arc<Node>,
        here: OwnedMutexGuard<()>,
    ) -> Result<Self, StorageError> {
        // Made first, as a request for the lease that seems to fail may have got it.
        let turn = Self {
            node: node.clone(),
            here: Some(here),
        };
        if let Some(membership) = &node.cluster {
            let deadline = Instant::now() + PATIENCE;
            while membership
                .cluster
                .acquire(&[LEASE.into()])
                .await?
                .is_empty()
                && membership.holder(LEASE) != Some(membership.id())
            {
                if Instant::now() > deadline {
                    return Err(StorageError::Unavailable);
                }
                sleep(Duration::from_millis(rand::random_range(5..30))).await;
            }
            synchronise(node).await?;
        }
        Ok(turn)
    }
}

impl Drop for SharedTurn {
    fn drop(&mut self) {
        let Some(membership) = &self.node.cluster else {
            return;
        };
        let (cluster, here) = (membership.cluster.clone(), self.here.take());
        self.node.spawn(async move {
            let Some(mut here) = here else { return };
            while cluster.release(&[LEASE.into()]).await.is_err() {
                // Those who wait here are refused by the database, rather than kept waiting for it.
                let turns = OwnedMutexGuard::mutex(&here).clone();
                drop(here);
                sleep(RETRY).await;
                here = turns.lock_owned().await;
            }
        });
    }
}
