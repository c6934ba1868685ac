//! The group communication server's end of MB2-C.

mod board;
mod builder;
mod config;
mod entry;
mod plan;
mod state;
mod task;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use mbcast_diameter::Endpoint;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use board::GcsStatus;
pub use builder::GcsBuilder;
pub use config::GcsConfig;
pub use state::{ActiveBearer, BearerSpec, BearerState, DownReason, Holding};

use board::Board;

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

impl GcsAs {
    /// A builder for a GCS AS with these settings.
    pub fn builder(config: GcsConfig) -> GcsBuilder {
        GcsBuilder::new(config)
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
        self.shared.board.lock().bearers.get(name).cloned()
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

    /// How the connection stands.
    pub fn status(&self) -> GcsStatus {
        self.shared.board.lock().status.clone()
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
