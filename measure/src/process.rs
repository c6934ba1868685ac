//! Servers that are measured from outside, as processes of their own.

use std::io::{self, BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process, setrlimit};

use crate::pin_thread;

/// `USER_HZ`, the unit of the times in `/proc`, is 100 on every architecture that Rust supports.
const TICK: Duration = Duration::from_millis(10);

/// A child process. Dropping it ends it.
#[derive(Debug)]
pub struct Process(Child);

impl Process {
    /// Starts `command`, on one CPU if one is given. It and this process may then open as many
    /// files as the hard limit allows.
    pub fn start(command: &mut Command, cpu: Option<usize>) -> io::Result<Self> {
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        setrlimit(Resource::Nofile, files)?;
        // A child inherits the CPUs of the thread that starts it.
        let start = || {
            cpu.map_or(Ok(()), pin_thread)
                .and_then(|()| command.stdin(Stdio::null()).spawn())
        };
        let started = std::thread::scope(|scope| scope.spawn(start).join());
        let child = started.map_err(|_| io::Error::other("starting a process panicked"))?;
        let program = command.get_program().display();
        child.map(Self).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot start {program}: {error}"))
        })
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Process {
    /// SIGTERM, so that a server takes its workers and its temporary files with it.
    fn drop(&mut self) {
        if kill_process(Pid::from_child(&self.0), Signal::TERM).is_ok() {
            // There is nothing more to do about a child that cannot be waited for.
            let _ = self.0.wait();
        }
    }
}

/// The CPU time, user and system, that a process and its running children have used.
pub fn family_cpu(pid: u32) -> io::Result<Duration> {
    let mut ticks = None;
    for entry in std::fs::read_dir("/proc")? {
        let entry = entry?;
        let Some(id) = entry
            .file_name()
            .to_str()
            .and_then(|name| name.parse::<u32>().ok())
        else {
            continue;
        };
        // A process may end between the listing and the reading.
        let Ok(stat) = std::fs::read_to_string(entry.path().join("stat")) else {
            continue;
        };
        // proc_pid_stat(5): the name, which may hold anything, is field 2.
        let fields: Vec<_> = stat
            .rsplit(')')
            .next()
            .unwrap_or_default()
            .split_whitespace()
            .collect();
        let field = |number: usize| {
            fields
                .get(number - 3)
                .and_then(|text| text.parse::<u32>().ok())
                .unwrap_or(0)
        };
        if id == pid || field(4) == pid {
            *ticks.get_or_insert(0) += field(14) + field(15);
        }
    }
    ticks
        .map(|ticks| TICK * ticks)
        .ok_or_else(|| io::Error::other(format!("there is no process {pid}")))
}

/// `mbcast serve --lab` on free ports.
#[derive(Debug)]
#[non_exhaustive]
pub struct LabServer {
    /// The server.
    pub process: Process,
    /// Where it takes SIP.
    pub sip: SocketAddr,
    /// Where it takes uploads.
    pub files: String,
}

impl LabServer {
    /// Starts the `mbcast` at `program`, with its data in the folder `data`, and waits until it is ready.
    pub fn start(program: &Path, data: &Path, cpu: Option<usize>) -> io::Result<Self> {
        Self::configured(program, data, cpu, None)
    }

    /// As [`start`](Self::start), with the configuration file `config`.
    pub fn configured(
        program: &Path,
        data: &Path,
        cpu: Option<usize>,
        config: Option<&Path>,
    ) -> io::Result<Self> {
        let mut command = Command::new(program);
        command
            .args(["serve", "--lab", "--free-ports", "--json", "--data"])
            .arg(data);
        command
            .env_remove("MBCAST_CONFIG")
            .envs(config.map(|config| ("MBCAST_CONFIG", config)))
            .env("MBCAST_LOG", "error")
            .stdout(Stdio::piped());
        let mut process = Process::start(&mut command, cpu)?;
        let mut line = String::new();
        if let Some(output) = &mut process.0.stdout {
            BufReader::new(output).read_line(&mut line)?;
        }
        let addresses: serde_json::Value = serde_json::from_str(&line).unwrap_or_default();
        match (
            addresses["sip"].as_str().and_then(|text| text.parse().ok()),
            addresses["files"].as_str(),
        ) {
            (Some(sip), Some(files)) => Ok(Self {
                process,
                sip,
                files: files.into(),
            }),
            _ => Err(io::Error::other("the server did not start")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_childs_work_counts_for_its_parent_until_the_parent_is_gone() {
        let busy = "while :; do :; done & trap 'kill $!; wait' TERM; wait";
        let parent = Process::start(Command::new("sh").args(["-c", busy]), None).unwrap();
        let (id, start) = (parent.id(), std::time::Instant::now());
        while family_cpu(id).unwrap() < 5 * TICK {
            assert!(start.elapsed().as_secs() < 60);
            std::thread::sleep(TICK);
        }
        drop(parent);
        assert!(family_cpu(id).is_err());
    }
}
