//! The handle through which components read, write and migrate.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sha2::{Digest, Sha256};
use sqlx::SqlitePool;
use tokio::sync::{mpsc, oneshot};

use crate::postgres::{self, Postgres};
use crate::writer::{self, Job, Write};
use crate::{Commit, Row, Session, Statement, StorageError, sqlite};

/// Writes that may wait at once: about a second's worth.
const QUEUE_LIMIT: usize = 32_768;

pub(crate) const CREATE_VERSIONS: &str = "CREATE TABLE IF NOT EXISTS schema_versions \
                                          (component TEXT PRIMARY KEY, version BIGINT NOT NULL)";

/// A database. Clones share its connections.
#[derive(Clone, Debug)]
pub struct Database {
    pub(crate) backend: Backend,
    writer: mpsc::Sender<Job>,
}

#[derive(Clone, Debug)]
pub(crate) enum Backend {
    Sqlite(SqlitePool),
    Postgres(Arc<Postgres>),
}

impl Database {
    /// Opens an SQLite file, making it if there is none.
    pub async fn open(path: &Path) -> Result<Self, StorageError> {
        let (connection, readers) = sqlite::open(path).await?;
        let (writer, queue) = mpsc::channel(QUEUE_LIMIT);
        tokio::spawn(writer::run(connection, queue));
        let backend = Backend::Sqlite(readers);
        let database = Self { backend, writer };
        database.write([Statement::new(CREATE_VERSIONS)]).await?;
        Ok(database)
    }

    /// Connects to the PostgreSQL database at a `postgres://` URL, which other nodes may share.
    ///
    /// The server must answer now. If it goes away later, reads and writes fail with
    /// [`StorageError::Unavailable`] until it is back. No error repeats the URL.
    pub async fn connect(url: &str) -> Result<Self, StorageError> {
        Self::connect_in(url, None).await
    }

    async fn connect_in(url: &str, schema: Option<String>) -> Result<Self, StorageError> {
        let postgres = Postgres::connect(url, schema).await?;
        let (writer, queue) = mpsc::channel(QUEUE_LIMIT);
        tokio::spawn(writer::run(postgres::Writer::new(postgres.clone()), queue));
        let backend = Backend::Postgres(postgres);
        Ok(Self { backend, writer })
    }

    /// Like [`open`](Self::open), but if `MBCAST_TEST_POSTGRES` holds a URL, `path` stands for a
    /// schema in that database. So one suite of tests runs on both.
    #[doc(hidden)]
    pub async fn for_test(path: &Path) -> Result<Self, StorageError> {
        let Ok(url) = std::env::var("MBCAST_TEST_POSTGRES") else {
            return Self::open(path).await;
        };
        let digest = Sha256::digest(path.as_os_str().as_encoded_bytes());
        Self::connect_in(&url, Some(format!("test_{}", hex::encode(&digest[..12])))).await
    }

