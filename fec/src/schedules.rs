//! What is worked out once for an object, before its blocks are encoded.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;

use crate::{Block, Code, Oti, solver::Schedule};

/// Room for some hundreds of schedules at the default block size, or three at the largest.
const DEFAULT_CAPACITY: usize = 32 << 20;

/// A cache of solved encoding schedules, one for each code and K, in 32 MiB. Clones share it.
///
/// When it is full, the schedules used least recently make room. A [`Plan`] keeps its own alive.
#[derive(Clone, Debug)]
pub struct Schedules {
    cache: Arc<Mutex<Cache>>,
}

#[derive(Debug)]
struct Cache {
    capacity: usize,
    memory: usize,
    /// The most recently used come first.
    entries: VecDeque<((Code, u32), Arc<Schedule>)>,
}

/// All that an encoder needs to know about an object. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Plan {
    oti: Oti,
    /// For the size of the first block and of the last: an object has no third.
    schedules: [Option<Arc<Schedule>>; 2],
}

impl Schedules {
    fn with_capacity(bytes: usize) -> Self {
        let cache = Cache {
            capacity: bytes,
            memory: 0,
            entries: VecDeque::new(),
        };
        Self {
            cache: Arc::new(Mutex::new(cache)),
        }
    }

    /// Prepares the encoding of an object.
    ///
    /// This takes a lock, and solves any block size that is not cached, which for the largest is
    /// slow. Call it away from any thread that must answer quickly.
    pub fn plan(&self, oti: &Oti) -> Plan {
        let schedule = |sbn| {
            oti.block(sbn)
                .filter(Block::repairs)
                .map(|block| self.get(&block))
        };
        let first = schedule(0);
        let even = oti
            .source_symbols()
            .is_multiple_of(oti.block_count().into());
        let last = if even {
            first.clone()
        } else {
            schedule(oti.block_count() - 1)
        };
        Plan {
            oti: *oti,
            schedules: [first, last],
        }
    }

    fn get(&self, block: &Block) -> Arc<Schedule> {
        let key = (block.code(), block.symbols());
        if let Some(schedule) = self.cache.lock().touch(key) {
            return schedule;
        }
        // Solved without the lock, so that a large block holds up no other caller.
        let schedule = Arc::new(Schedule::for_encoding(block));
        let mut cache = self.cache.lock();
        cache
            .touch(key)
            .unwrap_or_else(|| cache.insert(key, schedule))
    }
}

impl Default for Schedules {
    fn default() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }
}

impl Cache {
    fn touch(&mut self, key: (Code, u32)) -> Option<Arc<Schedule>> {
        let index = self.entries.iter().position(|entry| entry.0 == key)?;
        let (key, schedule) = self.entries.remove(index)?;
        self.entries.push_front((key, Arc::clone(&schedule)));
        Some(schedule)
    }

    fn insert(&mut self, key: (Code, u32), schedule: Arc<Schedule>) -> Arc<Schedule> {
        if schedule.memory() <= self.capacity {
            self.memory += schedule.memory();
            self.entries.push_front((key, Arc::clone(&schedule)));
        }
        while self.memory > self.capacity
            && let Some((_, oldest)) = self.entries.pop_back()
        {
            self.memory -= oldest.memory();
        }
        schedule
    }
}

impl Plan {
    /// The object's transmission information.
    pub fn oti(&self) -> &Oti {
        &self.oti
    }

    /// The schedule for one of the object's blocks, if it has repair symbols.
    pub(crate) fn schedule(&self, block: &Block) -> Option<&Arc<Schedule>> {
        self.schedules[usize::from(block.symbols() < self.oti.max_block_symbols())].as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Params;

    fn schedule(schedules: &Schedules, code: Code, k: u64) -> Arc<Schedule> {
        let plan = schedules.plan(&Params::new(code, 4).choose(4 * k).unwrap());
        plan.schedules[0].clone().unwrap()
    }

    #[test]
    fn the_least_recently_used_schedule_makes_room() {
        let capacity = schedule(&Schedules::default(), Code::RaptorQ, 100).memory() * 5 / 2;
        let schedules = Schedules::with_capacity(capacity);
        let get = |k| schedule(&schedules, Code::RaptorQ, k);
        let (first, second) = (get(100), get(99));
        assert!(Arc::ptr_eq(&first, &get(100)));
        get(98);
        // Too large to keep, so it displaces nothing.
        get(1000);
        assert!((capacity / 2..=capacity).contains(&schedules.cache.lock().memory));
        assert!(Arc::ptr_eq(&first, &get(100)));
        assert!(!Arc::ptr_eq(&second, &get(99)));
        assert!(!Arc::ptr_eq(
            &first,
            &schedule(&schedules, Code::Raptor, 100)
        ));
    }
}
