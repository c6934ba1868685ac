//! What the user has been given, and the state folder that keeps it over a restart.

use std::collections::VecDeque;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::Error;
use crate::recent::{REMEMBERED, Recent};

/// What a message is remembered by. Senders choose Message IDs, so one must not hide another's.
pub(crate) fn key(sender: &str, message: Uuid) -> Uuid {
    let digest = Sha256::new().chain_update(message).chain_update(sender);
    Uuid::from_bytes(digest.finalize().as_chunks().0[0])
}

/// The messages and files that the user has been given, so that none is given twice.
#[derive(Default)]
pub(crate) struct Shown {
    recent: Recent<Uuid, ()>,
    journal: Option<Box<Journal>>,
}

/// A file of 16-byte keys, oldest first.
struct Journal {
    path: PathBuf,
    file: File,
    records: usize,
    /// The `client-id` file, locked for as long as the folder is in use.
    _lock: File,
}

impl Shown {
    /// Opens the state folder, if there is one. Also gives the client ID that is kept there.
    pub(crate) fn open(folder: Option<&Path>) -> Result<(Self, Uuid), Error> {
        let mut shown = Self::default();
        let Some(folder) = folder else {
            return Ok((shown, Uuid::new_v4()));
        };
        fs::create_dir_all(folder).map_err(Error::at(folder))?;
        let (lock, client_id) = claim(&folder.join("client-id")).map_err(Error::at(folder))?;
        let path = folder.join("shown");
        let file = File::options()
            .create(true)
            .append(true)
            .open(&path)
            .map_err(Error::at(&path))?;
        for record in fs::read(&path).map_err(Error::at(&path))?.as_chunks().0 {
            shown.recent.entry(Uuid::from_bytes(*record));
        }
        let mut journal = Journal {
            path,
            file,
            records: 0,
            _lock: lock,
        };
        journal
            .rewrite(shown.recent.keys())
            .map_err(Error::at(folder))?;
        shown.journal = Some(Box::new(journal));
        Ok((shown, client_id))
    }

    pub(crate) fn contains(&self, message: Uuid) -> bool {
        self.recent.get(&message).is_some()
    }

    /// Notes a message, and says whether it is new.
    pub(crate) fn insert(&mut self, message: Uuid) -> bool {
        let (_, new) = self.recent.entry(message);
        if new && let Some(journal) = &mut self.journal {
            journal.records += 1;
            let written = match journal.records < 2 * REMEMBERED {
                true => journal.file.write_all(message.as_bytes()),
                false => journal.rewrite(self.recent.keys()),
            };
            if let Err(error) = written {
                tracing::warn!(%error, path = %journal.path.display(), "cannot record a message as shown");
            }
        }
        new
    }

    /// Lets a message be given again.
    pub(crate) fn remove(&mut self, message: Uuid) {
        self.recent.remove(&message);
        if let Some(journal) = &mut self.journal
            && let Err(error) = journal.rewrite(self.recent.keys())
        {
            tracing::warn!(%error, path = %journal.path.display(), "cannot forget a message");
        }
    }

    /// Gives up the state folder.
    pub(crate) fn close(&mut self) {
        self.journal = None;
    }
}

impl Journal {
    fn rewrite(&mut self, messages: &VecDeque<Uuid>) -> io::Result<()> {
        let fresh = self.path.with_extension("new");
        let mut file = File::create(&fresh)?;
        file.write_all(
            &messages
                .iter()
                .flat_map(|id| id.into_bytes())
                .collect::<Vec<_>>(),
        )?;
        fs::rename(fresh, &self.path)?;
        (self.file, self.records) = (file, messages.len());
        Ok(())
    }
}

fn claim(path: &Path) -> io::Result<(File, Uuid)> {
    let mut file = File::options().create(true).append(true).open(path)?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::other("another client is using this state folder"),
        TryLockError::Error(error) => error,
    })?;
    if file.metadata()?.len() == 0 {
        file.write_all(format!("{}\n", Uuid::new_v4()).as_bytes())?;
    }
    let id = fs::read_to_string(path)?.trim().parse();
    Ok((
        file,
        id.map_err(|_| io::Error::other("`client-id` does not hold a UUID"))?,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_messages_and_the_client_id_outlive_the_process() {
        let folder = tempfile::tempdir().unwrap();
        let (mut shown, id) = Shown::open(Some(folder.path())).unwrap();
        let count = 2 * REMEMBERED as u128 + 5;
        assert!((0..count).all(|number| shown.insert(Uuid::from_u128(number))));
        assert!(
            Shown::open(Some(folder.path())).is_err(),
            "the folder is in use"
        );
        drop(shown);

        let (mut shown, same_id) = Shown::open(Some(folder.path())).unwrap();
        assert_eq!(id, same_id);
        let oldest = count - REMEMBERED as u128;
        assert!(!shown.contains(Uuid::from_u128(oldest - 1)));
        assert!((oldest..count).all(|number| !shown.insert(Uuid::from_u128(number))));
    }
}
