//! Connections to the server, and noticing when it is away.

use std::io;
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Executor, PgConnection};

use super::values;
use crate::{Row, Statement, StorageError};

const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
/// At a start there is no hurry, and giving up ends the process.
const FIRST_CONNECT_PATIENCE: Duration = Duration::from_secs(30);
/// How long requests are refused without trying, after a connection could not be made.
const PAUSE: Duration = Duration::from_millis(200);

/// A commit must be durable whatever the server's default, and nothing may hold or await a lock
/// for long. [`push_literal`](super::push_literal) relies on the encoding.
const SETTINGS: &str = "SET client_encoding = 'UTF8'; SET client_min_messages = warning; \
    SET default_transaction_isolation = 'read committed'; SET lock_timeout = '5s'; \
    SET idle_in_transaction_session_timeout = '30s'; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub(crate) struct Server {
    pub(super) options: PgConnectOptions,
    /// Where the tables of a test go.
    pub(super) schema: Option<String>,
    /// While the server is away: until when requests are refused without trying.
    away: Mutex<Option<Instant>>,
}

/// Leaves out the options, which hold the password.
impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (host, port) = (self.options.get_host(), self.options.get_port());
        write!(f, "PostgreSQL at {host}:{port}")
    }
}

impl Server {
    pub(super) fn new(url: &str, schema: Option<String>) -> Result<Self, StorageError> {
        let invalid = |why| StorageError::Other(format!("the database URL is not valid: {why}"));
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(invalid("it must begin with postgres://".into()));
        }
        let options = url.parse::<PgConnectOptions>();
        let mut options = options.map_err(|error| invalid(error.to_string()))?;
        if options.get_application_name().is_none() {
            options = options.application_name("mbcast");
        }
        if let Some(schema) = &schema {
            options = options.options([("search_path", schema)]);
        }
        Ok(Self {
            options: options.disable_statement_logging(),
            schema,
            away: Mutex::default(),
        })
    }

    pub(super) fn admit(&self) -> Result<(), StorageError> {
        match *self.away.lock() {
            Some(until) if Instant::now() < until => Err(StorageError::Unavailable),
            _ => Ok(()),
        }
    }

    async fn dial(&self, patience: Duration) -> Result<PgConnection, sqlx::Error> {
        within(patience, async {
            let mut connection = self.options.connect().await?;
            connection.execute(SETTINGS).await?;
            Ok(connection)
        })
        .await
    }

    /// Connects for an operator, who is told why that failed.
    pub(crate) async fn connect_or_explain(&self) -> Result<PgConnection, StorageError> {
        (self.dial(FIRST_CONNECT_PATIENCE).await)
            .map_err(|error| StorageError::Other(format!("cannot connect to {self:?}: {error}")))
    }

    /// Connects for a request. An outage is logged when it begins and when it ends.
    pub(super) async fn connect(&self) -> Result<PgConnection, StorageError> {
        // If the server is silent, only this caller waits to find out.
        if let Some(until) = &mut *self.away.lock() {
            *until = Instant::now() + CONNECT_PATIENCE;
        }
        let outcome = self.dial(CONNECT_PATIENCE).await;
        let away = outcome.is_err().then(|| Instant::now() + PAUSE);
        let was_away = std::mem::replace(&mut *self.away.lock(), away).is_some();
        match &outcome {
            Ok(_) if was_away => tracing::info!("{self:?} is back"),
            Err(error) if !was_away => tracing::error!(%error, "{self:?} is away"),
            _ => {}
        }
        outcome.map_err(|_| StorageError::Unavailable)
    }
}

pub(super) async fn fetch(
    connection: &mut PgConnection,
    statement: &Statement,
    patience: Duration,
) -> Result<Vec<Row>, sqlx::Error> {
    let (mut stream, mut rows) = (connection.fetch(values::to_query(statement)), Vec::new());
    while let Some(row) = within(patience, stream.try_next()).await? {
        rows.push(values::to_row(&row)?);
    }
    Ok(rows)
}

pub(super) async fn within<T>(
    patience: Duration,
    work: impl Future<Output = Result<T, sqlx::Error>>,
) -> Result<T, sqlx::Error> {
    let outcome = tokio::time::timeout(patience, work).await;
    outcome.unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into()))
}

fn has_code(error: &sqlx::Error, prefixes: &[&str]) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| prefixes.iter().any(|prefix| code.starts_with(prefix)))
}

/// Whether the connection is of no more use: broken, ended by the server, or to a standby.
pub(super) fn is_lost(error: &sqlx::Error) -> bool {
    use sqlx::Error::{Io, Protocol, Tls};
    matches!(error, Io(_) | Protocol(_) | Tls(_))
        || has_code(error, &["08", "57P", "25P03", "25006"])
}

/// Whether the transaction was chosen to give way to another.
pub(super) fn is_deadlock(error: &sqlx::Error) -> bool {
    has_code(error, &["40001", "40P01"])
}

pub(crate) fn failure(error: sqlx::Error) -> StorageError {
    // A lock or a statement that timed out, and a server short of memory or connections.
    let busy = has_code(&error, &["55P03", "57014", "53200", "53300"]);
    match busy || is_lost(&error) || is_deadlock(&error) {
        true => StorageError::Unavailable,
        false => StorageError::from_sql(error),
    }
}
