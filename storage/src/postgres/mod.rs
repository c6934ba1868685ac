//! The shared database.

mod listener;
mod script;
mod server;
mod session;
mod values;
mod writer;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

pub(crate) use server::{Server, failure};
pub use session::Session;
pub(crate) use values::{push_literal, to_row};
pub(crate) use writer::Writer;

use crate::database::{CREATE_VERSIONS, pending_steps, select_version};
use crate::{Row, Statement, StorageError};

const READERS: usize = 4;
/// How long a query may wait for a connection, and then for each row.
const READ_PATIENCE: Duration = Duration::from_secs(10);

/// Lets one node at a time change the schema, for as long as that takes. The number is "mbcast".
pub(crate) const BEGIN_SCHEMA_CHANGE: &str = "BEGIN; SET LOCAL lock_timeout = 0; \
                                              SELECT pg_advisory_xact_lock(120269341553524)";

/// `storage_writers` has the number of each writer's last transaction, which settles whether a
/// commit took effect when its answer was lost.
const SCHEMA: &[&str] = &["
    CREATE TABLE storage_writers (id BIGINT PRIMARY KEY, serial BIGINT NOT NULL, used TIMESTAMPTZ NOT NULL);
    CREATE TABLE storage_feed_head (position BIGINT NOT NULL, trimmed BIGINT NOT NULL);
    INSERT INTO storage_feed_head VALUES (0, 0);
    CREATE TABLE storage_feed (
        topic TEXT NOT NULL, position BIGINT NOT NULL, origin BIGINT NOT NULL, payload BYTEA NOT NULL,
        added TIMESTAMPTZ NOT NULL, PRIMARY KEY (topic, position));
    CREATE INDEX storage_feed_by_age ON storage_feed (added)"];

#[derive(Debug)]
struct Fence {
    check: Statement,
    origin: u64,
    patience: Duration,
}

/// What the clones of a database and its writer share.
#[derive(Debug)]
pub(crate) struct Postgres {
    pub(crate) server: Arc<Server>,
    pub(crate) fenced: CancellationToken,
    fence: OnceLock<Fence>,
    /// Its one permit is taken while it is unknown whether a commit took effect.
    doubt: Arc<Semaphore>,
    idle: Mutex<Vec<Session>>,
    readers: Arc<Semaphore>,
    /// Rung when a topic of the feed may have a new entry.
    bells: Mutex<HashMap<&'static str, watch::Sender<()>>>,
    closed: CancellationToken,
}

impl Postgres {
    pub(crate) async fn connect(
        url: &str,
        schema: Option<String>,
    ) -> Result<Arc<Self>, StorageError> {
        let postgres = Arc::new(Self {
            server: Arc::new(Server::new(url, schema)?),
            fenced: CancellationToken::new(),
            fence: OnceLock::new(),
            doubt: Arc::new(Semaphore::new(1)),
            idle: Mutex::default(),
            readers: Arc::new(Semaphore::new(READERS)),
            bells: Mutex::default(),
            closed: CancellationToken::new(),
        });
        postgres.migrate("storage", SCHEMA).await?;
        tokio::spawn(listener::run(postgres.clone()));
        Ok(postgres)
    }

    pub(crate) async fn migrate(
        &self,
        component: &str,
        steps: &[&'static str],
    ) -> Result<(), StorageError> {
        let mut connection = self.server.connect_or_explain().await?;
        run(&mut connection, BEGIN_SCHEMA_CHANGE).await?;
        if let Some(schema) = &self.server.schema {
            let create = format!("CREATE SCHEMA IF NOT EXISTS {schema}");
            run(&mut connection, create).await?;
        }
        run(&mut connection, CREATE_VERSIONS).await?;
        let found = server::fetch(&mut connection, &select_version(component), READ_PATIENCE).await;
        for step in pending_steps(component, steps, &found.map_err(failure)?)? {
            let done = match step.values.is_empty() {
                true => connection.execute(step.sql).await,
                false => connection.execute(values::to_query(&step)).await,
            };
            done.map_err(failure)?;
        }
        run(&mut connection, "COMMIT").await?;
        let _ = connection.close().await;
        Ok(())
    }

    pub(crate) fn set_fence(
        &self,
        check: Statement,
        origin: u64,
        patience: Duration,
    ) -> Result<(), StorageError> {
        let fence = Fence {
            check,
            origin,
            patience,
        };
        let again = |_| StorageError::Other("this connection has a fence already".into());
        self.fence.set(fence).map_err(again)
    }

    /// Refuses at once a write that could only fail.
    pub(crate) fn admit_write(&self) -> Result<(), StorageError> {
        // In this order, as a doubt ends only after the fence that it may lead to.
        match (self.doubt.available_permits(), self.fenced.is_cancelled()) {
            (_, true) => Err(StorageError::Fenced),
            (0, _) => Err(StorageError::Unavailable),
            _ => self.server.admit(),
        }
    }

    pub(crate) async fn query(
        self: &Arc<Self>,
        statement: Statement,
    ) -> Result<Vec<Row>, StorageError> {
        self.server.admit()?;
        let turn = tokio::time::timeout(READ_PATIENCE, self.readers.clone().acquire_owned()).await;
        let Ok(Ok(turn)) = turn else {
            return Err(StorageError::Unavailable);
        };
        let postgres = self.clone();
        // In a task of its own, so that a caller who gives up does not cost a connection.
        let read = tokio::spawn(async move {
            let _turn = turn;
            postgres.server.admit()?;
            let idle = postgres.idle.lock().pop();
            let mut session = idle.unwrap_or_else(|| Session::new(postgres.server.clone()));
            let rows = session.run(&statement, READ_PATIENCE).await;
            postgres.idle.lock().push(session);
            rows
        });
        read.await.unwrap_or(Err(StorageError::Unavailable))
    }

    pub(crate) fn bell(&self, topic: &'static str) -> watch::Receiver<()> {
        self.bells.lock().entry(topic).or_default().subscribe()
    }

    pub(crate) async fn close(&self) {
        self.closed.cancel();
        self.readers.close();
        let idle = std::mem::take(&mut *self.idle.lock());
        for session in idle {
            session.close().await;
        }
    }
}

/// Runs SQL that holds no outside text, unless as written by [`push_literal`].
pub(crate) async fn run(
    connection: &mut PgConnection,
    sql: impl Into<String>,
) -> Result<(), StorageError> {
    let done = connection.execute(AssertSqlSafe(sql.into())).await;
    done.map(drop).map_err(failure)
}
