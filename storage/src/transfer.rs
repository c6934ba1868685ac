//! Copies an embedded database into a shared one, and compares the two.

use futures_util::TryStreamExt;
use sha2::{Digest, Sha256};
use sqlx::{AssertSqlSafe, Executor, PgConnection, Row as _, SqlitePool};

use crate::database::Backend;
use crate::postgres::{BEGIN_SCHEMA_CHANGE, failure, push_literal, run, to_row};
use crate::{Database, Row, StorageError, Value};

/// The length at which an `INSERT` is sent.
const INSERT_BYTES: usize = 1 << 20;
const VERSIONS: &str = "schema_versions";

/// What a table holds, in a form that is the same for the same rows in either kind of database.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Table {
    /// Its name.
    pub name: String,
    /// How many rows it has.
    pub rows: u64,
    /// The sum of the first 128 bits of each row's SHA-256.
    pub digest: u128,
}

impl Table {
    fn new(name: String) -> Self {
        Self {
            name,
            rows: 0,
            digest: 0,
        }
    }

    fn quoted(&self) -> String {
        format!("\"{}\"", self.name.replace('"', "\"\""))
    }

    /// The feed and its version belong to PostgreSQL alone.
    fn select(&self) -> AssertSqlSafe<String> {
        let own = if self.name == VERSIONS {
            " WHERE component <> 'storage'"
        } else {
            ""
        };
        AssertSqlSafe(format!("SELECT * FROM {}{own}", self.quoted()))
    }

    fn count(&mut self, row: &Row) {
        let mut hash = Sha256::new();
        for value in &row.0 {
            let (kind, bytes): (u8, &[u8]) = match value {
                Value::Integer(Some(number)) => (1, &number.to_be_bytes()),
                Value::Text(Some(text)) => (2, text.as_bytes()),
                Value::Bytes(Some(bytes)) => (3, bytes),
                _ => (0, &[]),
            };
            hash.update([kind]);
            hash.update((bytes.len() as u64).to_be_bytes());
            hash.update(bytes);
        }
        let hash = hash.finalize();
        let first = u128::from_be_bytes(std::array::from_fn(|index| hash[index]));
        (self.rows, self.digest) = (self.rows + 1, self.digest.wrapping_add(first));
    }
}

impl Database {
    /// Reads every table, while nobody writes. A database that nothing has used has none.
    pub async fn tables(&self) -> Result<Vec<Table>, StorageError> {
        match &self.backend {
            Backend::Sqlite(source) => embedded_tables(source)
                .await
                .map_err(StorageError::from_sql),
            Backend::Postgres(target) => {
                let mut connection = target.server.connect_or_explain().await?;
                shared_tables(&mut connection).await.map_err(failure)
            }
        }
    }

    /// Copies this embedded database, which nobody may be writing, into an empty shared one.
    ///
    /// The copy is one transaction, committed only if it reads back the same. `progress` is
    /// called for each row.
    pub async fn copy_into(
        &self,
        target: &Self,
        mut progress: impl FnMut() + Send,
    ) -> Result<(), StorageError> {
        let Backend::Sqlite(source) = &self.backend else {
            return Err(StorageError::Other(
                "only an embedded database can be copied".into(),
            ));
        };
        let tables = self.tables().await?;
        // The schema is written in SQL that both kinds take. Indexes are built after the rows.
        let creates = schema(source, "table")
            .await
            .map_err(StorageError::from_sql)?;
        let indexes = schema(source, "index")
            .await
            .map_err(StorageError::from_sql)?;
        let connection = &mut target.postgres()?.server.connect_or_explain().await?;
        run(connection, BEGIN_SCHEMA_CHANGE).await?;
        if !shared_tables(connection).await.map_err(failure)?.is_empty() {
            return Err(StorageError::Conflict);
        }
        for (_, create) in creates.into_iter().filter(|(name, _)| name != VERSIONS) {
            run(connection, create).await?;
        }
        for table in &tables {
            copy_rows(source, connection, table, &mut progress).await?;
        }
        for (_, create) in indexes {
            run(connection, create).await?;
        }
        if shared_tables(connection).await.map_err(failure)? != tables {
            return Err(StorageError::Other(
                "the copy differs from the original".into(),
            ));
        }
        run(connection, "ANALYZE; COMMIT").await
    }
}

async fn copy_rows(
    source: &SqlitePool,
    target: &mut PgConnection,
    table: &Table,
    progress: &mut impl FnMut(),
) -> Result<(), StorageError> {
    let (mut rows, mut insert) = (sqlx::query(table.select()).fetch(source), String::new());
    while let Some(row) = rows.try_next().await.map_err(StorageError::from_sql)? {
        match insert.is_empty() {
            true => insert = format!("INSERT INTO {} VALUES ", table.quoted()),
            false => insert.push(','),
        }
        let row = Row::from_sqlite(&row).map_err(StorageError::from_sql)?;
        for (index, value) in row.0.iter().enumerate() {
            insert.push(if index == 0 { '(' } else { ',' });
            push_literal(&mut insert, value);
        }
        insert.push(')');
        if insert.len() >= INSERT_BYTES {
            run(target, std::mem::take(&mut insert)).await?;
        }
        progress();
    }
    run(target, insert).await
}

/// The name and definition of each table, or of each index that is not part of a table's.
async fn schema(source: &SqlitePool, kind: &str) -> Result<Vec<(String, String)>, sqlx::Error> {
    let sql = "SELECT name, sql FROM sqlite_master WHERE type = $1 AND name NOT LIKE 'sqlite%' ORDER BY rowid";
    sqlx::query_as(sql).bind(kind).fetch_all(source).await
}

async fn embedded_tables(source: &SqlitePool) -> Result<Vec<Table>, sqlx::Error> {
    let mut tables = Vec::new();
    for (name, _) in schema(source, "table").await? {
        let mut table = Table::new(name);
        let mut rows = sqlx::query(table.select()).fetch(source);
        while let Some(row) = rows.try_next().await? {
            table.count(&Row::from_sqlite(&row)?);
        }
        tables.push(table);
    }
    Ok(tidy(tables))
}

async fn shared_tables(connection: &mut PgConnection) -> Result<Vec<Table>, sqlx::Error> {
    let names = "SELECT tablename::text FROM pg_tables \
                 WHERE schemaname = current_schema() AND NOT starts_with(tablename, 'storage_')";
    let mut tables = Vec::new();
    for name in connection.fetch_all(names).await? {
        let mut table = Table::new(name.try_get(0)?);
        let mut rows = connection.fetch(sqlx::query(table.select()));
        while let Some(row) = rows.try_next().await? {
            table.count(&to_row(&row)?);
        }
        tables.push(table);
    }
    Ok(tidy(tables))
}

fn tidy(mut tables: Vec<Table>) -> Vec<Table> {
    tables.retain(|table| table.name != VERSIONS || table.rows > 0);
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    tables
}
