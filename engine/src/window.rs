//! Bounds on bytes in flight, which is how a full queue pushes back on its source.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::Notify;

/// Counts the bytes that one source has in the engine's queues, on whichever shard they are.
///
/// A source may add while it is under the limit, so it overshoots by one addition at most.
pub(crate) struct Window {
    limit: usize,
    used: AtomicUsize,
    /// Waiters are woken once `used` is below this. Zero when there are none.
    wake_below: AtomicUsize,
    tasks: Notify,
    waker: Box<dyn Fn() + Send + Sync>,
}

impl Window {
    /// A window whose source waits in [`acquire`](Self::acquire), or not at all.
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Self::with_waker(limit, || {})
    }

    /// A window whose source is a thread, which `waker` rouses.
    pub(crate) fn with_waker(limit: usize, waker: impl Fn() + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
            wake_below: AtomicUsize::new(0),
            tasks: Notify::new(),
            waker: Box::new(waker),
        })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.used() >= self.limit
    }

    /// Whether more than `level` bytes are in flight. If so, the source is woken when that ends.
    pub(crate) fn exceeds(&self, level: usize) -> bool {
        self.used() > level && {
            self.wake_below.fetch_max(level + 1, SeqCst);
            self.used() > level
        }
    }

    /// Whether the source must wait. If so, it is woken once the window is half empty.
    pub(crate) fn blocks(&self) -> bool {
        self.is_full() && self.exceeds(self.limit / 2)
    }

    /// Counts `bytes` until the result is dropped.
    pub(crate) fn hold(self: &Arc<Self>, bytes: usize) -> Hold {
        self.used.fetch_add(bytes, SeqCst);
        Hold {
            window: self.clone(),
            bytes,
        }
    }

    /// Waits for room, then holds `bytes`.
    pub(crate) async fn acquire(self: &Arc<Self>, bytes: usize) -> Hold {
        loop {
            let woken = self.tasks.notified();
            if !self.blocks() {
                return self.hold(bytes);
            }
            woken.await;
        }
    }
}

/// Bytes counted against a [`Window`].
pub(crate) struct Hold {
    window: Arc<Window>,
    bytes: usize,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let window = &*self.window;
        let left = window.used.fetch_sub(self.bytes, SeqCst) - self.bytes;
        if left < window.wake_below.load(SeqCst) && window.wake_below.swap(0, SeqCst) != 0 {
            window.tasks.notify_waiters();
            (window.waker)();
        }
    }
}

impl fmt::Debug for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Hold({})", self.bytes)
    }
}
