//! Why storage failed.

use std::path::PathBuf;

/// Why something was not stored or read.
///
/// A failed write changed nothing, with one exception that
/// [`Database::fenced`](crate::Database::fenced) describes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// Too many writes are waiting, or the database is closed or away. Worth retrying.
    #[error("the database is busy or unavailable")]
    Unavailable,
    /// This node has lost its place in the cluster, and may write no more. Another node can.
    #[error("this node has lost its place in the cluster")]
    Fenced,
    /// There is no room left.
    #[error("the disk is full")]
    Full,
    /// A unique key exists already, or a statement made with `must_change` changed no row.
    #[error("the change conflicts with what is stored")]
    Conflict,
    /// The data was written by a later release.
    #[error(
        "{what} has format version {found}, but this release reads up to {known}: use a newer mbcast"
    )]
    TooNew {
        /// The folder or component.
        what: String,
        /// Its version.
        found: u64,
        /// The newest version that this release knows.
        known: u64,
    },
    /// Another process has the data folder open.
    #[error("the data folder {0} is in use by another process")]
    InUse(PathBuf),
    /// Any other failure of the database or the file system.
    #[error("storage failed: {0}")]
    Other(String),
}

impl StorageError {
    /// Whether the same request may succeed later, or at another node.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable | Self::Fenced)
    }

    pub(crate) fn from_sql(error: sqlx::Error) -> Self {
        const SQLITE_FULL: &str = "13";
        const POSTGRES_FULL: &str = "53100";
        match &error {
            sqlx::Error::Database(e) if e.is_unique_violation() => Self::Conflict,
            sqlx::Error::Database(e)
                if matches!(e.code().as_deref(), Some(SQLITE_FULL | POSTGRES_FULL)) =>
            {
                Self::Full
            }
            sqlx::Error::PoolClosed | sqlx::Error::PoolTimedOut => Self::Unavailable,
            _ => Self::Other(error.to_string()),
        }
    }
}
