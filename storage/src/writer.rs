//! The one task that writes: whatever is waiting shares a transaction, and so a disk flush.

use std::pin::Pin;
use std::task::{Context, Poll};

use sqlx::{Connection, SqliteConnection};
use tokio::sync::{mpsc, oneshot};

use crate::{Statement, StorageError};

/// Writes in one transaction, which bounds how long the first of them waits.
const GROUP_LIMIT: usize = 512;

type Outcome = Result<Vec<u64>, StorageError>;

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

pub(crate) async fn run(mut connection: SqliteConnection, mut queue: mpsc::Receiver<Job>) {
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
        commit_group(&mut connection, group).await;
    }
    if let Err(error) = connection.close().await {
        tracing::warn!(%error, "the database did not close cleanly");
    }
    drop(closers);
}

async fn commit_group(connection: &mut SqliteConnection, group: Vec<Write>) {
    let outcomes = match transact(connection, &group).await {
        Ok(changed) => changed.into_iter().map(Ok).collect(),
        Err(error) if group.len() == 1 => vec![Err(error)],
        // One bad write must not fail those that happened to wait beside it.
        Err(_) => {
            let mut outcomes = Vec::with_capacity(group.len());
            for write in group.chunks(1) {
                outcomes.push(transact(connection, write).await.map(|rows| rows.concat()));
            }
            outcomes
        }
    };
    for (write, outcome) in group.into_iter().zip(outcomes) {
        if let Err(Err(error)) = write.done.send(outcome) {
            tracing::error!(%error, "a write that nobody awaited failed");
        }
    }
}

async fn transact(
    connection: &mut SqliteConnection,
    group: &[Write],
) -> Result<Vec<Vec<u64>>, StorageError> {
    let attempt = async {
        execute(connection, &Statement::new("BEGIN IMMEDIATE")).await?;
        let mut changed = Vec::with_capacity(group.len());
        for write in group {
            let mut rows = Vec::with_capacity(write.statements.len());
            for statement in &write.statements {
                rows.push(execute(connection, statement).await?);
            }
            changed.push(rows);
        }
        execute(connection, &Statement::new("COMMIT")).await?;
        Ok(changed)
    };
    let outcome = attempt.await;
    if outcome.is_err() {
        // This fails harmlessly where SQLite has rolled back by itself, as on a full disk.
        let _ = execute(connection, &Statement::new("ROLLBACK")).await;
    }
    outcome
}

async fn execute(
    connection: &mut SqliteConnection,
    statement: &Statement,
) -> Result<u64, StorageError> {
    let done = statement.to_sqlite().execute(connection).await;
    match done.map_err(StorageError::from_sql)?.rows_affected() {
        0 if statement.must_change => Err(StorageError::Conflict),
        rows => Ok(rows),
    }
}
