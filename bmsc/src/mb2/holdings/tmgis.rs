//! Allocating, refreshing, deallocating and expiring TMGIs (TS 29.468 5.2).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use mbcast_mb2::control_plane::{
    AllocationRequest, AllocationResponse, AllocationResult, DeallocationResponse,
    DeallocationResult, Lifetime,
};
use mbcast_mb2::{FlowId, Tmgi};

use super::{Allocation, Holdings, Now};
use crate::mb2::access::Caller;
use crate::radio::TmgiLease;

/// New TMGIs in one request. A request for more gets none.
const MAX_AT_ONCE: u32 = 256;

/// Why a caller may not use a TMGI.
pub(super) enum NotHeld {
    Unknown,
    Anothers,
}

impl Holdings {
    pub(super) fn held(&mut self, caller: &Caller, tmgi: Tmgi) -> Result<&mut Allocation, NotHeld> {
        match self.tmgis.get_mut(&tmgi) {
            Some(allocation) if allocation.holder == caller.host => Ok(allocation),
            Some(_) => Err(NotHeld::Anothers),
            None => Err(NotHeld::Unknown),
        }
    }

    pub(super) fn allocate(
        &mut self,
        caller: &Caller,
        request: &AllocationRequest,
        now: Now,
    ) -> AllocationResponse {
        let lifetime = self.config.tmgi_lifetime;
        let (mut tmgis, mut failures) = (Vec::new(), AllocationResult::empty());
        for &tmgi in request.refresh.iter().collect::<BTreeSet<_>>() {
            match self.held(caller, tmgi) {
                Ok(allocation) => {
                    allocation.expires = now.steady + lifetime;
                    self.touch(tmgi);
                    tmgis.push(tmgi);
                }
                Err(NotHeld::Unknown) => failures |= AllocationResult::UNKNOWN_TMGI,
                Err(NotHeld::Anothers) => failures |= AllocationResult::NOT_AUTHORISED,
            }
        }
        if let Err(failure) = self.allocate_new(caller, request.count, &mut tmgis, now) {
            failures |= failure;
        }
        if !failures.is_empty() {
            self.metrics.refused(failures);
        }
        AllocationResponse::new(tmgis, Lifetime::new(lifetime), failures)
    }

    fn allocate_new(
        &mut self,
        caller: &Caller,
        count: u32,
        tmgis: &mut Vec<Tmgi>,
        now: Now,
    ) -> Result<(), AllocationResult> {
        if count > MAX_AT_ONCE {
            return Err(AllocationResult::TOO_MANY);
        }
        if count > 0 && self.sulks() {
            return Err(AllocationResult::RESOURCES_EXCEEDED);
        }
        for _ in 0..count {
            let lease = self.lease(caller)?;
            tmgis.push(lease.tmgi());
            self.hold(
                lease,
                &caller.host,
                now.steady + self.config.tmgi_lifetime,
                now,
            );
        }
        Ok(())
    }

    /// A new TMGI for `caller`, which goes back to the pool unless it is given to `hold`.
    pub(super) fn lease(&self, caller: &Caller) -> Result<TmgiLease, AllocationResult> {
        if !self.has_room(caller, |server| server.tmgis, self.tmgis.len()) {
            return Err(AllocationResult::TOO_MANY);
        }
        self.radio
            .lease(None)
            .map_err(|_| AllocationResult::RESOURCES_EXCEEDED)
    }

    pub(super) fn hold(&mut self, lease: TmgiLease, holder: &str, expires: Instant, now: Now) {
        let tmgi = lease.tmgi();
        let allocation = Allocation {
            lease,
            holder: holder.to_owned(),
            expires,
            doomed: now.fault_after(self.faults.mb2_expire),
            timer: expires,
            last_flow: FlowId(0),
            bearers: BTreeMap::new(),
        };
        self.tmgis.insert(tmgi, allocation);
        if let Some(server) = self.servers.get_mut(holder) {
            server.tmgis += 1;
            if server.tmgis == 1 {
                self.unsaved.servers.insert(holder.to_owned());
            }
        }
        self.metrics.tmgis.inc();
        self.touch(tmgi);
    }

    pub(super) fn deallocate(
        &mut self,
        caller: &Caller,
        tmgis: &[Tmgi],
    ) -> Vec<DeallocationResponse> {
        let tmgis = if tmgis.is_empty() {
            self.tmgis_of(&caller.host)
        } else {
            tmgis.to_vec()
        };
        let deallocate = |tmgi| {
            let result = match self.held(caller, tmgi) {
                Ok(_) => DeallocationResult::SUCCESS,
                Err(NotHeld::Unknown) => DeallocationResult::UNKNOWN_TMGI,
                Err(NotHeld::Anothers) => DeallocationResult::NOT_AUTHORISED,
            };
            match result {
                DeallocationResult::SUCCESS => self.release(tmgi, "deallocated"),
                failure => self.metrics.refused(failure),
            }
            DeallocationResponse::new(tmgi, result)
        };
        tmgis.into_iter().map(deallocate).collect()
    }

    pub(super) fn tmgis_of(&self, host: &str) -> Vec<Tmgi> {
        let held = self
            .tmgis
            .iter()
            .filter(|(_, allocation)| allocation.holder == host);
        held.map(|(&tmgi, _)| tmgi).collect()
    }

    pub(super) fn expire(&mut self, tmgi: Tmgi) {
        tracing::info!(%tmgi, "TMGI expired");
        self.report_expiry(tmgi);
        self.release(tmgi, "expired");
    }

    /// Frees a TMGI and ends its bearers for `reason`.
    pub(super) fn release(&mut self, tmgi: Tmgi, reason: &'static str) {
        while let Some(&flow) = self
            .tmgis
            .get(&tmgi)
            .and_then(|held| held.bearers.keys().next())
        {
            self.end_bearer(tmgi, flow, reason);
        }
        let Some(allocation) = self.tmgis.remove(&tmgi) else {
            return;
        };
        self.timers.remove(&(allocation.timer, tmgi));
        if let Some(server) = self.servers.get_mut(&allocation.holder) {
            server.tmgis -= 1;
            if server.tmgis == 0 {
                self.unsaved.servers.insert(allocation.holder);
            }
        }
        self.metrics.tmgis.dec();
        self.touch(tmgi);
    }
}
