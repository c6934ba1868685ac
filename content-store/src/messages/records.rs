//! The tables of the message store.

use bytes::Bytes;
use mbcast_storage::{Database, Row, Statement};

use super::object::{Content, Description, Object};
use crate::Error;

/// A deleted object keeps its row, so that other devices learn of it and a repeated deposit does
/// not bring it back.
pub(super) const SCHEMA: &[&str] = &["
    CREATE TABLE store_messages (
        id TEXT PRIMARY KEY, stored BIGINT NOT NULL, size BIGINT NOT NULL, description TEXT NOT NULL,
        data BYTEA NOT NULL);
    CREATE INDEX store_messages_by_age ON store_messages (stored);
    CREATE TABLE store_objects (
        account TEXT NOT NULL, id BIGINT NOT NULL, message TEXT NOT NULL, flags TEXT NOT NULL,
        modified BIGINT NOT NULL, deleted BIGINT, PRIMARY KEY (account, id), UNIQUE (message, account));
    CREATE INDEX store_objects_by_change ON store_objects (account, modified);
    CREATE INDEX store_objects_by_deletion ON store_objects (deleted) WHERE deleted IS NOT NULL;
    CREATE TABLE store_sequence (last BIGINT NOT NULL);
    INSERT INTO store_sequence (last) VALUES (0)"];

macro_rules! select_objects {
    ($rest:literal) => {
        Statement::new(concat!(
            "SELECT o.id, o.modified, o.flags, o.message, m.stored, m.description FROM store_objects o ",
            "LEFT JOIN store_messages m ON m.id = o.message AND o.deleted IS NULL WHERE o.account = $1 AND ",
            $rest
        ))
    };
}

/// SQL with the number of the present change between its two halves.
macro_rules! numbered {
    ($before:literal, $after:literal) => {
        Statement::new(concat!(
            $before,
            "(SELECT last FROM store_sequence)",
            $after
        ))
    };
}

/// The order in which objects are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Created,
    Changed,
}

fn from_json<T: serde::de::DeserializeOwned>(row: &Row, column: usize) -> Result<T, Error> {
    serde_json::from_str(&row.get::<String>(column)?).map_err(Error::other)
}

fn object(row: &Row) -> Result<Object, Error> {
    let message = match row.get(4)? {
        Some(stored) => Some((stored, from_json(row, 5)?)),
        None => None,
    };
    Ok(Object {
        id: row.get(0)?,
        modified: row.get(1)?,
        flags: from_json(row, 2)?,
        key: row.get(3)?,
        message,
    })
}

pub(super) async fn get(
    database: &Database,
    account: &str,
    id: u64,
) -> Result<Option<Object>, Error> {
    database
        .query(select_objects!("o.id = $2").bind(account).bind(id))
        .await?
        .first()
        .map(object)
        .transpose()
}

pub(super) async fn list(
    database: &Database,
    account: &str,
    order: Order,
    after: u64,
    limit: usize,
) -> Result<Vec<Object>, Error> {
    let select = match order {
        Order::Created => select_objects!("o.id > $2 ORDER BY o.id LIMIT $3"),
        Order::Changed => select_objects!("o.modified > $2 ORDER BY o.modified LIMIT $3"),
    };
    database
        .query(select.bind(account).bind(after).bind(limit as u64))
        .await?
        .iter()
        .map(object)
        .collect()
}

async fn number(database: &Database, select: Statement) -> Result<u64, Error> {
    Ok(database
        .query(select)
        .await?
        .first()
        .map(|row| row.get::<Option<u64>>(0))
        .transpose()?
        .flatten()
        .unwrap_or(0))
}

/// Begins a change. The row's lock numbers changes in the order of their commits, on whatever
/// node, so that a cursor never passes one by.
pub(super) fn next_change() -> Statement {
    Statement::new("UPDATE store_sequence SET last = last + 1")
}

pub(super) async fn object_id(database: &Database, account: &str, key: &str) -> Result<u64, Error> {
    let select = Statement::new("SELECT id FROM store_objects WHERE message = $1 AND account = $2");
    number(database, select.bind(key).bind(account)).await
}

