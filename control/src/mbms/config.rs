//! The settings of MB2 bearers.

use std::collections::{BTreeMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use mbcast_signalling::Ecgi;
use serde::{Deserialize, Serialize};

use crate::FieldError;

/// Where, and when, bearers carry group sessions over MB2.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct MbmsConfig {
    /// Whether a bearer is established at start in `service_areas`.
    pub bearer: bool,
    /// The MBMS service areas that it covers. A device that gives no location is taken to be there.
    pub service_areas: Vec<u16>,
    /// Further sets of service areas, each with a pre-established bearer of its own.
    pub more_areas: Vec<Vec<u16>>,
    /// Whether the bearers of those areas are only announced at start, and active while a session needs them.
    pub announce_first: bool,
    /// Whether other areas get a bearer while a session has enough members there.
    pub dynamic: bool,
    /// How many of a session's devices have to report themselves in an area for that.
    pub dynamic_devices: usize,
    /// How long a dynamic bearer stays after its last use.
    #[serde(with = "humantime_serde")]
    pub idle: Duration,
    /// The service area of each cell, for devices that report only their cell.
    pub cells: BTreeMap<String, u16>,
    /// A bearer's guaranteed rate in bit/s.
    pub rate: u32,
    /// How many sessions share a bearer. An emergency is let in over this.
    pub sessions_per_bearer: usize,
    /// The most bearers that carry data in one set of areas.
    pub max_bearers: usize,
    /// If set, Map and Unmap get a bearer of their own with this rate, and data bearers come on demand.
    pub control_rate: Option<u32>,
    /// The QoS class.
    pub qci: u8,
    /// The ARP priority level, from 1, the highest, to 15.
    pub arp: u8,
    /// The level while a bearer carries an emergency or imminent peril. It may then pre-empt others.
    pub emergency_arp: u8,
    /// Whether sessions and subchannel control go under SRTP and SRTCP, which leaves devices
    /// without TLS on unicast. By default they do when the server has TLS and is not in lab mode.
    pub protect: Option<bool>,
    /// How many of a session's devices have to hear an area's bearer for the session to use it.
    pub min_listeners: usize,
    /// The source address of the packets on a bearer.
    pub source: IpAddr,
    /// The multicast address of the first general purpose subchannel. Others count up from it.
    pub control: SocketAddr,
    /// The multicast address of the first data subchannel. Others count up from it.
    pub data: SocketAddr,
}

impl Default for MbmsConfig {
    fn default() -> Self {
        Self {
            bearer: true,
            service_areas: vec![1],
            more_areas: Vec::new(),
            announce_first: false,
            dynamic: true,
            dynamic_devices: 3,
            idle: Duration::from_secs(30),
            cells: BTreeMap::new(),
            rate: 2_000_000,
            sessions_per_bearer: 16,
            max_bearers: 4,
            control_rate: None,
            qci: 70,
            arp: 8,
            emergency_arp: 2,
            protect: None,
            min_listeners: 1,
            // Receivers do not answer it, so an address reserved for documentation will do (RFC 5737).
            source: Ipv4Addr::new(192, 0, 2, 1).into(),
            control: (Ipv4Addr::new(239, 10, 0, 1), 40_000).into(),
            data: (Ipv4Addr::new(239, 11, 0, 1), 40_002).into(),
        }
    }
}

impl MbmsConfig {
    pub(crate) fn is_protected(&self) -> bool {
        self.protect == Some(true)
    }

    /// The inner headers of a subchannel's packets.
    pub(super) fn flow_to(&self, subchannel: SocketAddr) -> Option<mbcast_engine::Flow> {
        mbcast_engine::Flow::new((self.source, subchannel.port()).into(), subchannel).ok()
    }

    /// The sets of areas that have a bearer from the start.
    pub(super) fn standing_areas(&self) -> impl Iterator<Item = &Vec<u16>> {
        self.bearer
            .then_some(&self.service_areas)
            .into_iter()
            .chain(&self.more_areas)
    }

    pub(crate) fn faults(&self) -> Vec<FieldError> {
        let usable = |address: SocketAddr| {
            address.ip().is_multicast() && address.is_ipv4() == self.source.is_ipv4()
        };
        let is_area = |ids: &Vec<u16>| mbcast_mb2::ServiceArea::new(ids.clone()).is_ok();
        let mut seen = HashSet::new();
        let apart = self
            .standing_areas()
            .flatten()
            .all(|area| seen.insert(area));
        let (multicast, one) = (
            "must be a multicast address of the same family as `source`",
            "must be at least 1",
        );
        let checks = [
            (
                "service-areas",
                is_area(&self.service_areas),
                "needs 1 to 256 different areas",
            ),
            (
                "more-areas",
                self.more_areas.iter().all(is_area) && apart,
                "needs sets of 1 to 256 areas that do not overlap",
            ),
            (
                "cells",
                self.cells.keys().all(|cell| cell.parse::<Ecgi>().is_ok()),
                "needs cells written like 001-01-1a2b3c4",
            ),
            ("rate", self.rate >= 8000, "must be at least 8000 bit/s"),
            (
                "control-rate",
                self.control_rate.is_none_or(|rate| rate >= 8000),
                "must be at least 8000 bit/s",
            ),
            ("arp", (1..=15).contains(&self.arp), "must be from 1 to 15"),
            (
                "emergency-arp",
                (1..=15).contains(&self.emergency_arp),
                "must be from 1 to 15",
            ),
            ("dynamic-devices", self.dynamic_devices > 0, one),
            ("sessions-per-bearer", self.sessions_per_bearer > 0, one),
            ("max-bearers", self.max_bearers > 0, one),
            ("min-listeners", self.min_listeners > 0, one),
            ("control", usable(self.control), multicast),
            ("data", usable(self.data), multicast),
        ];
        FieldError::failed(checks)
    }
}
