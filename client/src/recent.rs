use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

/// Repeats come within a minute or so, and no terminal shows this many messages in that time.
pub(crate) const REMEMBERED: usize = 1024;

/// A map that forgets its oldest entries.
pub(crate) struct Recent<K, V> {
    values: HashMap<K, V>,
    order: VecDeque<K>,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self {
            values: HashMap::new(),
            order: VecDeque::new(),
        }
    }
}

impl<K: Copy + Eq + Hash, V: Default> Recent<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.values.get(key)
    }

    /// The value of `key`, and whether it was made just now.
    pub(crate) fn entry(&mut self, key: K) -> (&mut V, bool) {
        let new = !self.values.contains_key(&key);
        if new {
            if self.order.len() == REMEMBERED
                && let Some(oldest) = self.order.pop_front()
            {
                self.values.remove(&oldest);
            }
            self.order.push_back(key);
        }
        (self.values.entry(key).or_default(), new)
    }

    pub(crate) fn remove(&mut self, key: &K) {
        self.values.remove(key);
        self.order.retain(|other| other != key);
    }

    /// Oldest first.
    pub(crate) fn keys(&self) -> &VecDeque<K> {
        &self.order
    }
}
