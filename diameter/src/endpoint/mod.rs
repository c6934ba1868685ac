//! A node's connections, over TCP or TLS.

mod connection;
mod driver;
mod link;
mod metrics;

use std::sync::Arc;
use std::time::Duration;

use mbcast_net::{Dialer, Listener};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use connection::{Connection, Incoming};
pub use link::{LinkState, Target, TargetError};

use crate::{CloseReason, Identity, Node, Peer, Violation};
use driver::now;
use metrics::Metrics;

/// Requests from all peers that may wait for the application. Further ones are told it is busy.
const INCOMING_LIMIT: usize = 1024;
/// How long a closing endpoint waits for its peers to agree.
const FAREWELL: Duration = Duration::from_secs(2);

struct Shared {
    node: Arc<Node>,
    incoming: mpsc::Sender<Incoming>,
    /// The open connections, oldest first.
    open: Mutex<Vec<Connection>>,
    metrics: Metrics,
    stop: CancellationToken,
    tasks: TaskTracker,
}

/// A node on the network. Dropping it disconnects its peers.
pub struct Endpoint(Arc<Shared>);

impl Endpoint {
    /// An endpoint with no connections yet, and the requests that its peers will send.
    pub fn new(node: Node) -> (Self, mpsc::Receiver<Incoming>) {
        Self::counting(node, Metrics::default())
    }

    /// As [`new`](Self::new), for a further node that adds to this endpoint's counters.
    pub fn sibling(&self, node: Node) -> (Self, mpsc::Receiver<Incoming>) {
        Self::counting(node, self.0.metrics.clone())
    }

    fn counting(node: Node, metrics: Metrics) -> (Self, mpsc::Receiver<Incoming>) {
        let (incoming, requests) = mpsc::channel(INCOMING_LIMIT);
        let shared = Shared {
            node: Arc::new(node),
            incoming,
            open: Mutex::default(),
            metrics,
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        };
        (Self(Arc::new(shared)), requests)
    }

    /// The node, which makes its requests and answers.
    pub fn node(&self) -> &Arc<Node> {
        &self.0.node
    }

    /// Accepts the peers for which `admit` holds, given their name and their connection.
    pub fn listen(
        &self,
        listener: Listener,
        admit: impl Fn(&Identity, &mbcast_net::Peer) -> bool + Send + Sync + 'static,
    ) {
        let (shared, admit) = (self.0.clone(), Arc::new(admit));
        self.0.tasks.spawn(async move {
            while let Some(incoming) = shared.stop.run_until_cancelled(listener.accept()).await {
                if incoming.is_over_limit() {
                    shared.metrics.closed("too_many_connections");
                    continue;
                }
                shared
                    .tasks
                    .spawn(serve(shared.clone(), incoming, admit.clone()));
            }
        });
    }

    /// Makes one attempt to connect and to exchange capabilities.
    pub async fn connect(
        &self,
        dialer: &Dialer,
        target: &Target,
    ) -> Result<Connection, CloseReason> {
        connect(&self.0, dialer, target).await
    }

    /// Keeps a connection to `target` for as long as the endpoint lives, dialling again with a
    /// growing pause whenever it is lost.
    pub fn dial(&self, dialer: Dialer, target: Target) -> watch::Receiver<LinkState> {
        let (state, receiver) = watch::channel(LinkState::Down(None));
        let shared = self.0.clone();
        self.0.tasks.spawn(async move {
            let keep = link::keep(&shared, &dialer, &target, &state);
            shared.stop.run_until_cancelled(keep).await;
            state.send_replace(LinkState::Down(Some(CloseReason::Disconnected)));
        });
        receiver
    }

    /// The newest open connection with the node `host`.
    pub fn connection(&self, host: &str) -> Option<Connection> {
        let open = self.0.open.lock();
        let named =
            |connection: &&Connection| connection.remote().identity.host.eq_ignore_ascii_case(host);
        open.iter().rfind(named).cloned()
    }

    /// The open connections, oldest first.
    pub fn connections(&self) -> Vec<Connection> {
        self.0.open.lock().clone()
    }

    /// Counts a request that the application answered with an error.
    pub fn count_refusal(&self, violation: &Violation) {
        self.0.metrics.refused(violation);
    }

    /// Adds the endpoint's counters, under the prefix `diameter`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.0
            .metrics
            .register(registry.sub_registry_with_prefix("diameter"));
    }

    /// Stops listening and dialling, and disconnects every peer.
    pub async fn shutdown(&self) {
        self.0.stop.cancel();
        self.0.tasks.close();
        self.0.tasks.wait().await;
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.0.stop.cancel();
    }
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Endpoint")
            .field(self.0.node.identity())
            .finish()
    }
}

async fn serve(
    shared: Arc<Shared>,
    incoming: mbcast_net::Incoming,
    admit: Arc<impl Fn(&Identity, &mbcast_net::Peer) -> bool + Send + Sync + 'static>,
) {
    let address = incoming.peer_addr();
    let stream = match shared.stop.run_until_cancelled(incoming.establish()).await {
        Some(Ok(stream)) => stream,
        Some(Err(error)) => {
            tracing::debug!(%address, %error, "Diameter connection not established");
            return shared.metrics.closed("handshake");
        }
        None => return,
    };
    let transport = stream.peer().clone();
    let local = transport.local.ip();
    let peer = Peer::responder(shared.node.clone(), local, now(), move |name| {
        admit(name, &transport)
    });
    driver::run(shared, stream, peer, None).await;
}

async fn connect(
    shared: &Arc<Shared>,
    dialer: &Dialer,
    target: &Target,
) -> Result<Connection, CloseReason> {
    let stream = target.open(dialer).await.map_err(|error| {
        shared.metrics.closed("unreachable");
        CloseReason::Transport(error.to_string())
    })?;
    let peer = Peer::initiator(shared.node.clone(), stream.peer().local.ip(), now());
    let (opened, outcome) = oneshot::channel();
    shared
        .tasks
        .spawn(driver::run(shared.clone(), stream, peer, Some(opened)));
    outcome.await.unwrap_or(Err(CloseReason::Disconnected))
}
