//! `mbcast bmsc`

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use mbcast_access::{SigningKey, Verifier};
use mbcast_bmsc::{Bmsc, Downlink, StartError};
use mbcast_engine::Engine;
use mbcast_fec::Code;
use mbcast_mb2::Plmn;
use mbcast_storage::DataFolder;

use crate::failure::Failure;
use crate::{config, runtime};

/// Run the BM-SC alone
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast bmsc --lab --downlink tunnel:127.0.0.1:5000")]
pub(crate) struct Args {
    /// The configuration file; the flags below override it
    #[arg(long, value_name = "F")]
    config: Option<PathBuf>,
    /// The data folder
    #[arg(long, value_name = "DIR", default_value = "mbcast-data")]
    data: PathBuf,
    /// Admit any caller, without TLS, on loopback only
    #[arg(long)]
    lab: bool,
    /// The FEC code of xMB file sessions: none, raptor or raptorq [default: raptor]
    #[arg(long, value_name = "CODE")]
    fec: Option<Code>,
    /// Repair symbols for each hundred source symbols [default: 20]
    #[arg(long, value_name = "PERCENT")]
    repair: Option<u16>,
    /// The network that TMGIs belong to [default: 001-01]
    #[arg(long, value_name = "MCC-MNC")]
    plmn: Option<Plmn>,
    /// tunnel:ADDR sends each IP packet whole inside UDP, and may be repeated; or multicast:IFACE
    #[arg(long)]
    downlink: Vec<Downlink>,
    /// Where xMB listens [default: 127.0.0.1:8090]
    #[arg(long, value_name = "ADDR")]
    xmb_listen: Option<SocketAddr>,
    /// Where MB2-C listens [default: 127.0.0.1:3868]
    #[arg(long, value_name = "ADDR")]
    mb2_listen: Option<SocketAddr>,
    /// Misbehave, as in xmb-delay=2s or downlink-loss=10; may be repeated. An unknown name lists them all
    #[arg(long, value_name = "FAULT[=VALUE]")]
    misbehave: Vec<String>,
}

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    engine: mbcast_engine::Config,
    bmsc: mbcast_bmsc::Config,
}

impl Args {
    fn apply(&self, config: &mut mbcast_bmsc::Config) -> Result<(), String> {
        config.xmb.fec = self.fec.unwrap_or(config.xmb.fec);
        config.xmb.repair = self.repair.unwrap_or(config.xmb.repair);
        config.xmb.listen = self.xmb_listen.unwrap_or(config.xmb.listen);
        config.mb2.listen = self.mb2_listen.unwrap_or(config.mb2.listen);
        config.plmn = self.plmn.unwrap_or(config.plmn);
        if !self.downlink.is_empty() {
            config.downlinks.clone_from(&self.downlink);
        }
        for fault in &self.misbehave {
            config
                .misbehave(fault)
                .map_err(|why| format!("--misbehave: {why}"))?;
        }
        config.validate(self.lab)
    }
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut file: File = args
        .config
        .as_deref()
        .map(config::read_toml)
        .transpose()?
        .unwrap_or_default();
    args.apply(&mut file.bmsc).map_err(Failure::usage)?;
    if args.lab {
        tracing::warn!("lab mode: any caller on this host is admitted, without credentials or TLS");
    }
    if file.bmsc.downlinks.is_empty() {
        tracing::warn!("there is no --downlink, so broadcast packets go nowhere");
    }
    runtime::block_on(async {
        let stop = runtime::stop_signal()?;
        let folder = DataFolder::open(&args.data)?;
        let key = SigningKey::load_or_create(&folder.path().join("token.key"))?;
        let database = folder.database().await?;
        let engine = Engine::start(file.engine)?;
        tracing::info!("data plane: {}", engine.backend());
        let builder = Bmsc::builder(file.bmsc, folder.path().join("bmsc")).lab(args.lab);
        let builder = builder
            .engine(engine.clone())
            .database(database.clone())
            .verifier(Verifier::new(&key));
        let bmsc = builder.start().await.map_err(|error| match error {
            StartError::Config(_) | StartError::Downlink(_) => Failure::usage(error),
            _ => error.into(),
        })?;
        writeln!(
            std::io::stdout(),
            "xMB    {}\nMB2-C  {}",
            bmsc.xmb_url(),
            bmsc.mb2_address()
        )?;
        stop.await;
        bmsc.shutdown().await;
        database.close().await;
        engine.shutdown();
        Ok(())
    })
}
