//! Runs the built `mbcast`, for every test binary.
#![allow(dead_code, reason = "each test binary uses a part of this")]

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// The program, without any of its settings from this process's environment.
pub(crate) fn mbcast() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbcast"));
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"MBCAST_") {
            command.env_remove(name);
        }
    }
    command
}

/// A running `mbcast serve` or `mbcast bmsc`. It is killed, as by `kill -9`, when it is dropped.
pub(crate) struct Server {
    child: Child,
    addresses: Value,
}

impl Server {
    /// Starts a `command` that has `--json`, and waits until it is ready. Its log is shown if the test fails.
    pub(crate) fn start(command: &mut Command) -> Self {
        let (log, writer) = std::io::pipe().unwrap();
        let showing = std::thread::spawn(|| {
            let lines = BufReader::new(log).lines().map_while(Result::ok);
            lines.for_each(|line| println!("{line}"));
        });
        let server = Self::try_start(command.stderr(writer));
        // Or the log would not end with the server.
        command.stderr(Stdio::null());
        server.unwrap_or_else(|| {
            showing.join().unwrap();
            panic!("{command:?} did not start")
        })
    }

    /// The same, with the log wherever `command` sends it.
    pub(crate) fn try_start(command: &mut Command) -> Option<Self> {
        let mut server = Self {
            child: command.stdout(Stdio::piped()).spawn().unwrap(),
            addresses: Value::Null,
        };
        let mut lines = BufReader::new(server.child.stdout.as_mut()?).lines();
        server.addresses = serde_json::from_str(&lines.next()?.ok()?).ok()?;
        Some(server)
    }

    pub(crate) fn address(&self, name: &str) -> &str {
        self.addresses[name].as_str().unwrap()
    }

    pub(crate) fn terminate(mut self) -> ExitStatus {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
