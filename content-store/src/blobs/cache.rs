//! Recently read blocks. After a broadcast, all its receivers repair the same file at once.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::FileId;

/// Large enough to make a read worth its cost, small enough for a slow client to hold on to.
pub(super) const BLOCK_BYTES: u64 = 128 << 10;

/// A blob, and the number of a block in it.
type Key = (FileId, u64);

pub(super) struct Cache {
    capacity: usize,
    blocks: Mutex<Blocks>,
}

/// Evicts by the clock algorithm, so that one long download does not push out a busy file.
#[derive(Default)]
struct Blocks {
    slots: HashMap<Key, Slot>,
    clock: VecDeque<Key>,
}

struct Slot {
    /// Those who miss together share one read.
    bytes: Arc<OnceCell<Bytes>>,
    used_again: bool,
}

impl Cache {
    pub(super) fn new(bytes: usize) -> Self {
        Self {
            capacity: (bytes / BLOCK_BYTES as usize).max(1),
            blocks: Mutex::default(),
        }
    }

    /// The place of a block, which is empty if it has to be read.
    pub(super) fn slot(&self, key: Key) -> Arc<OnceCell<Bytes>> {
        let Blocks { slots, clock } = &mut *self.blocks.lock();
        if let Some(slot) = slots.get_mut(&key) {
            slot.used_again = true;
            return slot.bytes.clone();
        }
        while slots.len() >= self.capacity
            && let Some(oldest) = clock.pop_front()
        {
            if slots
                .get_mut(&oldest)
                .is_some_and(|slot| std::mem::take(&mut slot.used_again))
            {
                clock.push_back(oldest);
            } else {
                slots.remove(&oldest);
            }
        }
        let bytes = Arc::new(OnceCell::new());
        slots.insert(
            key,
            Slot {
                bytes: bytes.clone(),
                used_again: false,
            },
        );
        clock.push_back(key);
        bytes
    }

    pub(super) fn forget(&self, id: FileId) {
        let Blocks { slots, clock } = &mut *self.blocks.lock();
        slots.retain(|key, _| key.0 != id);
        clock.retain(|key| key.0 != id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_block_outlasts_a_long_download() {
        let cache = Cache::new(4 * BLOCK_BYTES as usize);
        let (busy, long) = (FileId::random(), FileId::random());
        cache.slot((busy, 0)).set(Bytes::new()).unwrap();
        for block in 0..100 {
            cache.slot((long, block));
            assert!(cache.slot((busy, 0)).initialized());
            assert!(cache.blocks.lock().slots.len() <= 4);
        }
    }
}
