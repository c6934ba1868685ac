//! Servers that are measured from outside, as processes of their own.

use std::io;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process, setrlimit};

use crate::affinity::on_cpu;

/// `USER_HZ`, the unit of the times in `/proc`, is 100 on every architecture that Rust supports.
const TICK: Duration = Duration::from_millis(10);

/// A child process. Dropping it ends it.
#[derive(Debug)]
pub struct Process(pub(crate) Child);

impl Process {
    /// Starts `command`, on one CPU if one is given. It and this process may then open as many
    /// files as the hard limit allows.
    pub fn start(command: &mut Command, cpu: Option<usize>) -> io::Result<Self> {
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        setrlimit(Resource::Nofile, files)?;
        // A child inherits the CPUs of the thread that starts it.
        let child = on_cpu(cpu, || command.stdin(Stdio::null()).spawn());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_childs_work_counts_for_its_parent_until_the_parent_is_gone() {
        let busy = "trap 'kill $!; wait' TERM; while :; do :; done & wait";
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
