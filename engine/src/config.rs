//! The engine's settings.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Error;

const MAX_SHARDS: usize = 256;
/// A backlog must hold a few of the largest pieces that are forwarded at once.
pub(crate) const MIN_BACKLOG: usize = 256 << 10;

/// Which back end to run on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BackendChoice {
    /// io_uring where the kernel allows it, otherwise sockets.
    #[default]
    Auto,
    /// io_uring, or fail to start.
    Uring,
    /// epoll and `sendmmsg`.
    Sockets,
}

impl FromStr for BackendChoice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        [Self::Auto, Self::Uring, Self::Sockets]
            .into_iter()
            .find(|choice| choice.to_string() == text)
            .ok_or_else(|| Error::invalid(format!("`{text}` is not auto, uring or sockets")))
    }
}

impl fmt::Display for BackendChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Sockets => "sockets",
        })
    }
}

/// The engine's settings: the `[engine]` table of the configuration.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// How many shards to run. With 0, one for each of `cpus`, or else half of the CPUs that the
    /// process may use, from 1 to 8.
    pub shards: usize,
    /// Which back end to run on.
    pub backend: BackendChoice,
    /// Whether each shard is pinned to one CPU.
    pub pin: bool,
    /// The CPUs to pin to, in order. If empty, the highest of the affinity mask.
    pub cpus: Vec<usize>,
    /// Whether shards spin instead of sleeping, which costs a whole core each.
    pub busy_poll: bool,
    /// Whether runs of equal datagrams are sent with UDP segmentation offload.
    pub offload: bool,
    /// The most MSRP connections, divided among the shards.
    pub max_connections: usize,
    /// How long a leg may wait for its connection, and a connection for its first session.
    #[serde(with = "humantime_serde")]
    pub bind_timeout: Duration,
    /// How long a connection may take nothing that is written to it, or leave a frame unfinished.
    #[serde(with = "humantime_serde")]
    pub stall_timeout: Duration,
    /// How many bytes a unicast member may fall behind before the sender has to wait for it.
    pub leg_backlog_bytes: usize,
    /// How long a member that is so far behind may keep others waiting before it is dropped.
    #[serde(with = "humantime_serde")]
    pub patience: Duration,
    /// The bytes of all backlogs together, beyond which each is allowed only 256 KiB.
    pub total_backlog_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            shards: 0,
            backend: BackendChoice::Auto,
            pin: true,
            cpus: Vec::new(),
            busy_poll: false,
            offload: true,
            max_connections: 65_536,
            bind_timeout: Duration::from_secs(60),
            stall_timeout: Duration::from_secs(30),
            leg_backlog_bytes: 8 << 20,
            patience: Duration::from_secs(1),
            total_backlog_bytes: 256 << 20,
        }
    }
}

impl Config {
    /// One shard that is not pinned, for a process that shares its cores.
    pub fn unpinned() -> Self {
        Self {
            shards: 1,
            pin: false,
            ..Self::default()
        }
    }

    /// Checks the settings without starting anything. The error has a line `key: why` for each fault.
    pub fn validate(&self) -> Result<(), Error> {
        let shards = format!("there can be at most {MAX_SHARDS} shards");
        let backlog = format!("must be at least {MIN_BACKLOG} bytes");
        let zero = "must be more than zero";
        let rules = [
            ("shards", self.shards > MAX_SHARDS, shards.as_str()),
            ("cpus", self.cpus.len() > MAX_SHARDS, &shards),
            ("max-connections", self.max_connections == 0, zero),
            ("bind-timeout", self.bind_timeout.is_zero(), zero),
            ("stall-timeout", self.stall_timeout.is_zero(), zero),
            (
                "leg-backlog-bytes",
                self.leg_backlog_bytes < MIN_BACKLOG,
                &backlog,
            ),
            (
                "total-backlog-bytes",
                self.total_backlog_bytes < MIN_BACKLOG,
                &backlog,
            ),
        ];
        let broken = rules.into_iter().filter(|(_, broken, _)| *broken);
        let faults = Vec::from_iter(broken.map(|(key, _, why)| format!("{key}: {why}")));
        match faults.is_empty() {
            true => Ok(()),
            false => Err(Error::Invalid(faults.join("\n"))),
        }
    }

    /// The CPU of each shard, given those that the process may run on and how many it can keep
    /// busy.
    pub(crate) fn placement(
        &self,
        allowed: &[usize],
        parallelism: usize,
    ) -> Result<Vec<Option<usize>>, Error> {
        if let Some(cpu) = self.cpus.iter().find(|cpu| !allowed.contains(cpu)) {
            return Err(Error::invalid(format!(
                "CPU {cpu} is not among those this process may use, {allowed:?}"
            )));
        }
        let shards = match (self.shards, self.cpus.len()) {
            (0, 0) => (parallelism / 2).clamp(1, 8),
            (0, listed) => listed,
            (shards, _) => shards,
        };
        // From the top, as the lowest CPUs tend to take the interrupts.
        let order: Vec<usize> = match self.cpus.is_empty() {
            true => allowed.iter().rev().copied().collect(),
            false => self.cpus.clone(),
        };
        let mut cpus = order.into_iter().cycle();
        Ok((0..shards)
            .map(|_| cpus.next().filter(|_| self.pin))
            .collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_are_pinned_only_within_the_affinity_mask() {
        let mut config = Config::default();
        let mask = [2, 3, 6, 7];
        assert_eq!(config.placement(&mask, 4).unwrap(), [Some(7), Some(6)]);
        assert_eq!(config.placement(&mask, 1).unwrap(), [Some(7)]);
        config.cpus = vec![2, 6, 3];
        assert_eq!(config.placement(&mask, 4).unwrap(), [2, 6, 3].map(Some));
        config.pin = false;
        assert_eq!(config.placement(&mask, 4).unwrap(), [None; 3]);
        config.cpus = vec![4];
        let refusal = config.placement(&mask, 4).unwrap_err().to_string();
        assert!(refusal.contains("CPU 4"), "{refusal}");
    }
}
