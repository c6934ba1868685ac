//! Commits a group of writes in two round trips: one makes the changes, and the other commits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sqlx::Connection;

use super::script::Link;
use super::server::{failure, fetch, is_deadlock, is_lost, within};
use super::{Postgres, listener};
use crate::writer::{Committer, Outcome, Write};
use crate::{Statement, StorageError, Value};

/// Bounds the memory that a transaction takes. One write alone may be larger.
const TRANSACTION_BYTES: usize = 4 << 20;
const ATTEMPTS: usize = 4;
/// How long a commit whose answer was lost waits to be settled, as by a restart of the server.
const DOUBT_PATIENCE: Duration = Duration::from_secs(5);
const DOUBT_PAUSE: Duration = Duration::from_millis(100);

/// Why a transaction is not known to have committed.
enum Setback {
    /// The write at this index cannot be made. The others can.
    Write(usize, StorageError),
    /// It was undone through no fault of its own.
    Again,
    Failed(StorageError),
}

impl From<sqlx::Error> for Setback {
    fn from(error: sqlx::Error) -> Self {
        match is_lost(&error) || is_deadlock(&error) {
            true => Self::Again,
            false => Self::Failed(failure(error)),
        }
    }
}

pub(crate) struct Writer {
    postgres: Arc<Postgres>,
    link: Option<Link>,
    id: i64,
    /// The number of the latest transaction.
    serial: u64,
}

impl Writer {
    pub(crate) fn new(postgres: Arc<Postgres>) -> Self {
        Self {
            postgres,
            link: None,
            id: rand::random(),
            serial: 0,
        }
    }

    async fn transact(&mut self, writes: &[Write]) -> Result<Vec<Vec<u64>>, Setback> {
        for _ in 0..ATTEMPTS {
            self.postgres.admit_write().map_err(Setback::Failed)?;
            let mut link = match self.link.take() {
                Some(link) => link,
                None => Link::new(
                    self.postgres
                        .server
                        .connect()
                        .await
                        .map_err(Setback::Failed)?,
                ),
            };
            let outcome = self.attempt(&mut link, writes).await;
            let sound = match &outcome {
                Ok(Attempt::Committed(_)) => true,
                Ok(Attempt::Unanswered(_)) | Err(Setback::Again) => false,
                Err(_) => link.run("ROLLBACK".into(), &mut Vec::new()).await.is_ok(),
            };
            self.link = sound.then_some(link);
            match outcome {
                Ok(Attempt::Committed(counts)) => return Ok(counts),
                Ok(Attempt::Unanswered(counts)) => {
                    if self.settle().await.map_err(Setback::Failed)? {
                        return Ok(counts);
                    }
                }
                Err(Setback::Again) => {}
                Err(setback) => return Err(setback),
            }
        }
        Err(Setback::Failed(StorageError::Unavailable))
    }

    async fn attempt(&mut self, link: &mut Link, writes: &[Write]) -> Result<Attempt, Setback> {
        self.serial += 1;
        let ending = self.ending(link, writes).await?;
        let (mut script, opening) = self.opening(link).await?;
        for (index, write) in writes.iter().enumerate() {
            for statement in write.statements.iter().filter(|s| s.topic.is_none()) {
                (link.add(&mut script, statement).await).map_err(|error| blame(index, error))?;
            }
        }
        let mut counts = Vec::new();
        let error = link.run(script, &mut counts).await.err();
        if self.postgres.fence.get().is_some() && counts.get(opening - 1) == Some(&0) {
            self.postgres.fenced.cancel();
            return Err(Setback::Failed(StorageError::Fenced));
        }
        let counts = match (counts.get(opening..), error) {
            (None, Some(error)) => return Err(error.into()),
            (counts, error) => apportion(writes, counts.unwrap_or_default(), error)?,
        };
        match link.run(ending, &mut Vec::new()).await {
            Ok(()) => Ok(Attempt::Committed(counts)),
            Err(error) if is_lost(&error) => Ok(Attempt::Unanswered(counts)),
            Err(error) => Err(error.into()),
        }
    }

    /// The start of a transaction, and the number of commands in it. The fence is the last.
    async fn opening(&self, link: &mut Link) -> Result<(String, usize), sqlx::Error> {
        let mut script = String::from("BEGIN;");
        let record = Statement::new(
            "INSERT INTO storage_writers VALUES ($1, $2, now()) \
             ON CONFLICT (id) DO UPDATE SET serial = excluded.serial, used = excluded.used",
        );
        link.add(&mut script, &record.bind(self.id).bind(self.serial))
            .await?;
        let Some(fence) = self.postgres.fence.get() else {
            return Ok((script, 2));
        };
        let millis = fence.patience.as_millis().max(1);
        script += &format!("SET LOCAL idle_in_transaction_session_timeout = {millis};");
        link.add(&mut script, &fence.check).await?;
        Ok((script, 4))
    }

    /// The entries for the feed, and the commit.
    ///
    /// The lock on the feed's head makes the order of positions that of commits. It is taken in the
    /// same round trip as the commit, so a node that freezes never holds it.
    async fn ending(&self, link: &mut Link, writes: &[Write]) -> Result<String, sqlx::Error> {
        let statements = writes.iter().flat_map(|write| &write.statements);
        let entries: Vec<_> = statements
            .filter_map(|s| s.topic.zip(s.values.first()))
            .collect();
        let mut script = String::new();
        if !entries.is_empty() {
            let advance = Statement::new("UPDATE storage_feed_head SET position = position + $1");
            link.add(&mut script, &advance.bind(entries.len() as u64))
                .await?;
        }
        let origin = self.postgres.fence.get().map_or(0, |fence| fence.origin);
        for (later, &(topic, payload)) in (0..entries.len() as u64).rev().zip(&entries) {
            let insert = Statement::new(
                "INSERT INTO storage_feed SELECT $1, position - $2, $3, $4, clock_timestamp() FROM storage_feed_head",
            );
            let insert = insert
                .bind(topic)
                .bind(later)
                .bind(origin)
                .bind(payload.clone());
            link.add(&mut script, &insert).await?;
        }
        for topic in BTreeSet::from_iter(entries.iter().map(|(topic, _)| *topic)) {
            let notify = Statement::new("SELECT pg_notify($1, $2)");
            link.add(&mut script, &notify.bind(listener::CHANNEL).bind(topic))
                .await?;
        }
        Ok(script + "COMMIT")
    }

