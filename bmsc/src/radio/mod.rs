//! TMGIs and capacity, which MB2 bearers and xMB sessions draw from alike.

mod config;
mod ledger;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use mbcast_mb2::{Area, Ecgi, Plmn, Qos, Tmgi};
use parking_lot::Mutex;

pub use config::{AreaConfig, RadioConfig};
use ledger::{Ledger, OnPreempted};

/// Why a TMGI or capacity was not given.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RadioError {
    #[error("every TMGI is in use")]
    NoFreeTmgi,
    #[error("TMGI {0} is in use")]
    TmgiInUse(Tmgi),
    #[error("service area {0} is not known")]
    UnknownArea(u16),
    #[error("cell {0} is not known")]
    UnknownCell(Ecgi),
    #[error("QCI {0} is not on offer")]
    Qci(u8),
    #[error("{wanted} bit/s do not fit the {free} bit/s left in {place}")]
    Capacity {
        place: String,
        wanted: u64,
        free: u64,
    },
    #[error("the bearer gave way to one of higher priority")]
    Preempted,
}

/// The network's resources. Clones share them.
#[derive(Clone)]
pub(crate) struct Radio(Arc<Shared>);

struct Shared {
    plmn: Plmn,
    frequencies: Vec<u32>,
    pool: Mutex<Pool>,
    ledger: Mutex<Ledger>,
}

struct Pool {
    ids: RangeInclusive<u32>,
    /// Ids are given in turn, so that a receiver does not soon meet an old TMGI with new content.
    next: u32,
    leased: HashSet<Tmgi>,
}

impl Radio {
    pub(crate) fn new(plmn: Plmn, config: &RadioConfig) -> Self {
        let pool = Pool {
            ids: config.first_service_id..=config.last_service_id,
            next: config.first_service_id,
            leased: HashSet::new(),
        };
        Self(Arc::new(Shared {
            plmn,
            frequencies: config.frequencies.clone(),
            pool: Mutex::new(pool),
            ledger: Mutex::new(Ledger::new(config)),
        }))
    }

    /// The frequencies that bearers are broadcast on.
    pub(crate) fn frequencies(&self) -> &[u32] {
        &self.0.frequencies
    }

    /// Whether all of `area`, its cells included, is in the service areas `ids`.
    pub(crate) fn lies_within(&self, area: &Area, ids: &[u16]) -> Result<bool, RadioError> {
        self.0.ledger.lock().lies_within(area, ids)
    }

    /// Takes any free TMGI, or takes `wanted` again after a restart.
    pub(crate) fn lease(&self, wanted: Option<Tmgi>) -> Result<TmgiLease, RadioError> {
        let mut pool = self.0.pool.lock();
        let tmgi = match wanted {
            Some(tmgi) => tmgi,
            None => {
                let (first, last) = (*pool.ids.start(), *pool.ids.end());
                let free = (pool.next..=last)
                    .chain(first..pool.next)
                    .filter_map(|id| Tmgi::new(id, self.0.plmn).ok())
                    .find(|tmgi| !pool.leased.contains(tmgi))
                    .ok_or(RadioError::NoFreeTmgi)?;
                pool.next = free.service_id() + 1;
                free
            }
        };
        if !pool.leased.insert(tmgi) {
            return Err(RadioError::TmgiInUse(tmgi));
        }
        Ok(TmgiLease {
            radio: self.clone(),
            tmgi,
        })
    }

    /// Reserves the guaranteed rate throughout `area`, displacing lower priorities if it may.
    ///
    /// `on_preempted` is called if this one is displaced in its turn. It runs inside the call that
    /// displaces it, so it must not wait for a lock that such a caller may hold.
    pub(crate) fn admit(
        &self,
        area: &Area,
        qos: Qos,
        on_preempted: impl FnOnce() + Send + 'static,
    ) -> Result<Grant, RadioError> {
        let (id, displaced) = self
            .0
            .ledger
            .lock()
            .admit(area, qos, Box::new(on_preempted))?;
        notify(displaced);
        Ok(Grant {
            radio: self.clone(),
            id,
        })
    }
}

fn notify(displaced: Vec<OnPreempted>) {
    displaced
        .into_iter()
        .for_each(|on_preempted| on_preempted());
}

/// The sole use of a TMGI, until dropped.
pub(crate) struct TmgiLease {
    radio: Radio,
    tmgi: Tmgi,
}

impl TmgiLease {
    pub(crate) fn tmgi(&self) -> Tmgi {
        self.tmgi
    }
}

impl Drop for TmgiLease {
    fn drop(&mut self) {
        self.radio.0.pool.lock().leased.remove(&self.tmgi);
    }
}

/// Reserved capacity, until dropped or pre-empted.
pub(crate) struct Grant {
    radio: Radio,
    id: u64,
}

impl Grant {
    /// Moves the reservation. A refusal leaves it as it was.
    pub(crate) fn change(&self, area: &Area, qos: Qos) -> Result<(), RadioError> {
        let displaced = self.radio.0.ledger.lock().change(self.id, area, qos)?;
        notify(displaced);
        Ok(())
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        // Dropped after the lock is let go: the callback may own another grant.
        let _on_preempted = self.radio.0.ledger.lock().release(self.id);
    }
}
