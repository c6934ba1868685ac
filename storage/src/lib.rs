//! Durable state in SQLite or PostgreSQL, with versioned migrations and group commit.
//!
//! Write SQL that SQLite and PostgreSQL both take: `$1` placeholders, the column types `BIGINT`,
//! `TEXT` and `BYTEA`, `ON CONFLICT` for upserts, and keys that the caller chooses. Table names
//! start with their component's name. A [`Statement`] holds one statement, and a sum is cast to
//! `BIGINT`.
//!
//! ```
//! use mbcast_storage::{Database, Statement};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! let db = Database::open(&dir.path().join("state.db")).await?;
//! db.migrate("notes", &["CREATE TABLE notes (id BIGINT PRIMARY KEY, text TEXT)"]).await?;
//! db.write([Statement::new("INSERT INTO notes VALUES ($1, $2)").bind(1).bind("hi")]).await?;
//! let rows = db.query(Statement::new("SELECT text FROM notes")).await?;
//! assert_eq!(rows[0].get::<String>(0)?, "hi");
//! # Ok(()) }
//! ```

mod backup;
mod database;
mod error;
mod feed;
mod folder;
mod postgres;
mod sqlite;
mod statement;
mod transfer;
mod value;
mod writer;

pub use database::Database;
pub use error::StorageError;
pub use feed::{Entry, Feed};
pub use folder::DataFolder;
pub use postgres::Session;
pub use statement::{Row, Statement};
pub use transfer::Table;
pub use value::{FromValue, Value};
pub use writer::Commit;
