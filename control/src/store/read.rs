//! Queries: the state at a start, single communications, and the history.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use mbcast_signalling::Ids;
use mbcast_storage::{Row, Statement, StorageError};
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::{Details, Store};
use crate::clock::Time;
use crate::id::Id;
use crate::rules::{
    Communication, Disposition, Record, Report, Serial, Stored, Template, share_key,
};

/// Hides the round trips to a database on another host.
const LOADS_AT_ONCE: usize = 4;

/// Which communications to list, newest first. Notices are never listed.
#[derive(Default)]
pub(crate) struct Search {
    pub(crate) message: Option<Uuid>,
    pub(crate) conversation: Option<Uuid>,
    pub(crate) sender: Option<Id>,
    pub(crate) group: Option<Id>,
    pub(crate) serials: std::ops::Range<Serial>,
    pub(crate) limit: u32,
}

impl Store {
    pub(crate) async fn records(&self) -> Result<Vec<Record>, StorageError> {
        let rows = self
            .database
            .query(Statement::new(
                "SELECT value FROM control_records ORDER BY kind",
            ))
            .await?;
        rows.iter().map(|row| from_json(row, 0)).collect()
    }

    pub(super) async fn number(&self, sql: &'static str) -> Result<Option<u64>, StorageError> {
        self.database
            .query(Statement::new(sql))
            .await?
            .first()
            .map_or(Ok(None), |row| row.get(0))
    }

    pub(super) async fn serials(&self, statement: Statement) -> Result<Vec<Serial>, StorageError> {
        self.database
            .query(statement)
            .await?
            .iter()
            .map(|row| row.get(0))
            .collect()
    }

    /// What a start has to load: whatever someone still waits for, and the `recent` latest ones.
    /// Each comes with the key of its share, oldest first.
    pub(crate) async fn unfinished(
        &self,
        now: Time,
        recent: u32,
    ) -> Result<Vec<(Serial, Id)>, StorageError> {
        let statement = Statement::new(
            "SELECT serial, group_id, sender, CASE WHEN group_id IS NULL THEN recipients ELSE '' END \
             FROM control_communications WHERE serial IN ( \
             SELECT serial FROM control_pending WHERE expires > $1 \
             UNION SELECT serial FROM control_reports WHERE part IS NOT NULL \
             UNION SELECT serial FROM (SELECT serial FROM control_communications ORDER BY serial DESC LIMIT $2) AS recent) \
             ORDER BY serial",
        );
        let rows = self.database.query(statement.bind(now.0).bind(recent));
        let keyed = |row: &Row| {
            let group = row.get::<Option<String>>(1)?.as_deref().map(Id::trusted);
            let sender = Id::trusted(&row.get::<String>(2)?);
            let other = row.get::<String>(3)?.lines().next().map(Id::trusted);
            let key = share_key(group.as_ref(), &sender, other.as_ref());
            Ok((row.get(0)?, key.clone()))
        };
        rows.await?.iter().map(keyed).collect()
    }

    pub(crate) async fn search(&self, search: &Search) -> Result<Vec<Serial>, StorageError> {
        // The first condition of each form picks the index.
        macro_rules! select {
            ($first:literal) => {
                concat!(
                    "SELECT serial FROM control_communications WHERE ",
                    $first,
                    " AND ($2 IS NULL OR conversation = $2) AND ($3 IS NULL OR sender = $3) \
                     AND ($4 IS NULL OR group_id = $4) AND serial >= $5 AND serial < $6 \
                     AND COALESCE(message, '') <> '' ORDER BY serial DESC LIMIT $7"
                )
            };
        }
        let sql = match search {
            Search {
                message: Some(_), ..
            } => select!("message = $1"),
            Search {
                conversation: Some(_),
                ..
            } => select!("$1 IS NULL AND conversation = $2"),
            Search {
                sender: Some(_), ..
            } => select!("$1 IS NULL AND sender = $3"),
            Search { group: Some(_), .. } => select!("$1 IS NULL AND group_id = $4"),
            _ => select!("$1 IS NULL"),
        };
        let statement = Statement::new(sql)
            .bind(search.message.map(|id| id.to_string()))
            .bind(search.conversation.map(|id| id.to_string()))
            .bind(search.sender.as_deref())
            .bind(search.group.as_deref())
            .bind(search.serials.start)
            .bind(search.serials.end.min(i64::MAX as u64))
            .bind(search.limit);
        self.serials(statement).await
    }

