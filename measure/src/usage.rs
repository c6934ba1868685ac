//! CPU time, memory and cores, and taking turns among contenders.

use std::io;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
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

/// The most memory that this process has had resident, or 0 without `/proc`.
pub fn peak_resident_bytes() -> u64 {
    memory("/proc/self/status", "VmHWM").unwrap_or(0)
}

/// The memory that a process has resident now.
pub fn resident_bytes(pid: u32) -> io::Result<u64> {
    memory(&format!("/proc/{pid}/status"), "VmRSS")
}

/// The CPUs that the calling thread may run on, in ascending order.
pub fn allowed_cpus() -> Vec<usize> {
    sched_getaffinity(None).map_or(Vec::new(), |mask| {
        Vec::from_iter((0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)))
    })
}

/// Keeps the calling thread, and the threads and processes that it starts, on one CPU.
pub fn pin_thread(cpu: usize) -> io::Result<()> {
    if cpu >= CpuSet::MAX_CPU {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut only = CpuSet::new();
    only.set(cpu);
    sched_setaffinity(None, &only).map_err(Into::into)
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

/// Runs the contenders in turn for `rounds`, so that a drifting machine treats them alike, and
/// gives the median of each.
pub fn alternate<E>(
    rounds: usize,
    contenders: &mut [&mut dyn FnMut() -> Result<f64, E>],
) -> Result<Vec<f64>, E> {
    let mut figures = vec![Vec::new(); contenders.len()];
    for _ in 0..rounds.max(1) {
        for (contender, figures) in contenders.iter_mut().zip(&mut figures) {
            figures.push(contender()?);
        }
    }
    let median = |mut figures: Vec<f64>| {
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2].midpoint(figures[(figures.len() - 1) / 2])
    };
    Ok(figures.into_iter().map(median).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contenders_take_turns_and_get_their_medians() {
        let figures = std::cell::RefCell::new([9.0, 10.0, 1.0, 30.0, 2.0, 20.0].into_iter());
        let next = || figures.borrow_mut().next().ok_or(());
        let medians = alternate(3, &mut [&mut { next }, &mut { next }]);
        assert_eq!(medians, Ok(vec![2.0, 20.0]));
    }
}
