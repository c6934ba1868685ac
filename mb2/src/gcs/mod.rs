//! The group communication server's end of MB2-C.

mod board;
mod config;
mod entry;
mod plan;
mod state;
mod task;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use mbcast_diameter::{Endpoint, Identity, Node};
use mbcast_net::Dialer;
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use board::GcsStatus;
pub use config::GcsConfig;
pub use state::{ActiveBearer, BearerSpec, BearerState, DownReason};

use crate::control_plane::APPLICATION;
use board::Board;
use task::Task;

struct Shared {
    endpoint: Endpoint,
    board: Mutex<Board>,
    /// Wakes the task.
    wished: Notify,
    /// Wakes the handles.
    changed: Notify,
    stop: CancellationToken,
}

/// A GCS AS: it is told which bearers there should be, and keeps working towards that.
///
/// It dials the BM-SC until it answers, refreshes TMGIs, and sets a bearer up again after a
/// refusal, an expiry, a pre-emption or a restart. Dropping the last clone gives the bearers back.
///
/// ```no_run
/// # use mbcast_mb2::{BearerSpec, BearerState, GcsAs, GcsConfig, Qos, ServiceArea};
/// # async fn example() {
/// let gcs = GcsAs::builder(GcsConfig::default()).start();
/// gcs.set_bearer("north", BearerSpec::new(ServiceArea::single(1), Qos::new(70, 2_000_000)));
/// while let Some((name, state)) = gcs.next_change().await {
///     if let BearerState::Up(bearer) = state {
///         println!("{name}: send to {} and announce {}", bearer.address, bearer.tmgi);
///     }
/// }
/// # }
/// ```
#[derive(Clone)]
pub struct GcsAs {
    shared: Arc<Shared>,
    _stop_on_drop: Arc<DropGuard>,
}

/// Starts a [`GcsAs`].
#[derive(Debug)]
pub struct GcsBuilder {
    config: GcsConfig,
    dialer: Dialer,
    restart_counter: Option<u32>,
}

impl GcsBuilder {
    /// How to connect: with which certificates, and into which capture.
    #[must_use]
    pub fn dialer(mut self, dialer: Dialer) -> Self {
        self.dialer = dialer;
        self
    }

    /// A number that is higher at each start, which makes the BM-SC release what an earlier run
    /// left behind (TS 29.468 5.6.6). The default is the time in seconds.
    #[must_use]
    pub fn restart_counter(mut self, counter: u32) -> Self {
        self.restart_counter = Some(counter);
        self
    }

    /// Starts on the current tokio runtime, without waiting for the BM-SC.
    ///
    /// With settings that [`GcsConfig::validate`] refuses, nothing is dialled and
    /// [`status`](GcsAs::status) says why.
    pub fn start(self) -> GcsAs {
        let Self {
            config,
            dialer,
            restart_counter,
        } = self;
        let identity = Identity::new(&config.origin_host, &config.origin_realm);
        let (endpoint, requests) = Endpoint::new(Node::new(identity, APPLICATION, config.timers));
        let link = config.target().map(|target| endpoint.dial(dialer, target));
        let mut board = Board::default();
        board.status.peer.clone_from(&config.peer);
        board.status.problem = link.as_ref().err().cloned();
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
        let restart_counter = restart_counter.unwrap_or(clock.as_secs() as u32);
        tokio::spawn(async move {
            match link {
                Ok(link) => {
                    Task::new(shared.clone(), config, restart_counter)
                        .run(link, requests)
                        .await
                }
                Err(problem) => tracing::error!(problem, "MB2 is not in use"),
            }
            shared.endpoint.shutdown().await;
            shared.board.lock().finished = true;
            shared.changed.notify_waiters();
        });
        handle
    }
}

impl GcsAs {
    /// A builder for a GCS AS with these settings.
    pub fn builder(config: GcsConfig) -> GcsBuilder {
        GcsBuilder {
            config,
            dialer: Dialer::new(),
            restart_counter: None,
        }
    }

    /// Asks for a bearer, or changes the one called `name`.
    ///
    /// A new area or priority is applied in place; while the BM-SC refuses it, the bearer stays
    /// up as it was. Any other change stops the bearer and starts another on the same TMGI.
    pub fn set_bearer(&self, name: &str, spec: BearerSpec) {
        self.shared.board.lock().wish(name, Some(spec));
        self.shared.wished.notify_one();
    }

    /// Stops a bearer and gives its TMGI back. No further change is reported for it.
    pub fn remove_bearer(&self, name: &str) {
        self.shared.board.lock().wish(name, None);
        self.shared.wished.notify_one();
    }

    /// How the bearer called `name` stands.
    pub fn bearer(&self, name: &str) -> Option<BearerState> {
        self.shared.board.lock().status.bearers.get(name).cloned()
    }

    /// Waits for a bearer to change, and gives its latest state; none after shutdown.
    ///
    /// Changes that were not taken in time are merged, so `Up` may follow `Up` with another TMGI
    /// or address. Each change goes to one caller. Safe to cancel.
    pub async fn next_change(&self) -> Option<(String, BearerState)> {
        self.wait_for(|board| match board.finished {
            true => Some(None),
            false => board.pop_change().map(Some),
        })
        .await
    }

    /// The connection and every bearer.
    pub fn status(&self) -> GcsStatus {
        self.shared.board.lock().status.clone()
    }

    /// Adds the counters, under the prefix `gcs`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("gcs");
        self.shared.board.lock().register_metrics(registry);
        self.shared.endpoint.register_metrics(registry);
    }

    /// Gives every bearer back, if the BM-SC answers within seconds, and disconnects.
    pub async fn shutdown(&self) {
        self.shared.stop.cancel();
        self.wait_for(|board| board.finished.then_some(())).await;
    }

    async fn wait_for<T>(&self, mut check: impl FnMut(&mut Board) -> Option<T>) -> T {
        loop {
            let changed = self.shared.changed.notified();
            if let Some(found) = check(&mut self.shared.board.lock()) {
                return found;
            }
            changed.await;
        }
    }
}

impl std::fmt::Debug for GcsAs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("GcsAs").field(&self.shared.endpoint).finish()
    }
}
