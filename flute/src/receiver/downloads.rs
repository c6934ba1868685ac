//! All unfinished objects, kept within the limits on memory and open files.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::download::Download;
use super::{ObjectId, ReceiveError, ReceiverConfig};

/// Objects with files on disk. Each has two descriptors, and a process usually gets 1024.
const MAX_ON_DISK: usize = 256;
/// Objects that do not count as unfinished because they only wait for the caller to poll.
const MAX_READY: usize = 16_384;

#[derive(Default)]
pub(super) struct Downloads {
    all: BTreeMap<ObjectId, Download>,
    /// Those with blocks to decode, or that are whole.
    ready: BTreeSet<ObjectId>,
    memory: usize,
    on_disk: usize,
}

impl Downloads {
    pub(super) fn get(&self, id: ObjectId) -> Option<&Download> {
        self.all.get(&id)
    }

    pub(super) fn ids(&self) -> Vec<ObjectId> {
        self.all.keys().copied().collect()
    }

    pub(super) fn memory(&self) -> usize {
        self.memory
    }

    /// Adds the download of an object that has none.
    pub(super) fn insert(&mut self, id: ObjectId, download: Download) {
        self.on_disk += usize::from(download.store.has_files());
        if download.has_work() {
            self.ready.insert(id);
        }
        self.all.insert(id, download);
    }

    pub(super) fn remove(&mut self, id: ObjectId) -> Option<Download> {
        let download = self.all.remove(&id)?;
        self.ready.remove(&id);
        self.memory -= download.memory();
        self.on_disk -= usize::from(download.store.has_files());
        Some(download)
    }

    /// The only way to change a download, so that the totals stay true.
    pub(super) fn update<T, E: Into<ReceiveError>>(
        &mut self,
        id: ObjectId,
        change: impl FnOnce(&mut Download) -> Result<T, E>,
    ) -> Result<T, ReceiveError> {
        let download = self.all.get_mut(&id).ok_or(ReceiveError::UnknownObject)?;
        let (memory, on_disk) = (download.memory(), download.store.has_files());
        let result = change(download);
        self.memory = self.memory - memory + download.memory();
        self.on_disk += usize::from(download.store.has_files() && !on_disk);
        if download.has_work() {
            self.ready.insert(id);
        }
        result.map_err(Into::into)
    }

    pub(super) fn pop_ready(&mut self) -> Option<ObjectId> {
        self.ready.pop_first()
    }

    /// Brings memory and the number of objects within their limits. Stops at an object that must
    /// be given up; remove it and call again.
    pub(super) fn enforce(
        &mut self,
        config: &ReceiverConfig,
    ) -> Result<(), (ObjectId, ReceiveError)> {
        self.check_count(config)?;
        if self.memory <= config.memory_bytes {
            return Ok(());
        }
        let open = self
            .all
            .iter()
            .flat_map(|(&id, d)| d.open_blocks().map(move |(used, sbn)| (used, id, sbn)));
        let mut open: Vec<_> = open.collect();
        open.sort_unstable();
        // A quarter is freed at a time, so that the search is rare.
        for (_, id, sbn) in open {
            if self.memory <= config.memory_bytes / 4 * 3 {
                break;
            }
            self.update::<_, io::Error>(id, |download| download.spill(sbn))
                .map_err(|error| (id, error))?;
            self.check_count(config)?;
        }
        Ok(())
    }

    fn check_count(&self, config: &ReceiverConfig) -> Result<(), (ObjectId, ReceiveError)> {
        let too_many = self.all.len() - self.ready.len().min(MAX_READY) > config.max_unfinished;
        if !too_many && self.on_disk <= MAX_ON_DISK {
            return Ok(());
        }
        let candidates = self
            .all
            .iter()
            .filter(|(_, d)| too_many || d.store.has_files());
        let quietest = candidates.min_by_key(|(_, d)| (d.has_work(), d.used));
        quietest.map_or(Ok(()), |(&id, _)| Err((id, ReceiveError::Evicted)))
    }
}
