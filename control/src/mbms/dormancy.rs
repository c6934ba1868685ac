//! Bearers that are announced before they are activated (TS 23.282 7.3.6.3.2.1).

use mbcast_mb2::Tmgi;
use mbcast_signalling::MbmsUsage;

use super::air::{Air, ZoneKey};
use super::zone::{cancellation, is_among};
use crate::rules::DeviceId;

impl Air {
    /// Asks the BM-SC to stop or to start a zone's first bearer, which keeps its TMGI.
    pub(super) fn set_dormant(&mut self, key: ZoneKey, dormant: bool) {
        if let Some(zone) = self.zones.get_mut(&key)
            && std::mem::replace(&mut zone.slots[0].dormant, dormant) != dormant
        {
            self.request(key, 0);
        }
    }

    /// Announces a zone's first bearer, which is not active, unless its devices know that TMGI.
    pub(super) fn announce_dormant(&mut self, key: ZoneKey, tmgi: Tmgi, problem: String) {
        self.unmap_bearer(key, 0);
        let devices = self.devices_in(key);
        let Some(zone) = self.zones.get_mut(&key) else {
            return;
        };
        let slot = &mut zone.slots[0];
        let known = slot.tmgi();
        (slot.up, slot.promised, slot.problem) = (None, Some(tmgi), problem);
        if known != Some(tmgi) {
            let notices = known
                .map(cancellation)
                .into_iter()
                .chain(zone.announcement(&self.config, 0));
            self.outbox
                .extend(notices.map(|template| (devices.clone(), template)));
        }
    }

    /// A device that cannot find the bearer says so. One whose radio cannot tell says that it
    /// listens. Either report shows that it is there and wants the bearer.
    pub(super) fn note_seeker(&mut self, key: ZoneKey, device: DeviceId, usage: &MbmsUsage) {
        if let Some(zone) = self.zones.get_mut(&key)
            && zone.may_sleep(&self.config)
            && let Some(tmgi) = zone.slots[0].tmgi()
            && usage
                .listening
                .iter()
                .any(|status| is_among(tmgi, &status.tmgis))
            && zone.seekers.insert(device)
        {
            self.recount(device);
        }
    }
}
