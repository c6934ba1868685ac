//! The settings of this host that bear on a server's speed.

use mbcast_engine::{BackendChoice, Engine};
use rustix::process::{Resource, getrlimit};

use crate::config::Config;

/// Each kernel limit, what the engine asks of it, and what goes wrong with less.
const SYSCTLS: [(&str, u64, &str); 3] = [
    (
        "net.core.rmem_max",
        4 << 20,
        "bursts of UDP will be dropped",
    ),
    (
        "net.core.wmem_max",
        512 << 10,
        "bearers will send smaller batches",
    ),
    (
        "net.core.somaxconn",
        4096,
        "clients that connect together will have to retry",
    ),
];

#[derive(serde::Serialize)]
pub(super) struct Warning {
    pub(super) setting: &'static str,
    pub(super) message: String,
}

/// What could not be read is `None`, and is not warned of.
#[derive(Default)]
pub(super) struct Host {
    /// Why the engine does not start as it is configured.
    engine_failure: Option<String>,
    /// Why it falls back from io_uring: a system call filter, locked memory or an old kernel.
    fallback: Option<String>,
    shards: usize,
    cpus: usize,
    sysctls: [Option<u64>; SYSCTLS.len()],
    /// The hard limit, as a server raises its soft one to that.
    open_files: Option<u64>,
    /// A CPU's frequency governor, other than `performance`.
    slow_governor: Option<String>,
    debug_build: bool,
}

impl Host {
    /// Starts the engine without listeners, as nothing else tells for sure what it will be allowed.
    pub(super) fn examine(config: &Config) -> Self {
        let read = |path: String| Some(std::fs::read_to_string(path).ok()?.trim().to_owned());
        let sysctl = |name: &str| read(format!("/proc/sys/{}", name.replace('.', "/")));
        let governor = |cpu| {
            read(format!(
                "/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"
            ))
        };
        let mut governors = mbcast_measure::allowed_cpus()
            .into_iter()
            .filter_map(governor);
        let mut host = Self {
            cpus: std::thread::available_parallelism().map_or(1, usize::from),
            sysctls: SYSCTLS.map(|(name, ..)| sysctl(name)?.parse().ok()),
            open_files: getrlimit(Resource::Nofile).maximum,
            slow_governor: governors.find(|governor| governor != "performance"),
            debug_build: cfg!(debug_assertions),
            ..Self::default()
        };
        if config.engine.validate().is_err() {
            return host;
        }
        match Engine::start(config.engine.clone()) {
            Ok(engine) => {
                let backend = engine.backend();
                let chosen = [BackendChoice::Uring, config.engine.backend];
                host.fallback = (!chosen.contains(&backend.kind)).then(|| backend.reason.clone());
                host.shards = engine.status().shard_packets.len();
                engine.shutdown();
            }
            Err(error) => host.engine_failure = Some(error.to_string()),
        }
        host
    }

    pub(super) fn warnings(&self, config: &Config) -> Vec<Warning> {
        let mut warnings = Vec::new();
        let mut warn = |setting, message| warnings.push(Warning { setting, message });
        if let Some(why) = &self.engine_failure {
            warn("engine", format!("it will not start on this host: {why}"));
        }
        if let Some(why) = &self.fallback {
            warn(
                "io_uring",
                format!("the data plane will run on plain sockets, as {why}"),
            );
        }
        let (shards, cpus) = (self.shards, self.cpus);
        if shards >= cpus {
            warn(
                "cpus",
                format!(
                    "shards ({shards}) leave none of the CPUs ({cpus}) to signalling, FEC and storage: \
                 lower engine.shards, or allow more CPUs"
                ),
            );
        }
        for ((name, wanted, cost), value) in SYSCTLS.into_iter().zip(self.sysctls) {
            if let Some(value) = value.filter(|value| *value < wanted) {
                warn(
                    name,
                    format!("at {value}, {cost}: run `sysctl -w {name}={wanted}`"),
                );
            }
        }
        let connections =
            (config.engine.max_connections).saturating_add(config.mcdata.sip.max_connections);
        if let Some(limit) = self.open_files.filter(|limit| *limit < connections as u64) {
            warn(
                "open-files",
                format!(
                    "the limit of {limit} is below the {connections} MSRP and SIP connections that \
                 are allowed: raise it with `ulimit -Hn` or LimitNOFILE"
                ),
            );
        }
        if let Some(governor) = &self.slow_governor {
            warn(
                "cpu-governor",
                format!(
                    "`{governor}` lets an idle core slow down, which adds latency: \
                 run `cpupower frequency-set -g performance`"
                ),
            );
        }
        if self.debug_build {
            warn(
                "build",
                "this is a debug build, and many times slower: build with --release".into(),
            );
        }
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_setting_is_warned_of_only_when_it_falls_short() {
        let settings = |host: Host| {
            let warnings = host.warnings(&Config::default());
            Vec::from_iter(warnings.iter().map(|warning| warning.setting)).join(", ")
        };
        let at = |short: u64| Host {
            shards: 3 + short as usize,
            cpus: 4,
            sysctls: SYSCTLS.map(|(_, wanted, _)| Some(wanted - short)),
            open_files: Some(65_536 + 20_000 - short),
            slow_governor: (short > 0).then(|| "powersave".into()),
            ..Host::default()
        };
        assert_eq!(settings(at(0)), "");
        assert_eq!(
            settings(at(1)),
            "cpus, net.core.rmem_max, net.core.wmem_max, net.core.somaxconn, open-files, cpu-governor"
        );
    }
}
