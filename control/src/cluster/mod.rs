//! The server as one of several equal nodes.
//!
//! Every node has all the records: the directory, log-ons, affiliations and emergency states. So
//! any node is the participating function for the devices that come to it. The controlling function
//! of a group, with its deliveries, sessions, bearers and file broadcasts, is on the one node that
//! holds the lease of the group's share.

mod bridge;
mod hop;
mod relay;
mod replication;
mod routing;
mod tenure;
mod turn;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use mbcast_cluster::{Cluster, View};
use mbcast_sip::{Flow, Headers};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use hop::{read_hop, release_elsewhere, serve_peer};
pub(crate) use relay::Batches;
pub(crate) use replication::publication;
pub(crate) use routing::{bring_to_owner, route};
pub(crate) use tenure::hand_over;
pub(crate) use turn::SharedTurn;

use crate::clock::Time;
use crate::node::{Done, Node};
use crate::refusal::Refusal;
use crate::rules::{MAX_NODES, NodeId, Share, Shares};
use crate::store::Store;
use crate::{Config, FieldError, StartError};

/// What a node advertises: the flow to its SIP port, and how many shares it takes there to be.
const FLOW: &str = "mcdata";
const SHARES: &str = "mcdata-shares";

fn lease_of(share: Share) -> String {
    format!("mcdata-share-{share}")
}

/// A refusal that is worth trying again, here or at another node.
pub(crate) fn unavailable(text: &'static str) -> Refusal {
    Refusal::new(503, text).with_header("Retry-After", 1)
}

/// Another node.
#[derive(Clone)]
struct Peer {
    /// It marks each request as this node's.
    flow: Flow,
    /// Cancelled when its lease has ended.
    gone: CancellationToken,
}

/// This node's part in a cluster.
pub(crate) struct Membership {
    pub(crate) cluster: Cluster,
    /// The remainder of this node's serials.
    seat: u64,
    /// What marks a request to a peer as this node's.
    credentials: Headers,
    /// When the cluster first ran, in seconds. It is the restart counter of every share's GCS AS.
    pub(crate) founded: u32,
    peers: Mutex<HashMap<NodeId, Peer>>,
    /// The shares whose requests are taken here. Its watchers also hear of each new view.
    serving: watch::Sender<Shares>,
    /// Cancelled when the node begins to hand its shares over.
    leaving: CancellationToken,
    /// Requests in progress bound this queue.
    spreading: mpsc::UnboundedSender<(u64, Done)>,
    relays: relay::Relays,
}

/// What the tasks of a node take over at its start.
pub(crate) struct Prepared {
    /// Where the feed stood before the records were read.
    position: u64,
    spreading: mpsc::UnboundedReceiver<(u64, Done)>,
    outcomes: relay::Outbox,
}

impl Membership {
    /// Call it before the records are read.
    pub(crate) async fn prepare(
        cluster: Cluster,
        store: &Store,
        config: &Config,
        now: Time,
    ) -> Result<(Self, Prepared), StartError> {
        cluster.advertise(SHARES, config.shares.to_string()).await?;
        for member in cluster.view().nodes() {
            let theirs = member.addresses.get(SHARES);
            if let Some(theirs) = theirs.filter(|theirs| **theirs != config.shares.to_string()) {
                let problem = format!(
                    "is {theirs} on the node {}: to change it, stop every node first",
                    member.name
                );
                return Err(FieldError::new("shares", problem).into());
            }
        }
        let seat = take_seat(&cluster).await?;
        let (secret, founded) = store.founding(now).await?;
        let position = store.database.position().await?;
        let (spread, spreading) = mpsc::unbounded_channel();
        let (relays, outcomes) = relay::Relays::new();
        let membership = Self {
            credentials: hop::credentials(cluster.id().get(), &secret),
            cluster,
            seat,
            founded,
            peers: Mutex::default(),
            serving: watch::Sender::default(),
            leaving: CancellationToken::new(),
            spreading: spread,
            relays,
        };
        let prepared = Prepared {
            position,
            spreading,
            outcomes,
        };
        Ok((membership, prepared))
    }

    fn id(&self) -> NodeId {
        self.cluster.id().get()
    }

    pub(crate) fn served(&self) -> Shares {
        *self.serving.borrow()
    }

    pub(crate) fn serves(&self, share: Share) -> bool {
        self.serving.borrow().has(share)
    }

    /// Whether new clients should come here.
    pub(crate) fn is_ready(&self) -> bool {
        self.cluster.is_valid() && !self.leaving.is_cancelled()
    }

    /// Runs `done` once the other nodes have applied an own bulletin, or have had their time to.
    pub(crate) fn once_spread(&self, number: u64, done: Done) {
        if let Err(mpsc::error::SendError((_, done))) = self.spreading.send((number, done)) {
            done(Ok(()));
        }
    }

    fn peer(&self, id: NodeId) -> Option<Peer> {
        self.peers.lock().get(&id).cloned()
    }

    fn peers(&self) -> Vec<Peer> {
        self.peers.lock().values().cloned().collect()
    }

