//! A node's settings.

use std::time::Duration;

use serde::Deserialize;

/// How a node takes part in a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Config {
    /// Its name for operators; by default, that of the machine.
    pub node: Option<String>,
    /// The host name or IP address at which other nodes reach it, which its certificate must name.
    pub host: String,
    /// How long it may be silent before others take over its work.
    #[serde(with = "humantime_serde")]
    pub lease: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            node: None,
            host: "127.0.0.1".into(),
            lease: Duration::from_secs(2),
        }
    }
}

impl Config {
    /// Names every setting that cannot work, each on a line as `key: why`.
    pub fn check(&self) -> Result<(), String> {
        let mut faults = Vec::new();
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
        let is_name = |name: &str| (1..=253).contains(&name.len()) && name.chars().all(plain);
        if !self.node.as_deref().is_none_or(is_name) {
            faults.push("node: use letters, digits, '-', '_', '.' and ':'");
        }
        let bare = !self.host.contains(':') || self.host.parse::<std::net::Ipv6Addr>().is_ok();
        if !is_name(&self.host) || !bare {
            faults.push("host: give a host name or an IP address, without a port");
        }
        if !(Duration::from_millis(500)..=Duration::from_secs(300)).contains(&self.lease) {
            faults.push("lease: it must be from 500ms to 5m");
        }
        match faults.is_empty() {
            true => Ok(()),
            false => Err(faults.join("\n")),
        }
    }

    /// The node's name.
    pub fn name(&self) -> String {
        let machine = || rustix::system::uname().nodename().to_string_lossy().into();
        self.node.clone().unwrap_or_else(machine)
    }
}
