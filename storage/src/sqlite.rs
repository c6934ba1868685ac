//! The embedded database.

use std::path::Path;

use sqlx::sqlite::{
    SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteSynchronous,
};
use sqlx::{ConnectOptions, Connection, SqliteConnection};

use crate::writer::{Committer, Outcome, Write};
use crate::{Statement, StorageError};

const READERS: u32 = 4;

/// Gives the connection that writes, and those that read.
pub(crate) async fn open(path: &Path) -> Result<(SqliteConnection, SqlitePool), StorageError> {
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .disable_statement_logging();
    let connection = (options.connect().await)
        .map_err(|e| StorageError::Other(format!("cannot open {}: {e}", path.display())))?;
    let readers = SqlitePoolOptions::new()
        .max_connections(READERS)
        .test_before_acquire(false)
        .connect_lazy_with(options.pragma("query_only", "ON"));
    Ok((connection, readers))
}

impl Committer for SqliteConnection {
    async fn commit(&mut self, group: &[Write]) -> Vec<Outcome> {
        match transact(self, group).await {
            Ok(changed) => changed.into_iter().map(Ok).collect(),
            Err(error) if group.len() == 1 => vec![Err(error)],
            // One bad write must not fail those that happened to wait beside it.
            Err(_) => {
                let mut outcomes = Vec::with_capacity(group.len());
                for write in group.chunks(1) {
                    outcomes.push(transact(self, write).await.map(|rows| rows.concat()));
                }
                outcomes
            }
        }
    }

    async fn finish(self) {
        if let Err(error) = self.close().await {
            tracing::warn!(%error, "the database did not close cleanly");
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
    if statement.topic.is_some() {
        return Ok(0);
    }
    let done = statement.to_sqlite().execute(connection).await;
    match done.map_err(StorageError::from_sql)?.rows_affected() {
        0 if statement.must_change => Err(StorageError::Conflict),
        rows => Ok(rows),
    }
}
