//! The `[bmsc]` table.

use mbcast_mb2::Plmn;
use serde::{Deserialize, Serialize};

use crate::{Downlink, Faults, Mb2Config, RadioConfig, XmbConfig, downlink};

/// Settings that cannot work. It displays as a line for each, which names its key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// Settings of the BM-SC.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The network that TMGIs belong to.
    pub plmn: Plmn,
    /// Where broadcast packets go: any number of tunnels, or one multicast interface.
    #[serde(rename = "downlink")]
    pub downlinks: Vec<Downlink>,
    /// The largest IP packet on the downlink, a tunnel's own headers included.
    pub mtu: u16,
    /// The time to live of multicast packets.
    pub ttl: u8,
    /// In a cluster, the ports on which the node that is the BM-SC takes what the others pass on:
    /// xMB, MB2-C, and the requests of UEs. 0 is any free port.
    pub relay_ports: [u16; 3],
    /// Capacity and TMGIs, which xMB and MB2 share.
    pub radio: RadioConfig,
    /// The xMB side.
    pub xmb: XmbConfig,
    /// The MB2 side.
    pub mb2: Mb2Config,
    /// Deliberate faults.
    pub faults: Faults,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            plmn: Plmn::default(),
            downlinks: Vec::new(),
            mtu: 1500,
            ttl: 16,
            relay_ports: [0; 3],
            radio: RadioConfig::default(),
            xmb: XmbConfig::default(),
            mb2: Mb2Config::default(),
            faults: Faults::default(),
        }
    }
}

impl Config {
    /// Checks the settings as a start does.
    pub fn validate(&self, lab: bool) -> Result<(), ConfigError> {
        // RFC 791: every IPv4 host takes this much.
        const SMALLEST_MTU: u16 = 576;
        let mut faults = Vec::new();
        if self.mtu < SMALLEST_MTU {
            faults.push(format!("bmsc.mtu: {} is below {SMALLEST_MTU}", self.mtu));
        }
        if let Err(error) = downlink::destination(&self.downlinks, self.ttl) {
            faults.push(format!("bmsc.downlink: {error}"));
        }
        for (table, found) in [
            ("radio", self.radio.faults()),
            ("mb2", self.mb2.faults(lab)),
            ("xmb", self.xmb.faults(lab)),
            ("faults", self.faults.out_of_range()),
        ] {
            faults.extend(found.iter().map(|fault| format!("bmsc.{table}.{fault}")));
        }
        match faults.is_empty() {
            true => Ok(()),
            false => Err(ConfigError(faults.join("\n"))),
        }
    }

    /// Turns on a fault given as `NAME` or `NAME=VALUE`.
    pub fn misbehave(&mut self, fault: &str) -> Result<(), ConfigError> {
        let (name, value) = fault
            .split_once('=')
            .map_or((fault, None), |(name, value)| (name, Some(value)));
        self.faults.set(name, value).map_err(ConfigError)
    }
}
