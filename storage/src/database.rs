//! The handle through which components read, write and migrate.

use std::path::Path;

use sqlx::ConnectOptions;
use sqlx::sqlite::{
    SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteSynchronous,
};
use tokio::sync::{mpsc, oneshot};

use crate::writer::{self, Job, Write};
use crate::{Commit, Row, Statement, StorageError};

/// Writes that may wait at once: about a second's worth.
const QUEUE_LIMIT: usize = 32_768;
const READERS: u32 = 4;

/// A database. Clones share its connections.
#[derive(Clone, Debug)]
pub struct Database {
    readers: SqlitePool,
    writer: mpsc::Sender<Job>,
}

impl Database {
    /// Opens an SQLite file, making it if there is none.
    pub async fn open(path: &Path) -> Result<Self, StorageError> {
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
        let (writer, queue) = mpsc::channel(QUEUE_LIMIT);
        tokio::spawn(writer::run(connection, queue));
        let database = Self { readers, writer };
        let versions = "CREATE TABLE IF NOT EXISTS schema_versions \
                        (component TEXT PRIMARY KEY, version BIGINT NOT NULL)";
        database.write([Statement::new(versions)]).await?;
        Ok(database)
    }

    /// Brings a component's tables up to date, in one transaction.
    ///
    /// `steps[n]` takes the schema from version `n` to `n + 1`, and may hold several statements.
    /// A released step never changes: add another.
    pub async fn migrate(
        &self,
        component: &str,
        steps: &[&'static str],
    ) -> Result<(), StorageError> {
        let select = Statement::new("SELECT version FROM schema_versions WHERE component = $1");
        let found: u64 = match self.query(select.bind(component)).await?.first() {
            Some(row) => row.get(0)?,
            None => 0,
        };
        let known = steps.len() as u64;
        if found > known {
            let what = format!("the stored {component} state");
            return Err(StorageError::TooNew { what, found, known });
        }
        if found < known {
            let record = Statement::new(
                "INSERT INTO schema_versions (component, version) VALUES ($1, $2) \
                 ON CONFLICT (component) DO UPDATE SET version = excluded.version",
            );
            let pending = steps[found as usize..]
                .iter()
                .map(|step| Statement::new(step));
            self.write(pending.chain([record.bind(component).bind(known)]))
                .await?;
        }
        Ok(())
    }

    /// Queues statements that take effect together or not at all.
    ///
    /// The write takes its place in the order at this call, not when it is awaited, so a state
    /// machine can call this under its lock and await the result outside. A full queue gives
    /// [`StorageError::Unavailable`].
    pub fn write(&self, statements: impl IntoIterator<Item = Statement>) -> Commit {
        let (done, outcome) = oneshot::channel();
        let statements = statements.into_iter().collect();
        // A refused job is dropped with its sender, which `Commit` reports.
        let _ = self.writer.try_send(Job::Write(Write { statements, done }));
        Commit(outcome)
    }

    /// Reads rows, seeing every write that has resolved. All are held in memory: use `LIMIT`.
    pub async fn query(&self, statement: Statement) -> Result<Vec<Row>, StorageError> {
        let rows = statement.to_sqlite().fetch_all(&self.readers).await;
        rows.and_then(|rows| rows.iter().map(Row::from_sqlite).collect())
            .map_err(StorageError::from_sql)
    }

    /// Finishes the queued writes and closes the database for every clone.
    pub async fn close(&self) {
        self.readers.close().await;
        let (closer, closed) = oneshot::channel();
        if self.writer.send(Job::Close(closer)).await.is_ok() {
            // The writer drops the sender when it has finished.
            let _ = closed.await;
        }
    }
}