    fn holder(&self, lease: &str) -> Option<NodeId> {
        Some(self.cluster.view().owner(lease)?.id.get())
    }
}

async fn take_seat(cluster: &Cluster) -> Result<u64, StartError> {
    for seat in 0..MAX_NODES {
        let lease = format!("mcdata-seat-{seat}");
        if cluster.view().owner(&lease).is_none() && !cluster.acquire(&[lease]).await?.is_empty() {
            return Ok(seat);
        }
    }
    let problem = format!("a cluster has at most {MAX_NODES} nodes");
    Err(FieldError::new("cluster", problem).into())
}

/// Catches up with the other nodes, tells them where this one is, and begins to take shares.
/// `core` has the tasks that last until `halt`.
pub(crate) async fn start(
    node: &Arc<Node>,
    prepared: Prepared,
    core: &TaskTracker,
    halt: &CancellationToken,
) -> Result<(), StartError> {
    let Some(membership) = &node.cluster else {
        return Ok(());
    };
    let (id, credentials) = (membership.id(), membership.credentials.clone());
    node.update(|state, _| state.join(id, membership.seat, credentials, prepared.position));
    meet(node, membership, &membership.cluster.view());
    let halted = |task| halt.clone().run_until_cancelled_owned(task);
    let tasks: [futures_util::future::BoxFuture<'static, ()>; 4] = [
        Box::pin(replication::follow(node.clone(), prepared.position)),
        Box::pin(replication::spread(node.clone(), prepared.spreading)),
        Box::pin(relay::return_outcomes(node.clone(), prepared.outcomes)),
        Box::pin(follow_view(node.clone())),
    ];
    tasks
        .into_iter()
        .for_each(|task| drop(core.spawn(halted(task))));
    replication::synchronise(node).await?;
    // The configuration may have changed while the nodes were down.
    node.change(|state, _| Ok::<_, StartError>((state.reconcile(), ())))
        .await?;
    let flow = own_flow(node, membership.cluster.host()).await?;
    let flow = flow.to_stored().unwrap_or_default();
    membership.cluster.advertise(FLOW, flow).await?;
    node.spawn(tenure::run(node.clone()));
    Ok(())
}

/// How the other nodes reach this one: at its ordinary SIP port, with TLS if it has that.
async fn own_flow(node: &Node, host: &str) -> Result<Flow, StartError> {
    let secure = node.endpoint.tls_addr();
    let mut address: SocketAddr = secure
        .or(node.endpoint.tcp_addr())
        .unwrap_or(node.config.listen);
    if address.ip().is_unspecified() {
        let mut found =
            (tokio::net::lookup_host((host, address.port())).await).map_err(StartError::Listen)?;
        let usable = found.find(|found| found.is_ipv4() || address.is_ipv6());
        address = usable.ok_or_else(|| {
            FieldError::new("listen", format!("cannot be reached at the host {host}"))
        })?;
    }
    Ok(match secure {
        Some(_) => Flow::tls(address, host),
        None => Flow::tcp(address),
    })
}

async fn follow_view(node: Arc<Node>) {
    let Some(membership) = &node.cluster else {
        return;
    };
    let mut views = membership.cluster.watch();
    loop {
        let view = views.borrow_and_update().clone();
        meet(&node, membership, &view);
        membership.serving.send_modify(|_| {});
        if views.changed().await.is_err() {
            return;
        }
    }
}

/// Follows the nodes that have come and gone.
fn meet(node: &Node, membership: &Membership, view: &View) {
    let others = view
        .nodes()
        .iter()
        .filter(|member| member.id != membership.cluster.id());
    let flows: HashMap<_, _> = others
        .filter_map(|member| {
            Some((
                member.id.get(),
                Flow::from_stored(member.addresses.get(FLOW)?)?,
            ))
        })
        .collect();
    let gone: Vec<_> = {
        let mut peers = membership.peers.lock();
        if peers.len() == flows.len() && flows.keys().all(|id| peers.contains_key(id)) {
            return;
        }
        for (id, flow) in &flows {
            peers.entry(*id).or_insert_with(|| Peer {
                flow: flow.onward_to(
                    flow.transport(),
                    flow.remote(),
                    membership.credentials.clone(),
                ),
                gone: CancellationToken::new(),
            });
        }
        peers.extract_if(|id, _| !flows.contains_key(id)).collect()
    };
    // A node that was restarted in time has its address again, and connections that are sound.
    let silent = |peer: &Peer| flows.values().all(|flow| *flow != peer.flow);
    let silent: Vec<_> = gone.iter().filter(|(_, peer)| silent(peer)).collect();
    node.update(|state, now| state.handle_peers(now, flows));
    for (_, peer) in silent {
        // A frozen node keeps its connections open, and what waits on them must go elsewhere.
        node.endpoint.disconnect(&peer.flow);
    }
    for (id, peer) in gone {
        peer.gone.cancel();
        membership
            .relays
            .give_up(node, |relayed| relayed.peer == id);
    }
}
