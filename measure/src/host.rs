//! The machine that a figure was taken on.

use std::fmt;

/// The machine that a figure was taken on.
#[derive(Clone, Debug, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Host {
    /// The processor's model, or else its architecture.
    cpu: String,
    /// How many CPUs the process may keep busy.
    cpus: usize,
    /// The kernel's release.
    kernel: String,
    /// The version of mbcast.
    version: &'static str,
    /// Whether this is a debug build, whose figures mean little.
    debug_build: bool,
}

impl Host {
    /// Describes this machine.
    pub(crate) fn detect() -> Self {
        let system = rustix::system::uname();
        let model = crate::usage::field("/proc/cpuinfo", "model name");
        Self {
            cpu: model.unwrap_or_else(|_| system.machine().to_string_lossy().into()),
            cpus: std::thread::available_parallelism().map_or(1, usize::from),
            kernel: system.release().to_string_lossy().into(),
            version: env!("CARGO_PKG_VERSION"),
            debug_build: cfg!(debug_assertions),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            cpu,
            cpus,
            kernel,
            version,
            ..
        } = self;
        write!(f, "{cpu}, {cpus} CPUs, Linux {kernel}, mbcast {version}")?;
        if self.debug_build {
            write!(f, " (a debug build: use --release)")?;
        }
        Ok(())
    }
}
