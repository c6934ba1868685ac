//! A connection that outlasts outages.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sqlx::{Connection, PgConnection};

use super::server::{Server, failure, fetch, is_lost, within};
use crate::{Row, Statement, StorageError};

const GOODBYE_PATIENCE: Duration = Duration::from_millis(200);

/// A connection of one's own to a shared database, made anew whenever it is lost.
///
/// Each statement is a transaction by itself, and passes no fence.
#[derive(Debug)]
pub struct Session {
    server: Arc<Server>,
    connection: Option<PgConnection>,
}

impl Session {
    pub(crate) fn new(server: Arc<Server>) -> Self {
        Self {
            server,
            connection: None,
        }
    }

    /// Runs a statement, and gives the rows that it returns. After [`StorageError::Unavailable`],
    /// as when `patience` runs out, it may have taken effect.
    ///
    /// A connection may have died while it was idle. So if the one that an earlier call left is
    /// lost, the statement runs again on a new one: any but a session's first must bear repeating.
    pub async fn run(
        &mut self,
        statement: &Statement,
        patience: Duration,
    ) -> Result<Vec<Row>, StorageError> {
        let (was_idle, began) = (self.connection.is_some(), Instant::now());
        match self.attempt(statement, patience).await {
            Err(_) if was_idle && self.connection.is_none() && began.elapsed() < patience => {
                self.attempt(statement, patience).await
            }
            outcome => outcome,
        }
    }

    async fn attempt(
        &mut self,
        statement: &Statement,
        patience: Duration,
    ) -> Result<Vec<Row>, StorageError> {
        // Taken out, so that a cancelled call leaves no connection in the middle of a statement.
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.server.connect().await?,
        };
        let rows = fetch(&mut connection, statement, patience).await;
        if !rows.as_ref().is_err_and(is_lost) {
            self.connection = Some(connection);
        }
        rows.map_err(failure)
    }

    /// Says goodbye to the server.
    pub async fn close(self) {
        if let Some(connection) = self.connection {
            let _ = within(GOODBYE_PATIENCE, connection.close()).await;
        }
    }
}
