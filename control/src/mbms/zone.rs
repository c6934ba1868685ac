//! The bearers of one set of service areas.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mbcast_engine::{Bearer, Priority, Srtp};
use mbcast_mb2::{ActiveBearer, Arp, BearerSpec, Qos, ServiceArea};
use mbcast_signalling::{
    Announcement, BearerKey, BearerSdp, Info, MbmsUsage, Mcdm, Part, Subchannel, Tmgi,
};

use super::air::ZoneKey;
use super::source::{new_key, srtp_key};
use super::{BearerStatus, MbmsConfig};
use crate::clock::Time;
use crate::id::Id;
use crate::rules::{DeviceId, Template};

/// An Unmap has no acknowledgement, so it is sent this often.
const UNMAPS: u8 = 3;

/// A bearer that the BM-SC has been asked for.
pub(super) struct Slot {
    /// What the MB2 client knows it by.
    pub(super) name: String,
    pub(super) rate: u32,
    pub(super) carries_data: bool,
    /// The groups mapped onto it.
    pub(super) groups: Vec<Id>,
    pub(super) urgent: bool,
    pub(super) last_wanted: Time,
    /// Whether only its TMGI is asked for just now.
    pub(super) dormant: bool,
    /// The TMGI under which it is announced while it is not up.
    pub(super) promised: Option<mbcast_mb2::Tmgi>,
    pub(super) up: Option<Up>,
    /// Why it is not up.
    pub(super) problem: String,
}

impl Slot {
    /// Its TMGI, if it is announced.
    pub(super) fn tmgi(&self) -> Option<mbcast_mb2::Tmgi> {
        self.up.as_ref().map(|up| up.active.tmgi).or(self.promised)
    }
}

pub(super) struct Up {
    pub(super) active: ActiveBearer,
    pub(super) bearer: Bearer,
    /// Devices that have reported hearing it.
    pub(super) listeners: HashSet<DeviceId>,
    /// The key of its subchannel control, if that is protected, and the sender's state under it.
    protection: Option<(BearerKey, Srtp)>,
}

impl Up {
    pub(super) fn new(active: ActiveBearer, bearer: Bearer, protected: bool) -> Self {
        let protection = protected
            .then(new_key)
            .map(|key| (key.clone(), Srtp::new(&srtp_key(&key))));
        Self {
            active,
            bearer,
            listeners: HashSet::new(),
            protection,
        }
    }

    pub(super) fn tmgi(&self) -> Tmgi {
        self.active.tmgi.to_bytes().into()
    }

    pub(super) fn is_among(&self, tmgis: &[Tmgi]) -> bool {
        is_among(self.active.tmgi, tmgis)
    }
}

/// A report may give a TMGI without its PLMN.
pub(super) fn is_among(tmgi: mbcast_mb2::Tmgi, tmgis: &[Tmgi]) -> bool {
    tmgis
        .iter()
        .any(|other| tmgi.to_bytes().starts_with(other.as_bytes()))
}

/// TS 24.282 19.2.2: an announcement without service areas cancels.
pub(super) fn cancellation(tmgi: mbcast_mb2::Tmgi) -> Template {
    let announcement = Announcement::new(tmgi.to_bytes().into());
    Template::new(Info::default(), [Part::of(&MbmsUsage::from(announcement))])
}

/// A bearer's name begins with its zone's key. A cluster stores these names.
fn slot_name(key: ZoneKey, number: u32) -> String {
    format!("area-{key}-{number}")
}

pub(super) fn zone_named_in(name: &str) -> Option<ZoneKey> {
    name.split('-').nth(1)?.parse().ok()
}

/// Zones do not overlap, so a device is in at most one, and hears one Map for each group.
pub(super) struct Zone {
    pub(super) areas: Vec<u16>,
    /// Whether it stays while nothing uses it.
    pub(super) standing: bool,
    pub(super) control: SocketAddr,
    /// The first has the general purpose subchannel, and lasts as long as the zone.
    pub(super) slots: Vec<Slot>,
    /// If the first bearer is active only on demand, the devices that have reported on it.
    pub(super) seekers: HashSet<DeviceId>,
    /// Unmaps still to be repeated, and how often.
    unmaps: Vec<(Id, Subchannel, u8)>,
    ssrc: u32,
}

impl Zone {
    pub(super) fn new(config: &MbmsConfig, areas: Vec<u16>, standing: bool, now: Time) -> Self {
        let control = offset(
            config.control,
            if areas == config.service_areas {
                0
            } else {
                u32::from(areas[0]) + 1
            },
        );
        let mut zone = Self {
            areas,
            standing,
            control,
            slots: Vec::new(),
            seekers: HashSet::new(),
            unmaps: Vec::new(),
            ssrc: rand::random(),
        };
        zone.add_slot(
            config.control_rate.unwrap_or(config.rate),
            config.control_rate.is_none(),
            now,
        );
        zone.slots[0].dormant = zone.may_sleep(config);
        zone
    }

    /// Whether its first bearer stays announced while it is not active.
    pub(super) fn may_sleep(&self, config: &MbmsConfig) -> bool {
        self.standing && config.announce_first
    }

    pub(super) fn add_slot(&mut self, rate: u32, carries_data: bool, now: Time) {
        let name = (0..)
            .map(|number| slot_name(self.areas[0], number))
            .find(|name| self.slots.iter().all(|slot| slot.name != *name))
            .unwrap_or_default();
        let problem = "waiting for the BM-SC".into();
        self.slots.push(Slot {
            name,
            rate,
            carries_data,
            groups: Vec::new(),
            urgent: false,
            last_wanted: now,
            dormant: false,
            promised: None,
            up: None,
            problem,
        });
    }

