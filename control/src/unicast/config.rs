//! What to ask the PCRF for.

use serde::{Deserialize, Serialize};

/// The unicast resources of each kind of communication. They are asked for only if there is a PCRF.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct UnicastConfig {
    /// Bit/s each way for short data over the media plane.
    pub sds_rate: u32,
    /// Bit/s for a file, in the direction that it goes.
    pub file_rate: u32,
    /// The most bit/s each way for IP connectivity, and the rate when its request names none.
    pub ip_rate: u32,
    /// An HTTP transfer shorter than this is over before a bearer could be set up, and gets none
    /// unless its priority is raised.
    pub min_file_bytes: u64,
    /// Whether a device's communications may share one priority, and so one bearer.
    pub shared_priority: bool,
}

impl Default for UnicastConfig {
    fn default() -> Self {
        Self {
            sds_rate: 256_000,
            file_rate: 10_000_000,
            ip_rate: 1_000_000,
            min_file_bytes: 1_000_000,
            shared_priority: true,
        }
    }
}
