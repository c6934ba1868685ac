//! What each user, and all together, may store.

use std::collections::HashMap;

use mbcast_storage::Database;
use parking_lot::Mutex;

use super::records;
use crate::{Config, Error};

/// The least that a file counts for, so that a quota also bounds the number of files.
pub(super) const MIN_CHARGE: u64 = 4096;

/// What stored files and uploads in progress take up.
///
/// A node of a cluster counts only its own uploads in progress, and asks the database for the
/// rest when one begins and when it ends.
pub(super) struct Quota {
    per_user: u64,
    total: Option<u64>,
    used: Mutex<Used>,
    shared: Option<Database>,
}

#[derive(Default)]
struct Used {
    by_user: HashMap<String, u64>,
    total: u64,
}

/// What a user, and everyone, had stored that is not counted in memory.
#[derive(Clone, Copy, Default)]
pub(super) struct Elsewhere {
    own: u64,
    total: u64,
}

impl Quota {
    pub(super) fn new(
        config: &Config,
        by_user: HashMap<String, u64>,
        shared: Option<Database>,
    ) -> Self {
        let used = Used {
            total: by_user.values().sum(),
            by_user,
        };
        Self {
            per_user: config.user_quota_bytes,
            total: config.total_quota_bytes,
            used: Mutex::new(used),
            shared,
        }
    }

    pub(super) async fn elsewhere(&self, user: &str) -> Result<Elsewhere, Error> {
        let mut elsewhere = Elsewhere::default();
        if let Some(database) = &self.shared {
            elsewhere.own = records::usage_of(database, user).await?.charged;
            if self.total.is_some() {
                elsewhere.total = records::total_usage(database).await?.charged;
            }
        }
        Ok(elsewhere)
    }

    /// Whether `bytes` more would fit now. A declared size is only a claim, so it takes nothing.
    pub(super) fn check(&self, user: &str, bytes: u64, elsewhere: Elsewhere) -> Result<(), Error> {
        self.fits(&self.used.lock(), user, bytes, elsewhere)
    }

    pub(super) fn take(&self, user: &str, bytes: u64, elsewhere: Elsewhere) -> Result<(), Error> {
        let mut used = self.used.lock();
        self.fits(&used, user, bytes, elsewhere)?;
        used.total += bytes;
        *used.by_user.entry(user.to_owned()).or_default() += bytes;
        Ok(())
    }

    /// What was taken now belongs to a stored file.
    pub(super) fn stored(&self, user: &str, bytes: u64) {
        if self.shared.is_some() {
            self.give_back(user, bytes);
        }
    }

    /// A stored file has gone.
    pub(super) fn removed(&self, user: &str, bytes: u64) {
        if self.shared.is_none() {
            self.give_back(user, bytes);
        }
    }

    pub(super) fn give_back(&self, user: &str, bytes: u64) {
        let mut used = self.used.lock();
        used.total = used.total.saturating_sub(bytes);
        match used.by_user.get_mut(user) {
            Some(own) if *own > bytes => *own -= bytes,
            _ => drop(used.by_user.remove(user)),
        }
    }

    fn fits(&self, used: &Used, user: &str, bytes: u64, elsewhere: Elsewhere) -> Result<(), Error> {
        let own = used.by_user.get(user).copied().unwrap_or_default() + elsewhere.own;
        let total = (used.total + elsewhere.total).saturating_add(bytes);
        if own.saturating_add(bytes) > self.per_user
            || self.total.is_some_and(|limit| total > limit)
        {
            return Err(Error::Quota);
        }
        Ok(())
    }
}
