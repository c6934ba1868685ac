//! Starting a GCS AS, afresh or in another's place.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use mbcast_diameter::{Endpoint, Identity, Node};
use mbcast_net::Dialer;
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::board::{Board, Meters};
use super::task::{Lease, Task};
use super::{GcsAs, GcsConfig, Holding, Shared};
use crate::control_plane::APPLICATION;

/// Starts a [`GcsAs`]. Those that its clones start add to the same counters.
#[derive(Clone)]
#[must_use]
pub struct GcsBuilder {
    config: GcsConfig,
    dialer: Dialer,
    restart_counter: Option<u32>,
    lease: Option<Lease>,
    held: Vec<(String, Holding)>,
    meters: Meters,
    /// Never connected. It has the Diameter counters.
    first: Arc<Endpoint>,
}

fn node(config: &GcsConfig) -> Node {
    let identity = Identity::new(&config.origin_host, &config.origin_realm);
    Node::new(identity, APPLICATION, config.timers)
}

impl GcsBuilder {
    pub(super) fn new(config: GcsConfig) -> Self {
        Self {
            first: Arc::new(Endpoint::new(node(&config)).0),
            config,
            dialer: Dialer::new(),
            restart_counter: None,
            lease: None,
            held: Vec::new(),
            meters: Meters::default(),
        }
    }

    /// How to connect: with which certificates, and into which capture.
    pub fn dialer(mut self, dialer: Dialer) -> Self {
        self.dialer = dialer;
        self
    }

    /// A number that is higher at each start, which makes the BM-SC release what an earlier run
    /// left behind (TS 29.468 5.6.6). The default is the time in seconds.
    pub fn restart_counter(mut self, counter: u32) -> Self {
        self.restart_counter = Some(counter);
        self
    }

    /// Puts `label` and a dot before the Diameter name, which makes it another GCS AS to the BM-SC.
    pub fn labelled(mut self, label: &str) -> Self {
        self.config.origin_host.insert_str(0, &format!("{label}."));
        self
    }

    /// For a GCS AS that processes take turns to be. This one asks nothing of the BM-SC unless
    /// `valid` holds, and leaves its bearers up when it stops.
    pub fn under_lease(mut self, valid: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.lease = Some(Arc::new(valid));
        self
    }

    /// Takes over a bearer from an earlier process with the same name and restart counter. It is
    /// reported up once the BM-SC has confirmed it, and set up anew if the BM-SC has lost it.
    pub fn adopt(mut self, name: impl Into<String>, holding: Holding) -> Self {
        self.held.push((name.into(), holding));
        self
    }

    /// Adds the counters, under the prefix `gcs`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("gcs");
        self.meters.register(registry);
        self.first.register_metrics(registry);
    }

    /// Starts on the current tokio runtime, without waiting for the BM-SC.
    ///
    /// With settings that [`GcsConfig::validate`] refuses, nothing is dialled and
    /// [`status`](GcsAs::status) says why.
    pub fn start(self) -> GcsAs {
        let config = self.config;
        let (endpoint, requests) = self.first.sibling(node(&config));
        let link = (config.target()).map(|target| endpoint.dial(self.dialer, target));
        let mut board = Board::new(self.meters);
        board.status.peer.clone_from(&config.peer);
        board.status.problem = link.as_ref().err().cloned();
        for (name, holding) in &self.held {
            board.wish(name, Some(holding.spec.clone()));
        }
        let shared = Arc::new(Shared {
            endpoint,
            board: Mutex::new(board),
            wished: Notify::new(),
            changed: Notify::new(),
            stop: CancellationToken::new(),
        });
        let handle = GcsAs {
            _stop_on_drop: Arc::new(shared.stop.clone().drop_guard()),
            shared: shared.clone(),
        };
        let clock = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        let restart_counter = self.restart_counter.unwrap_or(clock.as_secs() as u32);
        let mut task = Task::new(shared.clone(), config, restart_counter, self.lease);
        task.adopt(self.held);
        tokio::spawn(async move {
            match link {
                Ok(link) => task.run(link, requests).await,
                Err(problem) => tracing::error!(problem, "MB2 is not in use"),
            }
            shared.endpoint.shutdown().await;
            shared.board.lock().finish();
            shared.changed.notify_waiters();
        });
        handle
    }
}

impl std::fmt::Debug for GcsBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("GcsBuilder").field(&self.config).finish()
    }
}
