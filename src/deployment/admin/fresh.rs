//! A value that is worked out at most twice a second, however many ask for it.

use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

/// Half the console's period, so that each of its rounds sees something new.
const LIFETIME: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Fresh<T>(Mutex<Option<(Instant, T)>>);

impl<T: Clone> Fresh<T> {
    /// The value at hand, or else that of `make`, for which other callers wait.
    pub(super) async fn get(&self, make: impl Future<Output = T>) -> T {
        let mut kept = self.0.lock().await;
        if let Some((_, value)) = kept.as_ref().filter(|(at, _)| at.elapsed() < LIFETIME) {
            return value.clone();
        }
        let value = make.await;
        *kept = Some((Instant::now(), value.clone()));
        value
    }
}
