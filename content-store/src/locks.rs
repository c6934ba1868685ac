//! What keeps memory and the database in step.

use std::hash::{BuildHasher, Hash, RandomState};

use tokio::sync::{Mutex, MutexGuard};

/// Enough that unrelated changes seldom wait for one another's commit.
const STRIPES: u64 = 256;

/// A lock for each key, in fixed memory. Hold only one at a time, as two keys may share a lock.
pub(crate) struct Locks {
    hasher: RandomState,
    stripes: Vec<Mutex<()>>,
}

impl Locks {
    pub(crate) fn new() -> Self {
        Self {
            hasher: RandomState::new(),
            stripes: (0..STRIPES).map(|_| Mutex::new(())).collect(),
        }
    }

    pub(crate) async fn lock(&self, key: impl Hash) -> MutexGuard<'_, ()> {
        self.stripes[(self.hasher.hash_one(key) % STRIPES) as usize]
            .lock()
            .await
    }
}

/// Runs `change` to its end even if the caller stops waiting, as an HTTP handler does when its
/// client leaves. Otherwise a commit could take effect without its counterpart in memory.
pub(crate) async fn uninterrupted<T: Send + 'static>(
    change: impl Future<Output = Result<T, crate::Error>> + Send + 'static,
) -> Result<T, crate::Error> {
    tokio::spawn(change).await.map_err(crate::Error::other)?
}
