use std::collections::HashMap;

use parking_lot::Mutex;

use crate::{Config, Error};

/// The least that a file counts for, so that a quota also bounds the number of files.
pub(super) const MIN_CHARGE: u64 = 4096;

/// What stored files and uploads in progress take up.
pub(super) struct Quota {
    per_user: u64,
    total: u64,
    used: Mutex<Used>,
}

#[derive(Default)]
struct Used {
    by_user: HashMap<String, u64>,
    total: u64,
}

impl Quota {
    pub(super) fn new(config: &Config, by_user: HashMap<String, u64>) -> Self {
        let used = Used {
            total: by_user.values().sum(),
            by_user,
        };
        Self {
            per_user: config.user_quota_bytes,
            total: config.total_quota_bytes.unwrap_or(u64::MAX),
            used: Mutex::new(used),
        }
    }

    /// Whether `bytes` more would fit now. A declared size is only a claim, so it takes nothing.
    pub(super) fn check(&self, user: &str, bytes: u64) -> Result<(), Error> {
        self.fits(&self.used.lock(), user, bytes)
    }

    pub(super) fn take(&self, user: &str, bytes: u64) -> Result<(), Error> {
        let mut used = self.used.lock();
        self.fits(&used, user, bytes)?;
        used.total += bytes;
        *used.by_user.entry(user.to_owned()).or_default() += bytes;
        Ok(())
    }

    pub(super) fn give_back(&self, user: &str, bytes: u64) {
        let mut used = self.used.lock();
        used.total = used.total.saturating_sub(bytes);
        match used.by_user.get_mut(user) {
            Some(own) if *own > bytes => *own -= bytes,
            _ => drop(used.by_user.remove(user)),
        }
    }

    fn fits(&self, used: &Used, user: &str, bytes: u64) -> Result<(), Error> {
        let own = used.by_user.get(user).copied().unwrap_or_default();
        if own.saturating_add(bytes) > self.per_user
            || used.total.saturating_add(bytes) > self.total
        {
            return Err(Error::Quota);
        }
        Ok(())
    }
}
