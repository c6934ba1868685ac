//! Tells the MCData server of files that have gone, so that it can tell their recipients.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::FileInfo;

/// A minute of expiry at its fastest.
const QUEUE_LIMIT: usize = 16_384;

/// A file that has gone.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Removal {
    /// The file.
    pub file: Arc<FileInfo>,
    /// Why it went.
    pub cause: Cause,
}

/// Why a file went.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// Its availability ended.
    Expired,
    /// It was removed on request.
    #[non_exhaustive]
    Removed {
        /// The user who asked, unless it was the server.
        by: Option<String>,
    },
}

/// The files that go, in order.
#[derive(Debug)]
pub struct Removals(mpsc::Receiver<Removal>);

impl Removals {
    /// The next removal, or `None` if another listener has taken over. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Removal> {
        self.0.recv().await
    }
}

/// The queue, and its other end until someone listens.
pub(crate) struct Notices(Mutex<(mpsc::Sender<Removal>, Option<Removals>)>);

impl Notices {
    pub(super) fn new() -> Self {
        let (sender, receiver) = mpsc::channel(QUEUE_LIMIT);
        Self(Mutex::new((sender, Some(Removals(receiver)))))
    }

    pub(crate) fn listen(&self) -> Removals {
        let (sender, unclaimed) = &mut *self.0.lock();
        unclaimed.take().unwrap_or_else(|| {
            let receiver;
            (*sender, receiver) = mpsc::channel(QUEUE_LIMIT);
            Removals(receiver)
        })
    }

    /// False if the queue is full.
    pub(super) fn send(&self, removal: Removal) -> bool {
        !matches!(
            self.0.lock().0.try_send(removal),
            Err(mpsc::error::TrySendError::Full(_))
        )
    }
}
