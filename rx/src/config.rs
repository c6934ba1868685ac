//! How to reach the PCRF.

use std::time::Duration;

use mbcast_diameter::{ConfigCheck, ConfigError, Timers};
use serde::{Deserialize, Serialize};

/// The settings of an [`RxClient`](crate::RxClient).
// The peer's keys are fields here, as in MB2's `GcsConfig`: a flattened struct would keep serde from
// refusing an unknown key by its line, and from listing the known ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct RxConfig {
    /// `host:port` of the PCRF, or of a Diameter relay that leads to it.
    pub peer: String,
    /// Whether to connect with TLS.
    pub tls: bool,
    /// This server's Diameter name.
    pub origin_host: String,
    /// This server's Diameter realm.
    pub origin_realm: String,
    /// The PCRF's realm; by default, that of the peer.
    pub destination_realm: Option<String>,
    /// The PCRF's name; by default, each session stays with the node that first answers it.
    pub destination_host: Option<String>,
    /// The AF-Application-Identifier, by which the PCRF's policy knows the service.
    pub application: String,
    /// The RFC 8101 namespace of the priorities, sent as MCPTT-Identifier.
    pub namespace: String,
    /// The pause before asking again after a passing failure.
    #[serde(with = "humantime_serde")]
    pub retry: Duration,
    /// The most reservations at once. Further ones stay at default priority.
    pub max_reservations: u32,
    /// The timers of the Diameter connection.
    pub timers: Timers,
}

impl Default for RxConfig {
    fn default() -> Self {
        Self {
            peer: "127.0.0.1:3868".to_owned(),
            tls: false,
            origin_host: "mcdata.lab.example".to_owned(),
            origin_realm: "lab.example".to_owned(),
            destination_realm: None,
            destination_host: None,
            application: "urn:urn-7:3gpp-service.ims.icsi.mcdata".to_owned(),
            namespace: "mcpttp".to_owned(),
            retry: Duration::from_secs(10),
            max_reservations: 100_000,
            timers: Timers::default(),
        }
    }
}

impl RxConfig {
    /// Finds every setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        ConfigCheck::default()
            .target("peer", &self.peer)
            .name("origin-host", &*self.origin_host)
            .name("origin-realm", &*self.origin_realm)
            .name("destination-host", self.destination_host.as_deref())
            .name("destination-realm", self.destination_realm.as_deref())
            .duration("retry", self.retry, Timers::RANGE)
            .timers(&self.timers)
            .finish()
    }
}
