//! Moves bulletins between the database's feed and the state.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mbcast_sip::{Incoming, Response};
use mbcast_storage::{Statement, StorageError};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::hop::{Task, unreadable};
use super::{Peer, unavailable};
use crate::node::{Done, Node};
use crate::rules::Bulletin;

const TOPIC: &str = "mcdata";
/// Long enough to read what piled up while a million records were being loaded.
const CATCH_UP: Duration = Duration::from_secs(30);

pub(crate) fn publication(bulletin: &Bulletin) -> Statement {
    let payload = serde_json::to_vec(bulletin).expect("every map in a record has text keys");
    Statement::publish(TOPIC, payload)
}

/// Applies the feed. A node that cannot no longer has the records, and ends its lease to start afresh.
pub(super) async fn follow(node: Arc<Node>, position: u64) {
    let mut feed = node.store.database.follow(TOPIC, position);
    let problem = loop {
        let read = feed.next().await.and_then(|entries| {
            let bulletins = entries.iter().map(|entry| {
                let bulletin = serde_json::from_slice(&entry.payload)
                    .map_err(|error| StorageError::Other(error.to_string()))?;
                Ok((entry.position, entry.origin, bulletin))
            });
            bulletins.collect::<Result<Vec<_>, StorageError>>()
        });
        match read {
            Ok(bulletins) => node.update(|state, now| state.handle_feed(now, bulletins)),
            Err(error) => break error,
        }
        while (node
            .until(CATCH_UP, |state| {
                (state.reading().unread == 0).then_some(())
            })
            .await)
            .is_none()
        {}
    };
    tracing::error!(%problem, "this node cannot follow the other nodes' changes");
    if let Some(membership) = &node.cluster {
        membership.cluster.leave().await;
    }
}

/// The position in the feed, once it is past the own bulletin `number`.
async fn met(node: &Node, number: u64, patience: Duration) -> Option<u64> {
    let past = |state: &crate::rules::State| {
        let reading = state.reading();
        (reading.met >= number).then_some(reading.position)
    };
    node.until(patience, past).await
}

/// Resolves once this node has applied all that any node stored before the call.
pub(super) async fn synchronise(node: &Node) -> Result<(), StorageError> {
    if let Some((number, commit)) = node.publish(|state| state.bulletin_of_losses(Vec::new())) {
        commit.await?;
        met(node, number, CATCH_UP)
            .await
            .ok_or(StorageError::Unavailable)?;
    }
    Ok(())
}

/// Holds back the answers to changes of records until every node has them. So a client that is
/// told it is affiliated gets the next message, whichever node owns the group.
///
/// The changes are stored already, and a node that is silent for a whole lease is not waited for.
pub(super) async fn spread(node: Arc<Node>, mut queue: mpsc::UnboundedReceiver<(u64, Done)>) {
    let Some(membership) = &node.cluster else {
        return;
    };
    let (lease, mut waiting) = (membership.cluster.lease(), Vec::new());
    while queue.recv_many(&mut waiting, usize::MAX).await > 0 {
        let (peers, last) = (
            membership.peers(),
            waiting.last().map(|(number, _)| *number),
        );
        let everywhere = async {
            let position = met(&node, last?, lease).await?.to_string();
            let ask = |peer: &Peer| peer.ask(&node, Task::CatchUp.request(&node, position.clone()));
            Some(join_all(peers.iter().map(ask)).await)
        };
        if !peers.is_empty() && timeout(lease, everywhere).await.is_err() {
            node.metrics.fault("node_behind");
        }
        waiting.drain(..).for_each(|(_, done)| done(Ok(())));
    }
}

/// Answers another node once this one has read the feed as far as it says.
pub(super) async fn catch_up(node: Arc<Node>, request: Incoming) {
    let outcome = async {
        let position: u64 = serde_json::from_slice(request.body()).map_err(unreadable)?;
        let reached = node.until(CATCH_UP, |state| {
            (state.reading().position >= position).then_some(())
        });
        reached
            .await
            .ok_or_else(|| unavailable("this node is behind"))?;
        Ok(Response::new(200))
    };
    let outcome = outcome.await;
    node.answer(request, outcome);
}
