//! Starts the servers that are compared as whole programs.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use mbcast_measure::{Process, allowed_cpus};

const START_LIMIT: Duration = Duration::from_secs(20);

/// Where servers run. The load runs on the last CPU.
pub(crate) fn server_cpu() -> Option<usize> {
    allowed_cpus().first().copied()
}

/// A server from a Debian package.
pub(crate) struct Daemon {
    pub(crate) process: Process,
    pub(crate) address: SocketAddr,
}

impl Daemon {
    /// Runs `/usr/sbin/<package>` in `folder`, with `config` written to `<package>.conf` there.
    /// `@ADDRESS@` in it becomes a free loopback address, and `@FOLDER@` there or in `args` the folder.
    pub(crate) fn start(
        package: &str,
        folder: &Path,
        config: &str,
        args: &[&str],
    ) -> anyhow::Result<Self> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let fill = |text: &str| {
            text.replace("@ADDRESS@", &address.to_string())
                .replace("@FOLDER@", &folder.to_string_lossy())
        };
        std::fs::write(folder.join(format!("{package}.conf")), fill(config))?;
        let log = folder.join(format!("{package}.log"));
        let mut command = Command::new(format!("/usr/sbin/{package}"));
        command
            .args(args.iter().map(|arg| fill(arg)))
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(&log)?);
        let process = Process::start(&mut command, server_cpu())
            .with_context(|| format!("install Debian's {package}"))?;
        let start = Instant::now();
        while TcpStream::connect(address).is_err() {
            ensure!(
                start.elapsed() < START_LIMIT,
                "{package} did not start: {}",
                std::fs::read_to_string(&log)?
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(Self { process, address })
    }
}
