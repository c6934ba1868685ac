//! The ordered feed through which nodes that share a database tell each other of changes.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::{Database, Row, Statement, StorageError};

/// Entries read at once.
const PAGE: usize = 256;
/// How often a reader asks without being woken, in case a notification was lost.
const POLL: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(100);

/// What one [`Statement::publish`] said.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its place among the entries of all topics and nodes, which is the order of their commits.
    pub position: u64,
    /// The origin given with the writer's [fence](Database::fence), or else 0.
    pub origin: u64,
    /// What was published.
    pub payload: Bytes,
}

/// Reads the entries of one topic in order, missing none. Entries are kept for ten minutes.
#[derive(Debug)]
pub struct Feed {
    database: Database,
    topic: &'static str,
    after: u64,
    bell: Option<watch::Receiver<()>>,
    /// When to ask next, unless woken sooner.
    due: Instant,
    /// Kept here, so that a caller who is often cancelled still makes progress.
    asking: Option<JoinHandle<Result<Vec<Row>, StorageError>>>,
}

impl Database {
    /// The position of the last entry that has been committed to the feed.
    pub async fn position(&self) -> Result<u64, StorageError> {
        if !self.is_shared() {
            return Ok(0);
        }
        let head = Statement::new("SELECT position FROM storage_feed_head");
        (self.query(head).await?.first()).map_or(Ok(0), |row| row.get(0))
    }

    /// Follows the entries of `topic` whose position is beyond `after`, this node's own included.
    /// In a database that is not shared there never are any.
    pub fn follow(&self, topic: &'static str, after: u64) -> Feed {
        Feed {
            database: self.clone(),
            topic,
            after,
            bell: self.postgres().ok().map(|postgres| postgres.bell(topic)),
            due: Instant::now(),
            asking: None,
        }
    }
}

impl Feed {
    /// Waits for the next entries, through any outage. Cancelling it loses none.
    ///
    /// After an error, entries are missing: read the state anew.
    pub async fn next(&mut self) -> Result<Vec<Entry>, StorageError> {
        loop {
            let Some(bell) = &mut self.bell else {
                return std::future::pending().await;
            };
            if self.asking.is_none() {
                let _ = tokio::time::timeout_at(self.due, bell.changed()).await;
            }
            match self.read().await {
                Ok(entries) if entries.is_empty() => {}
                Err(error) if error.is_transient() => self.due = Instant::now() + RETRY,
                outcome => return outcome,
            }
        }
    }

    async fn read(&mut self) -> Result<Vec<Entry>, StorageError> {
        self.due = Instant::now();
        let asking = self.asking.get_or_insert_with(|| {
            self.bell.iter_mut().for_each(|bell| bell.mark_unchanged());
            let select = Statement::new(
                "SELECT h.position, h.trimmed, f.position, f.origin, f.payload \
                 FROM storage_feed_head h LEFT JOIN (SELECT position, origin, payload FROM storage_feed \
                 WHERE topic = $1 AND position > $2 ORDER BY position LIMIT $3) f ON true ORDER BY 3",
            );
            let select = select.bind(self.topic).bind(self.after).bind(PAGE as u64);
            let database = self.database.clone();
            tokio::spawn(async move { database.query(select).await })
        });
        let answer = asking.await;
        self.asking = None;
        let rows = answer.unwrap_or(Err(StorageError::Unavailable))?;
        let mut entries = Vec::with_capacity(rows.len());
        let mut head = self.after;
        for row in &rows {
            head = row.get(0)?;
            if !(row.get(1)?..=head).contains(&self.after) {
                return Err(StorageError::Other(format!(
                    "the feed no longer holds what followed position {}",
                    self.after
                )));
            }
            if let Some(position) = row.get(2)? {
                entries.push(Entry {
                    position,
                    origin: row.get(3)?,
                    payload: row.get(4)?,
                });
            }
        }
        if entries.len() < PAGE {
            self.due = Instant::now() + POLL;
        }
        self.after = entries.get(PAGE - 1).map_or(head, |last| last.position);
        Ok(entries)
    }
}
