//! The BM-SC's process, from outside and from within.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use anyhow::Context;
use mbcast_bmsc::{Bmsc, Config};
use mbcast_engine::Engine;
use mbcast_net::{Dialer, HttpClient};
use mbcast_xmb::{Client, Features, ServiceId};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::io::AsyncReadExt;

/// A BM-SC with one service. Dropping it ends the process and removes its data.
pub(crate) struct Server {
    child: Child,
    pub(crate) client: Client,
    pub(crate) service: ServiceId,
    _folder: tempfile::TempDir,
}

impl Server {
    pub(crate) async fn start(tunnel: SocketAddr) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("--serve")
            .arg(folder.path())
            .arg(format!("tunnel:{tunnel}"));
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let url = BufReader::new(child.stdout.take().context("no output")?)
            .lines()
            .next()
            .context("the BM-SC did not start")??;
        let client = Client::new(HttpClient::new(Dialer::new()), url.parse()?);
        let (service, _) = client
            .create_service(Features::NONE, Features::NONE)
            .await?;
        Ok(Self {
            child,
            client,
            service,
            _folder: folder,
        })
    }

    /// The most that it has had resident.
    pub(crate) fn peak_megabytes(&self) -> anyhow::Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(kib.context("no VmHWM")?.trim().parse::<f64>()? * 1024.0 / 1e6)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a BM-SC, set up as `mbcast bmsc --lab` does, until standard input closes.
pub(crate) async fn serve(folder: &str, downlink: &str) -> anyhow::Result<()> {
    let mut descriptors = getrlimit(Resource::Nofile);
    descriptors.current = descriptors.maximum;
    setrlimit(Resource::Nofile, descriptors)?;
    let mut config = Config::default();
    config.xmb.listen.set_port(0);
    config.mb2.listen.set_port(0);
    config.downlinks.push(downlink.parse()?);
    let engine = Engine::start(mbcast_engine::Config::default())?;
    let bmsc = Bmsc::builder(config, folder)
        .lab(true)
        .engine(engine)
        .start()
        .await?;
    println!("{}", bmsc.xmb_url());
    tokio::io::stdin().read_to_end(&mut Vec::new()).await?;
    bmsc.shutdown().await;
    Ok(())
}
