//! A `mbcast bmsc` process on free ports.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use mbcast_net::{Dialer, HttpClient};
use mbcast_xmb::Client;

pub(crate) fn mbcast() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbcast"));
    command
        .env("MBCAST_LOG", "error")
        .env_remove("MBCAST_TOKEN");
    command
}

/// Killed, as by `kill -9`, when it is dropped.
pub(crate) struct Process {
    pub(crate) child: Child,
    pub(crate) url: String,
    _output: BufReader<ChildStdout>,
}

impl Process {
    pub(crate) fn start(data: &Path, args: &[&str]) -> Self {
        let mut command = mbcast();
        command.args([
            "bmsc",
            "--lab",
            "--xmb-listen",
            "127.0.0.1:0",
            "--mb2-listen",
            "127.0.0.1:0",
            "--data",
        ]);
        let mut child = command
            .arg(data)
            .args(args)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut output = BufReader::new(child.stdout.take().unwrap());
        let url = (&mut output)
            .lines()
            .find_map(|line| Some(line.unwrap().strip_prefix("xMB")?.trim().to_owned()));
        Self {
            child,
            url: url.expect("the BM-SC did not start"),
            _output: output,
        }
    }

    pub(crate) fn client(&self) -> Client {
        Client::new(HttpClient::new(Dialer::new()), self.url.parse().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
