//! What a bearer is promised.

use serde::{Deserialize, Serialize};

use super::ValueError;

/// Allocation and retention priority (TS 29.212 5.3.32): who gives way when capacity runs out.
///
/// The default is level 8 with the flags that the standard assumes: it displaces no other bearer
/// and may be displaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", try_from = "Parts")]
pub struct Arp {
    level: u8,
    may_preempt: bool,
    preemptable: bool,
}

/// An [`Arp`] before it is checked.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Parts {
    level: u8,
    may_preempt: Option<bool>,
    preemptable: Option<bool>,
}

impl Arp {
    /// A priority from level 1, the highest, to 15.
    pub fn new(level: u8, may_preempt: bool, preemptable: bool) -> Result<Self, ValueError> {
        if !(1..=15).contains(&level) {
            return Err(ValueError::PriorityLevel(level));
        }
        Ok(Self {
            level,
            may_preempt,
            preemptable,
        })
    }

    /// The priority level: 1 is the highest and 15 the lowest.
    pub const fn level(self) -> u8 {
        self.level
    }

    /// Whether the bearer may take the capacity of one with a lower priority.
    pub const fn may_preempt(self) -> bool {
        self.may_preempt
    }

    /// Whether a bearer with a higher priority may take this one's capacity.
    pub const fn preemptable(self) -> bool {
        self.preemptable
    }
}

impl Default for Arp {
    fn default() -> Self {
        Self {
            level: 8,
            may_preempt: false,
            preemptable: true,
        }
    }
}

impl TryFrom<Parts> for Arp {
    type Error = ValueError;

    fn try_from(parts: Parts) -> Result<Self, ValueError> {
        let default = Self::default();
        Self::new(
            parts.level,
            parts.may_preempt.unwrap_or(default.may_preempt),
            parts.preemptable.unwrap_or(default.preemptable),
        )
    }
}

/// The quality of service of a bearer (TS 29.212 5.3.16). Rates count whole IP packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Qos {
    /// The QoS class (TS 23.203 table 6.1.7).
    pub qci: u8,
    /// The rate that the network reserves, in bit/s.
    pub guaranteed_bitrate: u32,
    /// The rate above which the network may discard packets, in bit/s.
    pub max_bitrate: u32,
    /// Who gives way when capacity runs out.
    pub arp: Arp,
}

impl Qos {
    /// A bearer whose guaranteed and maximum rates are both `bitrate` bit/s.
    pub fn new(qci: u8, bitrate: u32) -> Self {
        Self {
            qci,
            guaranteed_bitrate: bitrate,
            max_bitrate: bitrate,
            arp: Arp::default(),
        }
    }

    /// The same with another priority.
    #[must_use]
    pub const fn with_arp(mut self, arp: Arp) -> Self {
        self.arp = arp;
        self
    }
}
