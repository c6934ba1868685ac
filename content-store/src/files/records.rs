//! The tables that describe files.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use mbcast_storage::{Database, Row, Statement};

use super::copies::Origin;
use super::quota::MIN_CHARGE;
use super::{Availability, File};
use crate::{Error, FileId, FileInfo};

/// A grant is one row for all its readers, so that a large group costs one statement.
/// `base` is what the file's URL starts with, which is the same on every node.
pub(super) const SCHEMA: &[&str] = &["
    CREATE TABLE content_files (
        id TEXT PRIMARY KEY, owner TEXT NOT NULL, group_id TEXT, name TEXT, content_type TEXT NOT NULL,
        size BIGINT NOT NULL, sha256 BYTEA NOT NULL, md5 BYTEA NOT NULL, pull_key TEXT NOT NULL,
        expires BIGINT NOT NULL, offered BIGINT NOT NULL, base TEXT NOT NULL);
    CREATE INDEX content_files_by_owner ON content_files (owner, size);
    CREATE INDEX content_files_by_expiry ON content_files (expires);
    CREATE TABLE content_grants (file TEXT NOT NULL, readers TEXT NOT NULL);
    CREATE INDEX content_grants_by_file ON content_grants (file)",
    "CREATE TABLE content_copies (id TEXT PRIMARY KEY, partner TEXT NOT NULL, url TEXT NOT NULL, blob_id TEXT);
    CREATE TABLE content_shares (
        url TEXT NOT NULL, partner TEXT NOT NULL, removed BIGINT NOT NULL, PRIMARY KEY (url, partner));
    CREATE INDEX content_shares_by_partner ON content_shares (partner, removed)"];

/// What some files take up.
pub(super) struct Usage {
    pub(super) files: i64,
    pub(super) bytes: i64,
    pub(super) charged: u64,
}

macro_rules! select_usage {
    ($rest:literal) => {
        Statement::new(concat!(
            "SELECT COUNT(*), CAST(COALESCE(SUM(size), 0) AS BIGINT), \
             CAST(COALESCE(SUM(CASE WHEN size < $1 THEN $1 ELSE size END), 0) AS BIGINT)",
            $rest
        ))
        .bind(MIN_CHARGE)
    };
}

impl Usage {
    fn in_first(rows: &[Row]) -> Result<Self, Error> {
        let row = rows.first().ok_or(Error::Unavailable)?;
        Ok(Self {
            files: row.get(0)?,
            bytes: row.get(1)?,
            charged: row.get(2)?,
        })
    }
}

pub(super) async fn usage_by_owner(database: &Database) -> Result<Vec<(String, Usage)>, Error> {
    let rows = database
        .query(select_usage!(", owner FROM content_files GROUP BY owner"))
        .await?;
    rows.chunks(1)
        .map(|one| Ok((one[0].get(3)?, Usage::in_first(one)?)))
        .collect()
}

pub(super) async fn usage_of(database: &Database, owner: &str) -> Result<Usage, Error> {
    let select = select_usage!(" FROM content_files WHERE owner = $2");
    Usage::in_first(&database.query(select.bind(owner)).await?)
}

pub(super) async fn total_usage(database: &Database) -> Result<Usage, Error> {
    Usage::in_first(&database.query(select_usage!(" FROM content_files")).await?)
}

/// Gives every file a URL under `base`. The write is spared if all have one.
pub(super) async fn rebase(database: &Database, base: &str) -> Result<(), Error> {
    let other = Statement::new("SELECT 1 FROM content_files WHERE base <> $1 LIMIT 1");
    if !database.query(other.bind(base)).await?.is_empty() {
        database
            .write([Statement::new("UPDATE content_files SET base = $1").bind(base)])
            .await?;
    }
    Ok(())
}

pub(super) fn insert(file: &File, base: &str) -> Statement {
    let info = &*file.info;
    Statement::new(
        "INSERT INTO content_files (id, owner, group_id, name, content_type, size, sha256, md5, pull_key, expires, offered, base) \
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 0, $11)",
    )
    .bind(info.id.to_string())
    .bind(&info.owner)
    .bind(info.group.as_deref())
    .bind(info.name.as_deref())
    .bind(&info.content_type)
    .bind(info.size)
    .bind(&info.sha256[..])
    .bind(&info.md5[..])
    .bind(&file.pull_key)
    .bind(file.availability.lock().until).bind(base)
}

pub(super) async fn load(database: &Database, id: FileId) -> Result<File, Error> {
    let select = Statement::new(
        "SELECT owner, group_id, name, content_type, size, sha256, md5, pull_key, expires, offered, base \
         FROM content_files WHERE id = $1",
    );
    let row = database
        .query(select.bind(id.to_string()))
        .await?
        .pop()
        .ok_or(Error::NotFound)?;
    let damaged = |_| Error::other("a file's record is damaged");
    let origin = Origin::load(database, id).await?;
    let path = origin
        .as_ref()
        .map_or_else(|| format!("/files/{id}"), Origin::path);
    let info = FileInfo {
        id,
        url: row.get::<String>(10)? + &path,
        owner: row.get(0)?,
        group: row.get(1)?,
        name: row.get(2)?,
        content_type: row.get(3)?,
        size: row.get(4)?,
        sha256: row.get::<Vec<u8>>(5)?.try_into().map_err(damaged)?,
        md5: row.get::<Vec<u8>>(6)?.try_into().map_err(damaged)?,
    };
    let mut file = File::new(
        info,
        row.get(7)?,
        Availability {
            until: row.get(8)?,
            offered: row.get(9)?,
        },
    );
    file.origin = origin;
    load_grants(database, &file).await?;
    Ok(file)
}

pub(super) async fn load_grants(database: &Database, file: &File) -> Result<(), Error> {
    let select = Statement::new("SELECT readers FROM content_grants WHERE file = $1");
    let rows = database
        .query(select.bind(file.info.id.to_string()))
        .await?;
    for row in &rows {
        let readers: Vec<String> =
            serde_json::from_str(&row.get::<String>(0)?).map_err(Error::other)?;
        file.readers.write().extend(readers);
    }
    file.grants.store(rows.len() as u64, Ordering::Release);
    Ok(())
}

/// What can change about a file.
pub(super) struct State {
    pub(super) availability: Availability,
    pub(super) grants: u64,
    pub(super) blob: Option<FileId>,
}

/// The key tells a file from a later copy that has its identifier.
fn about(file: &File, sql: &'static str) -> Statement {
    Statement::new(sql)
        .bind(file.info.id.to_string())
        .bind(&file.pull_key)
}

pub(super) async fn state(database: &Database, file: &File) -> Result<Option<State>, Error> {
    let sql = "SELECT expires, offered, (SELECT COUNT(*) FROM content_grants WHERE file = $1), \
               (SELECT blob_id FROM content_copies WHERE id = $1) \
               FROM content_files WHERE id = $1 AND pull_key = $2";
    let Some(row) = database.query(about(file, sql)).await?.pop() else {
        return Ok(None);
    };
    Ok(Some(State {
        availability: Availability {
            until: row.get(0)?,
            offered: row.get(1)?,
        },
        grants: row.get(2)?,
        blob: row
            .get::<Option<String>>(3)?
            .map(|id| id.parse())
            .transpose()?,
    }))
}

/// Keeps other nodes from removing the file during this write, which fails if one has.
pub(super) fn pin(file: &File) -> Statement {
    about(
        file,
        "UPDATE content_files SET offered = offered WHERE id = $1 AND pull_key = $2",
    )
    .must_change()
}

pub(super) fn grant(id: FileId, readers: &HashSet<String>) -> Result<Statement, Error> {
    let readers = serde_json::to_string(readers).map_err(Error::other)?;
    Ok(
        Statement::new("INSERT INTO content_grants (file, readers) VALUES ($1, $2)")
            .bind(id.to_string())
            .bind(readers),
    )
}

pub(super) fn keep_until(id: FileId, until: u64) -> Statement {
    Statement::new("UPDATE content_files SET expires = $1, offered = 1 WHERE id = $2 AND (offered = 0 OR expires < $1)")
        .bind(until)
        .bind(id.to_string())
}

/// Fails unless the file is there and expires by `latest`. The blob of a copy is condemned here, as
/// another node may only just have retrieved it.
pub(super) fn delete(file: &File, latest: u64) -> impl Iterator<Item = Statement> {
    let first = about(
        file,
        "DELETE FROM content_files WHERE id = $1 AND pull_key = $2 AND expires <= $3",
    );
    let rest = [
        "DELETE FROM content_grants WHERE file = $1",
        "INSERT INTO content_orphans SELECT blob_id, 0 FROM content_copies \
         WHERE id = $1 AND blob_id IS NOT NULL ON CONFLICT DO NOTHING",
        "DELETE FROM content_copies WHERE id = $1",
    ];
    let rest = rest.map(|sql| Statement::new(sql).bind(file.info.id.to_string()));
    [first.bind(latest).must_change()].into_iter().chain(rest)
}

/// Some of the files that had expired by `now`.
pub(super) async fn expired(database: &Database, now: u64) -> Result<Vec<FileId>, Error> {
    let select = Statement::new(
        "SELECT id FROM content_files WHERE expires <= $1 ORDER BY expires LIMIT 256",
    );
    database
        .query(select.bind(now))
        .await?
        .iter()
        .map(|row| row.get::<String>(0)?.parse())
        .collect()
}
