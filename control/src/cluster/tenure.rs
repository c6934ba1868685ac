//! Which shares this node holds: taking free ones, and giving up those that another should have.

use std::sync::Arc;
use std::time::Duration;

use mbcast_storage::StorageError;
use tokio::time::{Instant, sleep, timeout};

use super::replication::synchronise;
use super::{FLOW, Membership, lease_of};
use crate::id::Id;
use crate::node::Node;
use crate::rules::{NodeId, Serial, Share, share_key, share_of};
use crate::{fd, mbms, store};

/// How often the shares are looked at while nothing changes, and what failed is tried again.
const REVIEW: Duration = Duration::from_millis(200);
/// Finished communications that are read for a share, so that their senders' retries are recognised.
const RECENT: u32 = 16;
/// The oldest page of communications is resumed before a share is served, and the others after.
const PAGE: usize = 256;
/// Shares move for balance only when nodes and owners have stayed the same for this many leases,
/// in which the sessions that the last move ended are opened again.
const CALM_LEASES: u32 = 2;
/// How long a share that is given up waits for its sessions to end, and then for answers.
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq, Eq)]
enum Move {
    Take(Share),
    Give(Share),
}

/// What `me` does next. Every node reckons alike from `owners`, by share, and the sorted `takers`.
fn next_move(
    me: NodeId,
    owners: &[Option<NodeId>],
    takers: &[NodeId],
    is_idle: impl Fn(Share) -> bool,
) -> Option<Move> {
    let of = |node| (0..owners.len()).filter(move |&share| owners[share] == Some(node));
    if !takers.contains(&me) {
        return of(me).next().map(Move::Give);
    }
    let mut counts: Vec<_> = takers
        .iter()
        .map(|&node| (of(node).count(), node))
        .collect();
    for share in (0..owners.len()).filter(|&share| owners[share].is_none()) {
        let (count, node) = counts.iter_mut().min()?;
        if *node == me {
            return Some(Move::Take(share));
        }
        *count += 1;
    }
    // Balance is not worth a session.
    let (fewest, most) = (counts.iter().min()?, counts.iter().max()?);
    let surplus = most.1 == me && most.0 > fewest.0 + 1 && owners.iter().all(Option::is_some);
    of(me)
        .filter(|_| surplus)
        .find(|&share| is_idle(share))
        .map(Move::Give)
}

pub(super) async fn run(node: Arc<Node>) {
    let Some(membership) = &node.cluster else {
        return;
    };
    let (mut views, mut whole_at) = (membership.cluster.watch(), Instant::now());
    let mut calm = (Vec::new(), Vec::new(), Instant::now());
    loop {
        let (me, view) = (membership.id(), views.borrow_and_update().clone());
        let owner = |share| Some(view.owner(&lease_of(share))?.id.get());
        let owners: Vec<_> = (0..node.config.shares).map(owner).collect();
        let leaving = membership.leaving.is_cancelled();
        let members = view
            .nodes()
            .iter()
            .filter(|member| !member.draining && member.addresses.contains_key(FLOW));
        let mut takers: Vec<_> = members
            .map(|member| member.id.get())
            .filter(|&id| !(leaving && id == me))
            .collect();
        takers.sort_unstable();
        let free = owners.iter().position(Option::is_none);
        if free.is_none() {
            whole_at = Instant::now();
        }
        // A share is not left waiting for a node that is slow to take it, or that has just died too.
        let overdue = free.filter(|_| whole_at.elapsed() > membership.cluster.lease() / 2);
        let unserved =
            (0..owners.len()).find(|&share| owners[share] == Some(me) && !membership.serves(share));
        let urgent = unserved.or(overdue).filter(|_| takers.contains(&me));
        if (&calm.0, &calm.1) != (&owners, &takers) {
            calm = (owners.clone(), takers.clone(), Instant::now());
        }
        let is_calm = calm.2.elapsed() > membership.cluster.lease() * CALM_LEASES;
        let is_idle = |share| is_calm && sessions_of(&node, share).is_empty();
        match urgent
            .map(Move::Take)
            .or_else(|| next_move(me, &owners, &takers, is_idle))
        {
            Some(Move::Give(share)) => {
                give(&node, membership, share).await;
                whole_at = Instant::now();
                continue;
            }
            Some(Move::Take(share)) => match take(&node, membership, share).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => tracing::warn!(share, %error, "a share could not be taken over"),
            },
            None => {}
        }
        let _ = timeout(REVIEW, views.changed()).await;
    }
}

/// Returns whether this node got the lease. It can be called again after an error.
async fn take(
    node: &Arc<Node>,
    membership: &Membership,
    share: Share,
) -> Result<bool, StorageError> {
    let lease = lease_of(share);
    if membership.holder(&lease) != Some(membership.id())
        && membership.cluster.acquire(&[lease]).await?.is_empty()
    {
        return Ok(false);
    }
    synchronise(node).await?;
    let bearers = node.store.bearers(share).await?;
    node.update(|state, _| state.set_owned(share, true));
    // What this node has just accepted for the share's owner is then found in storage.
    node.settle().await?;
    let recent = RECENT * node.config.shares as u32;
    let unfinished = node
        .store
        .unfinished(node.clock.now(), recent)
        .await?
        .into_iter();
    let serials: Vec<_> = unfinished
        .filter(|(_, key)| share_of(key, node.config.shares) == share)
        .map(|(serial, _)| serial)
        .collect();
    // One that is on disk but not applied yet must not be restored: it would then be started twice.
    node.settle().await?;
    let (oldest, later) = serials.split_at(serials.len().min(PAGE));
    resume(node, oldest).await?;
    mbms::open(node, share, bearers);
    membership
        .serving
        .send_modify(|serving| *serving = serving.with(share, true));
    tracing::info!(share, unfinished = serials.len(), "serving a share");
    fd::resume(node, share);
    let (owner, later) = (node.clone(), later.to_vec());
    node.spawn(async move {
        for page in later.chunks(PAGE) {
            while owner.serves(share) && resume(&owner, page).await.is_err() {
                sleep(REVIEW).await;
            }
        }
    });
    Ok(true)
}

