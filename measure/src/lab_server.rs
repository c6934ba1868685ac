//! The product's own server, started for a benchmark.

use std::io::{self, BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::Process;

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
    /// Starts the `mbcast` at `program`, with its data in the folder `data` and any configuration
    /// file `config`, and waits until it is ready.
    pub fn start(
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
