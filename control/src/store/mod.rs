//! The server's tables: what each change writes, and how the state is read back.

mod cluster;
mod offers;
mod read;
mod transfers;
mod write;

use mbcast_storage::{Database, StorageError};
use serde::{Deserialize, Serialize};

pub(crate) use read::Search;
pub(crate) use write::{progress_statement, statements};

use crate::clock::Time;
use crate::rules::{Kind, State, Urgency};

/// Communications read at a start although they are finished, so that a sender's retry is recognised.
const RECENT: u32 = 256;

/// A message costs the same three statements whatever the size of its group: its recipients are
/// one column, and those still to be reached are one bitmap, in a row of its own as it changes.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE control_records (
        kind BIGINT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (kind, name));
    CREATE TABLE control_communications (
        serial BIGINT PRIMARY KEY, conversation TEXT, message TEXT, sender TEXT NOT NULL,
        group_id TEXT, expires BIGINT NOT NULL, file TEXT, details TEXT NOT NULL,
        head BYTEA NOT NULL, tail BYTEA NOT NULL, recipients TEXT NOT NULL);
    CREATE INDEX control_by_message ON control_communications (message, serial);
    CREATE INDEX control_by_conversation ON control_communications (conversation, serial);
    CREATE INDEX control_by_sender ON control_communications (sender, serial);
    CREATE INDEX control_by_group ON control_communications (group_id, serial) WHERE group_id IS NOT NULL;
    CREATE TABLE control_offers (serial BIGINT PRIMARY KEY, file TEXT NOT NULL, expires BIGINT NOT NULL);
    CREATE INDEX control_offers_by_file ON control_offers (file);
    CREATE INDEX control_offers_by_expiry ON control_offers (expires);
    CREATE TABLE control_pending (
        serial BIGINT PRIMARY KEY, expires BIGINT NOT NULL, recipients BYTEA NOT NULL);
    CREATE TABLE control_reports (
        serial BIGINT NOT NULL, member TEXT NOT NULL, disposition BIGINT NOT NULL,
        number BIGINT NOT NULL, reported BIGINT NOT NULL, round BIGINT NOT NULL, part BYTEA,
        PRIMARY KEY (serial, member, disposition));
    CREATE INDEX control_untold ON control_reports (serial) WHERE part IS NOT NULL;
    CREATE INDEX control_deferred ON control_reports (member) WHERE disposition = 32;
    CREATE TABLE control_transfers (serial BIGINT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE control_bearers (
        share BIGINT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (share, name));
    CREATE TABLE control_cluster (secret TEXT NOT NULL, founded BIGINT NOT NULL, one BIGINT PRIMARY KEY);
"];

/// The columns of a communication that no query looks into.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Details {
    kind: Kind,
    accepted: Time,
    urgency: Urgency,
    wants_reports: bool,
    aggregate: bool,
    present: usize,
    addressed: usize,
    content_type: String,
}

#[derive(Clone)]
pub(crate) struct Store {
    pub(crate) database: Database,
}

impl Store {
    pub(crate) async fn open(database: Database) -> Result<Self, StorageError> {
        database.migrate("control", MIGRATIONS).await?;
        Ok(Self { database })
    }

    /// Brings a state made from the stored records to where the last run left off.
    pub(crate) async fn resume(&self, state: &mut State, now: Time) -> Result<(), StorageError> {
        // The configuration may have changed while the server was down.
        let changes = state.reconcile();
        self.database.write(statements(&changes)).await?;
        state.apply(now, changes);
        for (serial, _) in self.unfinished(now, RECENT).await? {
            if let Some(stored) = self.load(serial).await? {
                state.resume(stored);
                state.ledger.trim();
            }
        }
        state.wake_all(now);
        Ok(())
    }
}