    /// Those of `serials` that exist.
    pub(crate) async fn load_all(&self, serials: &[Serial]) -> Result<Vec<Stored>, StorageError> {
        let loads: Vec<_> = serials.iter().map(|&serial| self.load(serial)).collect();
        let found = stream::iter(loads).buffered(LOADS_AT_ONCE);
        found
            .try_filter_map(async |stored| Ok(stored))
            .try_collect()
            .await
    }

    pub(crate) async fn load(&self, serial: Serial) -> Result<Option<Stored>, StorageError> {
        let statement = Statement::new(
            "SELECT conversation, message, sender, group_id, c.expires, file, details, head, tail, \
             c.recipients, p.recipients \
             FROM control_communications c LEFT JOIN control_pending p ON p.serial = c.serial WHERE c.serial = $1",
        );
        let Some(row) = self.database.query(statement.bind(serial)).await?.pop() else {
            return Ok(None);
        };
        let statement = Statement::new(
            "SELECT number, member, disposition, reported, round, part FROM control_reports \
             WHERE serial = $1 ORDER BY number",
        );
        let reports = self.database.query(statement.bind(serial)).await?;
        Ok(Some(Stored {
            communication: Arc::new(communication(serial, &row)?),
            pending: row.get::<Option<_>>(10)?.unwrap_or_default(),
            reports: reports
                .iter()
                .map(|row| report(serial, row))
                .collect::<Result<_, _>>()?,
        }))
    }
}

fn damaged(what: impl std::fmt::Display) -> StorageError {
    StorageError::Other(format!("the stored MCData state is damaged: {what}"))
}

pub(super) fn from_json<T: DeserializeOwned>(row: &Row, column: usize) -> Result<T, StorageError> {
    serde_json::from_str(&row.get::<String>(column)?).map_err(damaged)
}

fn communication(serial: Serial, row: &Row) -> Result<Communication, StorageError> {
    let uuid = |column| -> Result<Option<Uuid>, StorageError> {
        row.get::<Option<String>>(column)?
            .map(|text| text.parse().map_err(damaged))
            .transpose()
    };
    let details: Details = from_json(row, 6)?;
    let recipients: Vec<_> = row.get::<String>(9)?.lines().map(Id::trusted).collect();
    if details.present > details.addressed || details.addressed > recipients.len() {
        return Err(damaged("a list of recipients is short"));
    }
    Ok(Communication {
        serial,
        kind: details.kind,
        ids: uuid(0)?.zip(uuid(1)?).map(|(conversation, message)| Ids {
            conversation,
            message,
        }),
        sender: Id::trusted(&row.get::<String>(2)?),
        group: row.get::<Option<String>>(3)?.as_deref().map(Id::trusted),
        accepted: details.accepted,
        expires: Time(row.get(4)?),
        urgency: details.urgency,
        wants_reports: details.wants_reports,
        aggregate: details.aggregate,
        file: row.get(5)?,
        template: Arc::new(Template {
            content_type: details.content_type,
            head: row.get(7)?,
            tail: row.get(8)?,
        }),
        recipients,
        present: details.present,
        addressed: details.addressed,
    })
}

fn report(serial: Serial, row: &Row) -> Result<Report, StorageError> {
    Ok(Report {
        serial,
        number: row.get(0)?,
        user: Id::trusted(&row.get::<String>(1)?),
        disposition: Disposition::from_code(row.get(2)?)
            .ok_or_else(|| damaged("a report is of no known kind"))?,
        time: Time(row.get(3)?),
        round: usize::from(row.get::<bool>(4)?),
        part: row.get(5)?,
    })
}