    /// What to ask of the BM-SC. `None` only for settings that did not pass their check.
    pub(super) fn spec(&self, config: &MbmsConfig, slot: &Slot) -> Option<BearerSpec> {
        let arp = Arp::new(
            if slot.urgent {
                config.emergency_arp
            } else {
                config.arp
            },
            slot.urgent,
            !slot.urgent,
        )
        .ok()?;
        Some(
            BearerSpec::new(
                ServiceArea::new(self.areas.clone()).ok()?,
                Qos::new(config.qci, slot.rate).with_arp(arp),
            )
            .dormant(slot.dormant),
        )
    }

    /// The bearer with the general purpose subchannel, if it is up.
    pub(super) fn anchor(&self) -> Option<&Up> {
        self.slots[0].up.as_ref()
    }

    pub(super) fn is_heard_by(&self, device: DeviceId) -> bool {
        self.anchor()
            .is_some_and(|up| up.listeners.contains(&device))
    }

    pub(super) fn data_line(&self) -> u8 {
        BearerSdp::new(self.control).data_line
    }

    /// TS 24.282 19.2.2, for a bearer that is up or promised.
    pub(super) fn announcement(&self, config: &MbmsConfig, index: usize) -> Option<Template> {
        let (slot, mut sdp) = (&self.slots[index], BearerSdp::new(self.control));
        let key = self.anchor().and_then(|anchor| anchor.protection.as_ref());
        (sdp.protected, sdp.key_management) = (
            config.is_protected(),
            key.map(|(key, _)| key.to_attribute()),
        );
        let mut announcement = Announcement::new(slot.tmgi()?.to_bytes().into());
        announcement.qci = Some(config.qci);
        announcement.frequency = slot
            .up
            .as_ref()
            .and_then(|up| up.active.frequencies.first())
            .map(|&frequency| frequency.into());
        announcement.service_areas = self.areas.clone();
        announcement.control_line = (index == 0).then_some(sdp.control_line);
        announcement.report_suspension = Some(true);
        let sdp = Part::of(&sdp).with_header("Content-Disposition", "render");
        Some(Template::new(
            Info::default(),
            [sdp, Part::of(&MbmsUsage::from(announcement))],
        ))
    }

    pub(super) fn send_map(&mut self, config: &MbmsConfig, group: &Id, subchannel: Subchannel) {
        // A late Unmap of the group's last session would end this one.
        self.unmaps.retain(|(other, ..)| other != group);
        self.transmit(config, &Mcdm::map(group.to_string(), subchannel));
    }

    pub(super) fn send_unmap(&mut self, config: &MbmsConfig, group: &Id, subchannel: Subchannel) {
        self.unmaps.push((group.clone(), subchannel, UNMAPS - 1));
        self.transmit(config, &Mcdm::unmap(group.to_string(), Some(subchannel)));
    }

    pub(super) fn repeat_unmaps(&mut self, config: &MbmsConfig) {
        for (group, subchannel, left) in std::mem::take(&mut self.unmaps) {
            self.transmit(config, &Mcdm::unmap(group.to_string(), Some(subchannel)));
            self.unmaps
                .extend((left > 1).then(|| (group, subchannel, left - 1)));
        }
    }

    pub(super) fn is_unmapping(&self) -> bool {
        !self.unmaps.is_empty()
    }

    /// Control goes ahead of all data. What finds the queue full is counted by the engine, and repeated.
    fn transmit(&mut self, config: &MbmsConfig, message: &Mcdm) {
        if let (Some(up), Some(flow), Ok(packet)) = (
            &mut self.slots[0].up,
            config.flow_to(self.control),
            message.encode(self.ssrc),
        ) {
            let packet = match &mut up.protection {
                Some((_, srtp)) => srtp.protect_rtcp(&packet),
                None => Ok(packet.into()),
            };
            let _ =
                packet.and_then(|packet| up.bearer.try_send(&flow, Priority::Emergency, &packet));
        }
    }

    pub(super) fn status(&self) -> impl Iterator<Item = BearerStatus> {
        self.slots.iter().enumerate().map(|(index, slot)| {
            let stats = slot.up.as_ref().map(|up| up.bearer.stats());
            BearerStatus {
                tmgi: slot.tmgi().map(|tmgi| tmgi.to_string()),
                active: slot.up.is_some(),
                problem: slot.up.is_none().then(|| slot.problem.clone()),
                dynamic: index > 0 || !self.standing,
                control: index == 0,
                data: slot.carries_data,
                urgent: slot.urgent,
                service_areas: self.areas.clone(),
                rate: slot.rate,
                listeners: slot.up.as_ref().map_or(0, |up| up.listeners.len()),
                groups: slot.groups.iter().map(Id::to_string).collect(),
                packets: stats.as_ref().map_or(0, |stats| stats.packets),
                bytes: stats.as_ref().map_or(0, |stats| stats.bytes),
            }
        })
    }
}

pub(super) fn offset(base: SocketAddr, by: u32) -> SocketAddr {
    let address: IpAddr = match base.ip() {
        IpAddr::V4(base) => Ipv4Addr::from_bits(base.to_bits().wrapping_add(by)).into(),
        IpAddr::V6(base) => Ipv6Addr::from_bits(base.to_bits().wrapping_add(by.into())).into(),
    };
    (address, base.port()).into()
}
