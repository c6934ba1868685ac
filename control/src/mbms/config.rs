//! The settings of MB2 bearers.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::FieldError;

/// The bearer that carries group sessions over MB2.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct MbmsConfig {
    /// Whether a bearer is established at start.
    pub bearer: bool,
    /// The MBMS service areas that it covers.
    pub service_areas: Vec<u16>,
    /// Its guaranteed rate in bit/s.
    pub rate: u32,
    /// Its QoS class.
    pub qci: u8,
    /// Its ARP priority level, from 1, the highest, to 15.
    pub arp: u8,
    /// The level while it carries an emergency or imminent peril. It may then pre-empt others.
    pub emergency_arp: u8,
    /// How many of a session's devices have to hear the bearer for the session to use it.
    pub min_listeners: usize,
    /// The source address of the packets on the bearer.
    pub source: IpAddr,
    /// The multicast address of the general purpose subchannel.
    pub control: SocketAddr,
    /// The multicast address of the first data subchannel. Others count up from it.
    pub data: SocketAddr,
}

impl Default for MbmsConfig {
    fn default() -> Self {
        Self {
            bearer: true,
            service_areas: vec![1],
            rate: 2_000_000,
            qci: 70,
            arp: 8,
            emergency_arp: 2,
            min_listeners: 1,
            // Receivers do not answer it, so an address reserved for documentation will do (RFC 5737).
            source: Ipv4Addr::new(192, 0, 2, 1).into(),
            control: (Ipv4Addr::new(239, 10, 0, 1), 40_000).into(),
            data: (Ipv4Addr::new(239, 10, 16, 0), 40_002).into(),
        }
    }
}

impl MbmsConfig {
    /// The inner headers of a subchannel's packets.
    pub(super) fn flow_to(&self, subchannel: SocketAddr) -> Option<mbcast_engine::Flow> {
        mbcast_engine::Flow::new((self.source, subchannel.port()).into(), subchannel).ok()
    }

    pub(crate) fn faults(&self) -> Vec<FieldError> {
        let usable = |address: SocketAddr| {
            address.ip().is_multicast() && address.is_ipv4() == self.source.is_ipv4()
        };
        let multicast = "must be a multicast address of the same family as `source`";
        let checks = [
            (
                "service-areas",
                mbcast_mb2::ServiceArea::new(self.service_areas.clone()).is_ok(),
                "needs 1 to 256 different areas",
            ),
            ("rate", self.rate >= 8000, "must be at least 8000 bit/s"),
            ("arp", (1..=15).contains(&self.arp), "must be from 1 to 15"),
            (
                "emergency-arp",
                (1..=15).contains(&self.emergency_arp),
                "must be from 1 to 15",
            ),
            (
                "min-listeners",
                self.min_listeners > 0,
                "must be at least 1",
            ),
            ("control", usable(self.control), multicast),
            ("data", usable(self.data), multicast),
        ];
        checks
            .into_iter()
            .filter(|(_, good, _)| !good)
            .map(|(field, _, problem)| FieldError::new(field, problem))
            .collect()
    }
}