    /// Whether other processes may be using it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Postgres(_))
    }

    pub(crate) fn postgres(&self) -> Result<&Arc<Postgres>, StorageError> {
        match &self.backend {
            Backend::Postgres(postgres) => Ok(postgres),
            Backend::Sqlite(_) => Err(StorageError::Other(
                "this needs a PostgreSQL database".into(),
            )),
        }
    }

    /// Brings a component's tables up to date, in one transaction. Several nodes may try at once.
    ///
    /// `steps[n]` takes the schema from version `n` to `n + 1`, and may hold several statements.
    /// A released step never changes: add another.
    pub async fn migrate(
        &self,
        component: &str,
        steps: &[&'static str],
    ) -> Result<(), StorageError> {
        let found = self.query(select_version(component)).await?;
        let pending = pending_steps(component, steps, &found)?;
        match &self.backend {
            _ if pending.is_empty() => Ok(()),
            Backend::Sqlite(_) => self.write(pending).await.map(drop),
            Backend::Postgres(postgres) => postgres.migrate(component, steps).await,
        }
    }

    /// Queues statements that take effect together or not at all.
    ///
    /// The write takes its place in the order at this call, not when it is awaited, so a state
    /// machine can call this under its lock and await the result outside. A full queue gives
    /// [`StorageError::Unavailable`].
    pub fn write(&self, statements: impl IntoIterator<Item = Statement>) -> Commit {
        let (done, outcome) = oneshot::channel();
        if let Backend::Postgres(postgres) = &self.backend
            && let Err(refusal) = postgres.admit_write()
        {
            let _ = done.send(Err(refusal));
            return Commit(outcome);
        }
        let statements = statements.into_iter().collect();
        // A refused job is dropped with its sender, which `Commit` reports.
        let _ = self.writer.try_send(Job::Write(Write { statements, done }));
        Commit(outcome)
    }

    /// Reads rows, seeing every write that has resolved. All are held in memory: use `LIMIT`.
    pub async fn query(&self, statement: Statement) -> Result<Vec<Row>, StorageError> {
        match &self.backend {
            Backend::Sqlite(readers) => {
                let rows = statement.to_sqlite().fetch_all(readers).await;
                rows.and_then(|rows| rows.iter().map(Row::from_sqlite).collect())
                    .map_err(StorageError::from_sql)
            }
            Backend::Postgres(postgres) => postgres.query(statement).await,
        }
    }

    /// Makes each later transaction of a shared database, through any clone, begin with `check`.
    /// Once that finds no row, writes fail with [`StorageError::Fenced`] for good.
    ///
    /// `check` should lock the row that it finds. If this process then falls silent for
    /// `patience`, the server drops the transaction and its locks. Entries of the feed will carry
    /// `origin`. A handle can be given only one fence.
    pub fn fence(
        &self,
        check: Statement,
        origin: u64,
        patience: Duration,
    ) -> Result<(), StorageError> {
        self.postgres()?.set_fence(check, origin, patience)
    }

    /// Resolves once writes fail with [`StorageError::Fenced`].
    ///
    /// That also happens when the server went away in the middle of a commit, stayed away so long
    /// that the write was reported as failed, and proves to have kept it. What this process holds
    /// in memory is then out of step, and it has to start afresh.
    pub async fn fenced(&self) {
        match &self.backend {
            Backend::Sqlite(_) => std::future::pending().await,
            Backend::Postgres(postgres) => postgres.fenced.cancelled().await,
        }
    }

    /// A connection to a shared database for work that must never queue behind other work.
    pub fn session(&self) -> Result<Session, StorageError> {
        Ok(Session::new(self.postgres()?.server.clone()))
    }

    /// Finishes the queued writes and closes the database for every clone.
    pub async fn close(&self) {
        match &self.backend {
            Backend::Sqlite(readers) => readers.close().await,
            Backend::Postgres(postgres) => postgres.close().await,
        }
        let (closer, closed) = oneshot::channel();
        if self.writer.send(Job::Close(closer)).await.is_ok() {
            // The writer drops the sender when it has finished.
            let _ = closed.await;
        }
    }
}

pub(crate) fn select_version(component: &str) -> Statement {
    Statement::new("SELECT version FROM schema_versions WHERE component = $1").bind(component)
}

/// What brings a component up to date from the version that [`select_version`] found.
pub(crate) fn pending_steps(
    component: &str,
    steps: &[&'static str],
    found: &[Row],
) -> Result<Vec<Statement>, StorageError> {
    let found: u64 = found.first().map_or(Ok(0), |row| row.get(0))?;
    let known = steps.len() as u64;
    if found > known {
        let what = format!("the stored {component} state");
        return Err(StorageError::TooNew { what, found, known });
    }
    let record = Statement::new(
        "INSERT INTO schema_versions (component, version) VALUES ($1, $2) \
         ON CONFLICT (component) DO UPDATE SET version = excluded.version",
    );
    let record = (found < known).then(|| record.bind(component).bind(known));
    let pending = steps[found as usize..].iter();
    Ok(pending
        .map(|step| Statement::new(step))
        .chain(record)
        .collect())
}