async fn resume(node: &Node, serials: &[Serial]) -> Result<(), StorageError> {
    let stored = node.store.load_all(serials).await?;
    node.update(|state, now| {
        stored.into_iter().for_each(|stored| state.resume(stored));
        state.wake_all(now);
    });
    Ok(())
}

/// The names of a share's sessions and IP communications.
fn sessions_of(node: &Node, share: Share) -> Vec<String> {
    let sessions = node
        .sessions
        .status()
        .into_iter()
        .map(|live| (live.id, live.initiator, live.target));
    let tunnels = node
        .ip
        .status()
        .into_iter()
        .map(|live| (live.id, live.initiator, live.target));
    node.read(|state| {
        let ours = sessions.chain(tunnels).filter(|(_, initiator, target)| {
            let (initiator, target) = (Id::trusted(initiator), Id::trusted(target));
            let group = state
                .directory
                .groups
                .contains_key(&target)
                .then_some(&target);
            state.share_of(share_key(group, &initiator, Some(&target))) == share
        });
        ours.map(|(id, ..)| id).collect()
    })
}

/// Stops all work on a share, stores how far it came, and only then releases the lease.
async fn give(node: &Arc<Node>, membership: &Membership, share: Share) {
    membership
        .serving
        .send_modify(|serving| *serving = serving.with(share, false));
    let deadline = Instant::now() + FAREWELL;
    while let sessions @ [_, ..] = &sessions_of(node, share)[..]
        && Instant::now() < deadline
    {
        sessions.iter().for_each(|id| _ = node.release(id, false));
        sleep(FAREWELL / 50).await;
    }
    node.update(|state, _| state.set_owned(share, false));
    // What fails here is only delivered twice, or set up anew.
    let _ = node.settle().await;
    node.until(FAREWELL / 2, |state| {
        (!state.is_sending(share)).then_some(())
    })
    .await;
    let progress = node.update(|state, now| {
        let progress = state.forget_share(now, share);
        node.store
            .database
            .write(progress.into_iter().map(store::progress_statement))
    });
    let _ = progress.await;
    node.files.abandon(share);
    mbms::close(node, share).await;
    while membership
        .cluster
        .release(&[lease_of(share)])
        .await
        .is_err()
    {
        sleep(REVIEW).await;
    }
    tracing::info!(share, "gave a share up");
}

/// Gives every share to the other nodes, unless this node's lease is over or the database is away.
pub(crate) async fn hand_over(node: &Node) {
    let Some(membership) = &node.cluster else {
        return;
    };
    membership.leaving.cancel();
    let (cluster, me) = (&membership.cluster, membership.id());
    if !cluster.is_valid() || cluster.drain_self().await.is_err() {
        return;
    }
    let holds =
        || (0..node.config.shares).any(|share| membership.holder(&lease_of(share)) == Some(me));
    while holds() && cluster.is_valid() {
        sleep(REVIEW / 10).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets each node move in turn until none wants to. Returns how many moves that took.
    fn settle(
        owners: &mut [Option<NodeId>],
        nodes: &[NodeId],
        takers: &[NodeId],
        idle: bool,
    ) -> usize {
        for moves in 0..1000 {
            let next = |&me: &NodeId| Some((me, next_move(me, owners, takers, |_| idle)?));
            match nodes.iter().find_map(next) {
                Some((me, Move::Take(share))) => assert_eq!(owners[share].replace(me), None),
                Some((me, Move::Give(share))) => assert_eq!(owners[share].take(), Some(me)),
                None => return moves,
            }
        }
        panic!("the shares never come to rest: {owners:?}");
    }

    fn counts(owners: &[Option<NodeId>], nodes: &[NodeId]) -> Vec<usize> {
        let count = |node| owners.iter().filter(|owner| **owner == Some(node)).count();
        nodes.iter().copied().map(count).collect()
    }

    #[test]
    fn shares_spread_over_nodes_that_join_and_move_no_more_than_needed() {
        let mut owners = [None; 7];
        assert_eq!(settle(&mut owners, &[1], &[1], true), 7);
        assert_eq!(settle(&mut owners, &[1, 2, 3], &[1, 2, 3], true), 8);
        assert_eq!(counts(&owners, &[1, 2, 3]), [3, 2, 2]);
    }

    #[test]
    fn a_busy_share_stays_unless_its_node_is_leaving() {
        let mut owners = [Some(1); 4];
        assert_eq!(settle(&mut owners, &[1, 2, 3], &[1, 2, 3], false), 0);
        settle(&mut owners, &[1, 2, 3], &[2, 3], false);
        assert_eq!(counts(&owners, &[1, 2, 3]), [0, 2, 2]);
    }
}
