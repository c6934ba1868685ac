//! The tables that describe files.

use std::collections::HashSet;

use mbcast_storage::{Database, Statement};

use super::quota::MIN_CHARGE;
use super::{Availability, File};
use crate::{Error, FileId, FileInfo};

/// A grant is one row for all its readers, so that a large group costs one statement.
pub(super) const SCHEMA: &[&str] = &["
    CREATE TABLE content_files (
        id TEXT PRIMARY KEY, owner TEXT NOT NULL, group_id TEXT, name TEXT, content_type TEXT NOT NULL,
        size BIGINT NOT NULL, sha256 BYTEA NOT NULL, md5 BYTEA NOT NULL, pull_key TEXT NOT NULL,
        expires BIGINT NOT NULL, offered BIGINT NOT NULL);
    CREATE INDEX content_files_by_expiry ON content_files (expires);
    CREATE TABLE content_grants (file TEXT NOT NULL, readers TEXT NOT NULL);
    CREATE INDEX content_grants_by_file ON content_grants (file)",
    "CREATE TABLE content_copies (id TEXT PRIMARY KEY, partner TEXT NOT NULL, url TEXT NOT NULL, blob_id TEXT);
    CREATE TABLE content_shares (
        url TEXT NOT NULL, partner TEXT NOT NULL, removed BIGINT NOT NULL, PRIMARY KEY (url, partner));
    CREATE INDEX content_shares_by_partner ON content_shares (partner, removed)"];

/// What one owner has stored.
pub(super) struct Usage {
    pub(super) owner: String,
    pub(super) files: i64,
    pub(super) bytes: i64,
    pub(super) charged: u64,
}

pub(super) async fn usage(database: &Database) -> Result<Vec<Usage>, Error> {
    let select = Statement::new(
        "SELECT owner, COUNT(*), CAST(SUM(size) AS BIGINT), \
         CAST(SUM(CASE WHEN size < $1 THEN $1 ELSE size END) AS BIGINT) FROM content_files GROUP BY owner",
    );
    let rows = database.query(select.bind(MIN_CHARGE)).await?;
    rows.iter()
        .map(|row| {
            Ok(Usage {
                owner: row.get(0)?,
                files: row.get(1)?,
                bytes: row.get(2)?,
                charged: row.get(3)?,
            })
        })
        .collect()
}

pub(super) fn insert(file: &File) -> Statement {
    let info = &*file.info;
    Statement::new(
        "INSERT INTO content_files (id, owner, group_id, name, content_type, size, sha256, md5, pull_key, expires, offered) \
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 0)",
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
    .bind(file.availability.lock().until)
}

pub(super) async fn load(database: &Database, id: FileId, url: String) -> Result<File, Error> {
    let select = Statement::new(
        "SELECT owner, group_id, name, content_type, size, sha256, md5, pull_key, expires, offered \
         FROM content_files WHERE id = $1",
    );
    let row = database
        .query(select.bind(id.to_string()))
        .await?
        .pop()
        .ok_or(Error::NotFound)?;
    let damaged = |_| Error::other("a file's record is damaged");
    let info = FileInfo {
        id,
        url,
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
    let select = Statement::new("SELECT readers FROM content_grants WHERE file = $1");
    for row in database.query(select.bind(id.to_string())).await? {
        let readers: Vec<String> =
            serde_json::from_str(&row.get::<String>(0)?).map_err(Error::other)?;
        file.readers.get_mut().extend(readers);
    }
    Ok(file)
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
    Statement::new("UPDATE content_files SET expires = $1, offered = 1 WHERE id = $2")
        .bind(until)
        .bind(id.to_string())
}

pub(super) fn delete(id: FileId) -> [Statement; 3] {
    [
        "DELETE FROM content_files WHERE id = $1",
        "DELETE FROM content_grants WHERE file = $1",
        "DELETE FROM content_copies WHERE id = $1",
    ]
    .map(|sql| Statement::new(sql).bind(id.to_string()))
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
