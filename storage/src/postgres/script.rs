//! Many statements in one round trip.
//!
//! The driver waits for each statement's answer before it sends the next. So each is prepared once
//! for a connection, and a transaction's statements travel as one text of `EXECUTE` commands.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Executor, PgConnection};

use super::server::within;
use super::values::{push_literal, type_name};
use crate::Statement;

/// Longer than the server lets a statement wait for a lock.
const PATIENCE: Duration = Duration::from_secs(8);

/// A connection, and the statements that it has prepared.
pub(super) struct Link {
    pub(super) connection: PgConnection,
    /// Their numbers, by text and parameter types.
    prepared: HashMap<(&'static str, Vec<&'static str>), usize>,
}

impl Link {
    pub(super) fn new(connection: PgConnection) -> Self {
        Self {
            connection,
            prepared: HashMap::new(),
        }
    }

    /// Adds a command that runs `statement` to `script`.
    pub(super) async fn add(
        &mut self,
        script: &mut String,
        statement: &Statement,
    ) -> Result<(), sqlx::Error> {
        if statement.values.is_empty() {
            script.extend([statement.sql, "\n;"]);
            return Ok(());
        }
        let types = statement.values.iter().map(type_name).collect();
        let key = (statement.sql, types);
        let number = match self.prepared.get(&key) {
            Some(number) => *number,
            None => {
                let (number, types) = (self.prepared.len(), key.1.join(","));
                let prepare = format!("PREPARE w{number}({types}) AS {}", statement.sql);
                self.run(prepare, &mut Vec::new()).await?;
                *self.prepared.entry(key).or_insert(number)
            }
        };
        script.extend(["EXECUTE w", &number.to_string()]);
        for (index, value) in statement.values.iter().enumerate() {
            script.push(if index == 0 { '(' } else { ',' });
            push_literal(script, value);
        }
        script.push_str(");");
        Ok(())
    }

    /// Runs a script, and notes the rows changed or found by each command until one fails.
    pub(super) async fn run(
        &mut self,
        script: String,
        counts: &mut Vec<u64>,
    ) -> Result<(), sqlx::Error> {
        let mut answers = self.connection.execute_many(AssertSqlSafe(script));
        within(PATIENCE, async {
            while let Some(answer) = answers.try_next().await? {
                counts.push(answer.rows_affected());
            }
            Ok(())
        })
        .await
    }
}
