//! Queries about the files that are on offer.

use mbcast_storage::{Statement, StorageError};

use super::Store;
use crate::clock::Time;
use crate::id::Id;
use crate::rules::Serial;

impl Store {
    /// The open offers of a file, oldest first.
    pub(crate) async fn offers_of(&self, url: &str) -> Result<Vec<Serial>, StorageError> {
        self.serials(
            Statement::new("SELECT serial FROM control_offers WHERE file = $1 ORDER BY serial")
                .bind(url),
        )
        .await
    }

    /// The URLs of the files that have an unexpired offer with a serial below `before`.
    pub(crate) async fn offered_files(
        &self,
        before: Serial,
        now: Time,
    ) -> Result<Vec<String>, StorageError> {
        let statement = Statement::new(
            "SELECT DISTINCT file FROM control_offers WHERE serial < $1 AND expires > $2",
        );
        self.database
            .query(statement.bind(before).bind(now.0))
            .await?
            .iter()
            .map(|row| row.get(0))
            .collect()
    }

    pub(crate) async fn next_expiry(&self) -> Result<Option<(Serial, Time)>, StorageError> {
        let statement =
            Statement::new("SELECT serial, expires FROM control_offers ORDER BY expires LIMIT 1");
        self.database
            .query(statement)
            .await?
            .first()
            .map(|row| Ok((row.get(0)?, Time(row.get(1)?))))
            .transpose()
    }

    /// The open offers of which DEFERRED is all that a user has said, oldest first.
    pub(crate) async fn deferred(
        &self,
        user: &Id,
        now: Time,
        limit: u32,
    ) -> Result<Vec<Serial>, StorageError> {
        let statement = Statement::new(
            "SELECT r.serial FROM control_reports r JOIN control_offers o ON o.serial = r.serial \
             WHERE r.member = $1 AND r.disposition = 32 AND o.expires > $2 AND NOT EXISTS \
             (SELECT 1 FROM control_reports l WHERE l.serial = r.serial AND l.member = $1 AND l.disposition <> 32) \
             ORDER BY r.serial LIMIT $3",
        );
        self.serials(statement.bind(&**user).bind(now.0).bind(limit))
            .await
    }
}