pub(super) async fn account_size(database: &Database, account: &str) -> Result<u64, Error> {
    let select = Statement::new(
        "SELECT CAST(SUM(m.size) AS BIGINT) FROM store_objects o JOIN store_messages m ON m.id = o.message \
         WHERE o.account = $1 AND o.deleted IS NULL",
    );
    number(database, select.bind(account)).await
}

pub(super) async fn is_held(database: &Database, key: &str) -> Result<bool, Error> {
    let select = Statement::new(
        "SELECT 1 FROM store_objects WHERE message = $1 AND deleted IS NULL LIMIT 1",
    );
    Ok(!database.query(select.bind(key)).await?.is_empty())
}

pub(super) async fn description(
    database: &Database,
    key: &str,
) -> Result<Option<Description>, Error> {
    let select = Statement::new("SELECT description FROM store_messages WHERE id = $1");
    database
        .query(select.bind(key))
        .await?
        .first()
        .map(|row| from_json(row, 0))
        .transpose()
}

pub(super) async fn inline_data(database: &Database, key: &str) -> Result<Bytes, Error> {
    let select = Statement::new("SELECT data FROM store_messages WHERE id = $1");
    Ok(database
        .query(select.bind(key))
        .await?
        .first()
        .ok_or(Error::NotFound)?
        .get(0)?)
}

pub(super) fn insert_message(key: &str, now: u64, content: Content) -> Result<Statement, Error> {
    let description = serde_json::to_string(&content.description).map_err(Error::other)?;
    let insert = Statement::new(
        "INSERT INTO store_messages (id, stored, size, description, data) VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
    );
    Ok(insert
        .bind(key)
        .bind(now)
        .bind(content.size() + description.len() as u64)
        .bind(description)
        .bind(content.inline))
}

pub(super) fn insert_object(account: &str, key: &str, flags: &[String]) -> Statement {
    let insert = Statement::new(
        "INSERT INTO store_objects (account, id, message, flags, modified) \
         SELECT $1, last, $2, $3, last FROM store_sequence WHERE true ON CONFLICT DO NOTHING",
    );
    insert
        .bind(account)
        .bind(key)
        .bind(serde_json::Value::from(flags).to_string())
}

/// Fails if the object has changed since it was read.
pub(super) fn set_flags(account: &str, object: &Object, flags: &[String]) -> Statement {
    numbered!(
        "UPDATE store_objects SET flags = $1, modified = ",
        " WHERE account = $2 AND id = $3 AND modified = $4"
    )
    .bind(serde_json::Value::from(flags).to_string())
    .bind(account)
    .bind(object.id)
    .bind(object.modified)
    .must_change()
}

pub(super) fn delete_object(account: &str, id: u64, now: u64) -> Statement {
    numbered!(
        "UPDATE store_objects SET deleted = $1, modified = ",
        " WHERE account = $2 AND id = $3"
    )
    .bind(now)
    .bind(account)
    .bind(id)
}

/// Deletes a message's object in every account.
pub(super) fn delete_objects(key: &str, now: u64) -> Statement {
    numbered!(
        "UPDATE store_objects SET deleted = $1, modified = ",
        " WHERE message = $2 AND deleted IS NULL"
    )
    .bind(now)
    .bind(key)
}

/// Fails if the message has gone, or an account still has it.
pub(super) fn delete_message(key: &str) -> Statement {
    let delete = Statement::new(
        "DELETE FROM store_messages WHERE id = $1 \
         AND NOT EXISTS (SELECT 1 FROM store_objects WHERE message = $1 AND deleted IS NULL)",
    );
    delete.bind(key).must_change()
}

/// Some of the messages stored before `time`.
pub(super) async fn older_than(database: &Database, time: u64) -> Result<Vec<String>, Error> {
    let select =
        Statement::new("SELECT id FROM store_messages WHERE stored < $1 ORDER BY stored LIMIT 256");
    database
        .query(select.bind(time))
        .await?
        .iter()
        .map(|row| Ok(row.get(0)?))
        .collect()
}

pub(super) fn forget_deletions(before: u64) -> Statement {
    Statement::new("DELETE FROM store_objects WHERE deleted < $1").bind(before)
}
