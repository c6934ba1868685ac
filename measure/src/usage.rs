//! CPU time and memory.

use std::io;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// The value after `name:` in a file of `/proc`.
pub(crate) fn field(path: &str, name: &str) -> io::Result<String> {
    let text = std::fs::read_to_string(path)?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(key, _)| key.trim() == name);
    let (_, value) = found.ok_or_else(|| io::Error::other(format!("no {name} in {path}")))?;
    Ok(value.trim().into())
}

pub(crate) fn memory(path: &str, name: &str) -> io::Result<u64> {
    let kibibytes = field(path, name)?.trim_end_matches(" kB").parse::<u64>();
    Ok(kibibytes.map_err(io::Error::other)? << 10)
}

/// The CPU time, user and system, that this process has used.
pub fn process_cpu() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}

/// The CPU time that the calling thread has used.
pub fn thread_cpu() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

/// The memory that a process has resident now.
pub fn resident_bytes(pid: u32) -> io::Result<u64> {
    memory(&format!("/proc/{pid}/status"), "VmRSS")
}

/// Repeats `work`, which handles `bytes` each time, for about `duration`, and gives the megabytes
/// for each second of the calling thread's CPU time. A first run, to warm up, is not counted.
pub fn megabytes_per_second(bytes: usize, duration: Duration, mut work: impl FnMut()) -> f64 {
    work();
    let (started, cpu, mut runs) = (Instant::now(), thread_cpu(), 0.0);
    while runs == 0.0 || started.elapsed() < duration {
        work();
        runs += 1.0;
    }
    runs * bytes as f64 / 1e6 / (thread_cpu() - cpu).as_secs_f64()
}
