//! How a GCS AS reaches its BM-SC.

use std::time::Duration;

use mbcast_diameter::{ConfigCheck, ConfigError, Target, Timers};
use serde::{Deserialize, Serialize};

/// The settings of a [`GcsAs`](super::GcsAs).
// The peer's keys are fields here, as in Rx's `RxConfig`: a flattened struct would keep serde from
// refusing an unknown key by its line, and from listing the known ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct GcsConfig {
    /// `host:port` of the BM-SC, or of a Diameter relay that leads to it.
    pub peer: String,
    /// Whether to connect with TLS.
    pub tls: bool,
    /// This server's Diameter name, by which the BM-SC knows it.
    pub origin_host: String,
    /// This server's Diameter realm.
    pub origin_realm: String,
    /// The BM-SC's realm; by default, that of the peer.
    pub destination_realm: Option<String>,
    /// The BM-SC's name; by default, whichever node answers first.
    pub destination_host: Option<String>,
    /// How often to ask an idle BM-SC whether it has restarted.
    #[serde(with = "humantime_serde")]
    pub heartbeat: Duration,
    /// How long bearers still count as up while the BM-SC cannot be reached.
    #[serde(with = "humantime_serde")]
    pub hold: Duration,
    /// The timers of the Diameter connection.
    pub timers: Timers,
}

impl Default for GcsConfig {
    fn default() -> Self {
        Self {
            peer: "127.0.0.1:3868".to_owned(),
            tls: false,
            origin_host: "mcdata.lab.example".to_owned(),
            origin_realm: "lab.example".to_owned(),
            destination_realm: None,
            destination_host: None,
            heartbeat: Duration::from_secs(10),
            hold: Duration::from_secs(3),
            timers: Timers::default(),
        }
    }
}

impl GcsConfig {
    /// Finds every setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        ConfigCheck::default()
            .target("peer", &self.peer)
            .name("origin-host", &*self.origin_host)
            .name("origin-realm", &*self.origin_realm)
            .name("destination-host", self.destination_host.as_deref())
            .name("destination-realm", self.destination_realm.as_deref())
            .duration("heartbeat", self.heartbeat, Timers::RANGE)
            .duration("hold", self.hold, Duration::ZERO..=*Timers::RANGE.end())
            .timers(&self.timers)
            .finish()
    }

    pub(super) fn target(&self) -> Result<Target, String> {
        self.validate().map_err(|error| error.to_string())?;
        Target::parse(&self.peer, self.tls).map_err(|error| error.to_string())
    }
}
