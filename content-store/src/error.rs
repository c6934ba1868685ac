//! How the store fails.

use std::io;

use mbcast_storage::StorageError;

/// Why the store did not do something. A failed upload publishes nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no such file, or it has expired.
    #[error("no such file")]
    NotFound,
    /// The file was removed while it was being read.
    #[error("the file has been removed")]
    Removed,
    /// The file is over the limit for one file.
    #[error("the file is larger than the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// The limit, in bytes.
        limit: u64,
    },
    /// The owner's quota or the store's is used up.
    #[error("the storage quota is used up")]
    Quota,
    /// There is no room on the disk.
    #[error("the disk is full")]
    DiskFull,
    /// The content is not of the size that was declared.
    #[error("{declared} bytes were declared but {received} arrived")]
    #[non_exhaustive]
    WrongLength {
        /// The declared size.
        declared: u64,
        /// What had arrived.
        received: u64,
    },
    /// The content does not have the digest that was declared.
    #[error("the content does not match its declared hash")]
    WrongHash,
    /// The database or the object store is busy or away. Worth retrying.
    #[error("the store is busy or unavailable")]
    Unavailable,
    /// The file is a partner system's, and could not be had from it. Worth retrying.
    #[error("the partner's content server failed: {0}")]
    Partner(String),
    /// The store cannot start with these settings.
    #[error("{0}")]
    Config(String),
    /// Any other failure of the disk, the database or the listener.
    #[error("{0}")]
    Other(String),
}

impl Error {
    pub(crate) fn partner(error: impl std::fmt::Display) -> Self {
        Self::Partner(error.to_string())
    }

    pub(crate) fn other(error: impl std::fmt::Display) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Full => Self::DiskFull,
            // Another node changed the same thing meanwhile.
            StorageError::Conflict => Self::Unavailable,
            _ if error.is_transient() => Self::Unavailable,
            other => Self::other(other),
        }
    }
}

/// Sorts a failure of the object store by its cause.
pub(crate) fn from_objects(error: object_store::Error) -> Error {
    let first: &(dyn std::error::Error + 'static) = &error;
    let cause = std::iter::successors(Some(first), |error| error.source())
        .find_map(|error| error.downcast_ref::<io::Error>());
    match (&error, cause.map(io::Error::kind)) {
        (object_store::Error::NotFound { .. }, _) => Error::NotFound,
        (
            _,
            Some(
                io::ErrorKind::StorageFull
                | io::ErrorKind::QuotaExceeded
                | io::ErrorKind::FileTooLarge,
            ),
        ) => Error::DiskFull,
        // Whatever a remote store answers with that the client has no name for, or no answer.
        (object_store::Error::Generic { store, .. }, _) if *store != "LocalFileSystem" => {
            tracing::warn!(%error, "the object store failed");
            Error::Unavailable
        }
        _ => Error::other(error),
    }
}