    /// Finds out whether the latest transaction committed. If the server stays away too long for
    /// that, no write is made until it is known.
    async fn settle(&mut self) -> Result<bool, StorageError> {
        let deadline = Instant::now() + DOUBT_PATIENCE;
        let (postgres, id, serial) = (self.postgres.clone(), self.id, self.serial);
        while Instant::now() < deadline {
            match last_committed(&postgres, id).await {
                Some(last) => return Ok(last == serial),
                None => tokio::time::sleep(DOUBT_PAUSE).await,
            }
        }
        let doubt = postgres.doubt.clone().acquire_owned().await;
        tokio::spawn(async move {
            let _doubt = doubt;
            while !postgres.closed.is_cancelled() {
                match last_committed(&postgres, id).await {
                    Some(last) if last == serial => {
                        tracing::error!("a write that was reported as failed has been stored");
                        if postgres.fence.get().is_some() {
                            postgres.fenced.cancel();
                        }
                        return;
                    }
                    Some(_) => return,
                    None => tokio::time::sleep(DOUBT_PAUSE).await,
                }
            }
        });
        Err(StorageError::Unavailable)
    }
}

enum Attempt {
    Committed(Vec<Vec<u64>>),
    /// The commit was sent, and the connection lost.
    Unanswered(Vec<Vec<u64>>),
}

/// The number of a writer's last transaction. The row's lock makes this wait for one in flight.
async fn last_committed(postgres: &Postgres, id: i64) -> Option<u64> {
    let select = Statement::new(
        "INSERT INTO storage_writers VALUES ($1, 0, now()) \
         ON CONFLICT (id) DO UPDATE SET used = excluded.used RETURNING serial",
    );
    let mut connection = postgres.server.connect().await.ok()?;
    let rows = fetch(&mut connection, &select.bind(id), DOUBT_PATIENCE)
        .await
        .ok()?;
    let _ = within(DOUBT_PAUSE, connection.close()).await;
    rows.first()?.get(0).ok()
}

fn blame(index: usize, error: sqlx::Error) -> Setback {
    match error.into() {
        Setback::Failed(error) => Setback::Write(index, error),
        other => other,
    }
}

/// Gives each write its counts of rows. Where they stop short, `error` happened.
fn apportion(
    writes: &[Write],
    counts: &[u64],
    mut error: Option<sqlx::Error>,
) -> Result<Vec<Vec<u64>>, Setback> {
    let miscounted =
        || Setback::Failed(StorageError::Other("a statement is not one command".into()));
    let (mut counts, mut all) = (counts.iter().copied(), Vec::with_capacity(writes.len()));
    for (index, write) in writes.iter().enumerate() {
        let rows = write.statements.iter().map(|statement| {
            match statement.topic.map(|_| 0).or_else(|| counts.next()) {
                Some(0) if statement.must_change => {
                    Err(Setback::Write(index, StorageError::Conflict))
                }
                Some(rows) => Ok(rows),
                None => Err(error.take().map_or_else(miscounted, |e| blame(index, e))),
            }
        });
        all.push(rows.collect::<Result<_, _>>()?);
    }
    match (error, counts.next()) {
        (Some(error), _) => Err(error.into()),
        (None, Some(_)) => Err(miscounted()),
        (None, None) => Ok(all),
    }
}

/// How many writes from the front fit one transaction.
fn fitting(writes: &[Write]) -> usize {
    let mut bytes = 0;
    let fit = writes.iter().take_while(|write| {
        for value in write.statements.iter().flat_map(|s| &s.values) {
            bytes += match value {
                Value::Text(Some(text)) => text.len(),
                Value::Bytes(Some(bytes)) => bytes.len(),
                _ => 8,
            };
        }
        bytes <= TRANSACTION_BYTES
    });
    fit.count().max(1)
}

impl Committer for Writer {
    async fn commit(&mut self, group: &[Write]) -> Vec<Outcome> {
        let mut outcomes = Vec::with_capacity(group.len());
        // It shrinks at a failure and grows at a success, so many bad writes cost little each.
        let mut window = group.len();
        while outcomes.len() < group.len() {
            let rest = &group[outcomes.len()..];
            let writes = &rest[..fitting(&rest[..window.min(rest.len())])];
            match self.transact(writes).await {
                Ok(counts) => {
                    outcomes.extend(counts.into_iter().map(Ok));
                    window = group.len().min(2 * window);
                }
                Err(Setback::Write(0, error)) => {
                    outcomes.push(Err(error));
                    window = window.div_ceil(2);
                }
                // It is tried again once those before it are stored, and fails then.
                Err(Setback::Write(index, _)) => window = index,
                Err(Setback::Failed(error)) => outcomes.resize(group.len(), Err(error)),
                Err(Setback::Again) => outcomes.resize(group.len(), Err(StorageError::Unavailable)),
            }
        }
        outcomes
    }

    async fn finish(self) {
        self.postgres.closed.cancel();
        if let Some(link) = self.link {
            let _ = within(DOUBT_PAUSE, link.connection.close()).await;
        }
    }
}
