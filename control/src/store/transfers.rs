//! The xMB sessions in progress, so that a restarted server, or another node, can see them through.

use mbcast_storage::{Commit, Statement, StorageError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Store;
use super::read::from_json;
use super::write::json;
use crate::rules::Serial;

impl Store {
    /// Notes how the broadcast of an offer stands; `None` if it is over.
    pub(crate) fn put_transfer(&self, serial: Serial, value: Option<&impl Serialize>) -> Commit {
        self.database.write([match value {
            Some(value) => Statement::new(
                "INSERT INTO control_transfers VALUES ($1, $2) \
                 ON CONFLICT (serial) DO UPDATE SET value = excluded.value",
            )
            .bind(serial)
            .bind(json(value)),
            None => Statement::new("DELETE FROM control_transfers WHERE serial = $1").bind(serial),
        }])
    }

    pub(crate) async fn transfers<T: DeserializeOwned>(
        &self,
    ) -> Result<Vec<(Serial, T)>, StorageError> {
        let statement =
            Statement::new("SELECT serial, value FROM control_transfers ORDER BY serial");
        (self.database.query(statement).await?.iter())
            .map(|row| Ok((row.get(0)?, from_json(row, 1)?)))
            .collect()
    }
}
