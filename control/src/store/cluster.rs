//! What only a cluster stores: its nodes' secret, and the bearers that pass from one to another.

use mbcast_storage::{Commit, Statement, StorageError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Store;
use super::read::from_json;
use super::write::json;
use crate::clock::Time;
use crate::rules::Share;

impl Store {
    /// The secret by which nodes know one another, and when the first of them started, in seconds.
    pub(crate) async fn founding(&self, now: Time) -> Result<(String, u32), StorageError> {
        let secret = format!("{:032x}", rand::random::<u128>());
        let insert =
            Statement::new("INSERT INTO control_cluster VALUES ($1, $2, 1) ON CONFLICT DO NOTHING");
        self.database
            .write([insert.bind(secret).bind(now.seconds())])
            .await?;
        let select = Statement::new("SELECT secret, founded FROM control_cluster");
        let row = self.database.query(select).await?.pop();
        let row = row.ok_or(StorageError::Conflict)?;
        Ok((row.get(0)?, row.get(1)?))
    }

    /// Stores a share's bearers by name; `None` removes one.
    pub(crate) fn put_bearers<'a, T: Serialize + 'a>(
        &self,
        share: Share,
        bearers: impl IntoIterator<Item = (&'a String, &'a Option<T>)>,
    ) -> Commit {
        let statement = |(name, value): (&String, &Option<T>)| match value {
            Some(value) => Statement::new(
                "INSERT INTO control_bearers VALUES ($1, $2, $3) \
                 ON CONFLICT (share, name) DO UPDATE SET value = excluded.value",
            )
            .bind(share as u64)
            .bind(name.as_str())
            .bind(json(value)),
            None => Statement::new("DELETE FROM control_bearers WHERE share = $1 AND name = $2")
                .bind(share as u64)
                .bind(name.as_str()),
        };
        self.database.write(bearers.into_iter().map(statement))
    }

    pub(crate) async fn bearers<T: DeserializeOwned>(
        &self,
        share: Share,
    ) -> Result<Vec<(String, T)>, StorageError> {
        let statement = Statement::new("SELECT name, value FROM control_bearers WHERE share = $1");
        let rows = self.database.query(statement.bind(share as u64)).await?;
        (rows.iter())
            .map(|row| Ok((row.get(0)?, from_json(row, 1)?)))
            .collect()
    }
}
