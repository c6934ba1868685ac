//! What a process takes to run to its end.

use std::io;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use wait4::{ResUse, Wait4};

use crate::affinity::on_cpu;
use crate::usage::memory;
use crate::{allowed_cpus, pin_thread};

/// What a process took, from its start to its exit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Cost {
    /// Wall-clock time.
    pub elapsed: Duration,
    /// User and system time.
    pub cpu: Duration,
    /// The most memory that it had resident.
    pub peak_bytes: u64,
    /// What it wrote to standard output.
    pub output: String,
}

/// A child process that does not outlive its handle.
pub(crate) struct Running {
    pub(crate) child: Child,
    started: Instant,
    /// Once it is, its process id may be another's.
    reaped: bool,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> io::Result<Self> {
        let started = Instant::now();
        let child = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        Ok(Self {
            child,
            started,
            reaped: false,
        })
    }

    /// Its output must fit the pipes. The peak is sampled, because the one that `wait4` gives
    /// includes the memory of the parent.
    pub(crate) fn finish(mut self) -> io::Result<Cost> {
        let (status_file, mut peak_bytes) = (format!("/proc/{}/status", self.child.id()), 0);
        let (status, cpu) = loop {
            peak_bytes = memory(&status_file, "VmHWM").unwrap_or(peak_bytes);
            match self.child.try_wait4()? {
                Some(ResUse { status, rusage }) => break (status, rusage.utime + rusage.stime),
                None => std::thread::sleep(Duration::from_millis(1)),
            }
        };
        self.reaped = true;
        let elapsed = self.started.elapsed();
        let output = self
            .child
            .stdout
            .take()
            .map(io::read_to_string)
            .transpose()?
            .unwrap_or_default();
        let log = self
            .child
            .stderr
            .take()
            .map(io::read_to_string)
            .transpose()?
            .unwrap_or_default();
        match status.success() {
            true => Ok(Cost {
                elapsed,
                cpu,
                peak_bytes,
                output,
            }),
            false => Err(io::Error::other(format!(
                "{status}: {}{}",
                output,
                log.trim()
            ))),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.reaped {
            return;
        }
        // Nothing can be done about a failure.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a process on the first allowed CPU, and watches it from the last.
pub fn run_on_one_core(mut command: Command) -> io::Result<Cost> {
    let cpus = allowed_cpus();
    on_cpu(cpus.first().copied(), || {
        let running = Running::start(&mut command)?;
        cpus.last().copied().map(pin_thread).transpose()?;
        running.finish()
    })
}
