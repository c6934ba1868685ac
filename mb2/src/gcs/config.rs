//! How a GCS AS reaches its BM-SC.

use std::time::Duration;

use mbcast_diameter::{Identity, Target, Timers};
use serde::{Deserialize, Serialize};

/// The settings of a [`GcsAs`](super::GcsAs).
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
    /// Names every setting that cannot work, each on a line as `key: why`.
    pub fn validate(&self) -> Result<(), String> {
        let mut faults = Identity::name_faults([
            ("origin-host", Some(&self.origin_host)),
            ("origin-realm", Some(&self.origin_realm)),
            ("destination-host", self.destination_host.as_ref()),
            ("destination-realm", self.destination_realm.as_ref()),
        ]);
        faults.extend(self.timers.faults());
        if let Err(why) = Target::parse(&self.peer, self.tls) {
            faults.push(format!("peer: {why}"));
        }
        let day = Duration::from_secs(86_400);
        if !(Duration::from_millis(10)..=day).contains(&self.heartbeat) {
            faults.push("heartbeat: must be from 10ms to 1day".into());
        }
        if self.hold > day {
            faults.push("hold: must be at most 1day".into());
        }
        match faults.is_empty() {
            true => Ok(()),
            false => Err(faults.join("\n")),
        }
    }

    pub(super) fn target(&self) -> Result<Target, String> {
        self.validate()?;
        Target::parse(&self.peer, self.tls)
    }
}
