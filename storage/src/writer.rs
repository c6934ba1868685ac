//! The one task that writes: whatever is waiting shares a transaction, and so a disk flush.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::{mpsc, oneshot};

use crate::{Statement, StorageError};

/// Writes in one transaction, which bounds how long the first of them waits.
const GROUP_LIMIT: usize = 512;

pub(crate) type Outcome = Result<Vec<u64>, StorageError>;

pub(crate) enum Job {
    Write(Write),
    Close(oneshot::Sender<()>),
}

pub(crate) struct Write {
    pub(crate) statements: Vec<Statement>,
    pub(crate) done: oneshot::Sender<Outcome>,
}

/// Resolves once a write is on disk, to the number of rows that each statement changed.
/// The write goes ahead even if this is dropped.
#[derive(Debug)]
pub struct Commit(pub(crate) oneshot::Receiver<Outcome>);

impl Future for Commit {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let outcome = Pin::new(&mut self.0).poll(cx);
        outcome.map(|outcome| outcome.unwrap_or(Err(StorageError::Unavailable)))
    }
}

/// The part of writing that depends on the kind of database.
pub(crate) trait Committer {
    /// Stores the writes in order, and gives the outcome of each.
    fn commit(&mut self, group: &[Write]) -> impl Future<Output = Vec<Outcome>> + Send;

    fn finish(self) -> impl Future<Output = ()> + Send;
}

pub(crate) async fn run(mut committer: impl Committer, mut queue: mpsc::Receiver<Job>) {
    let (mut jobs, mut closers) = (Vec::new(), Vec::new());
    while queue.recv_many(&mut jobs, GROUP_LIMIT).await > 0 {
        let mut group = Vec::with_capacity(jobs.len());
        for job in jobs.drain(..) {
            match job {
                Job::Write(write) => group.push(write),
                Job::Close(closer) => {
                    queue.close();
                    closers.push(closer);
                }
            }
        }
        if group.is_empty() {
            continue;
        }
        let outcomes = committer.commit(&group).await;
        for (write, outcome) in group.into_iter().zip(outcomes) {
            // An outage is logged once, where it is found.
            if let Err(Err(error)) = write.done.send(outcome)
                && !error.is_transient()
            {
                tracing::error!(%error, "a write that nobody awaited failed");
            }
        }
    }
    committer.finish().await;
    drop(closers);
}
