//! `mbcast bmsc`

use std::net::SocketAddr;
use std::sync::Arc;

use mbcast_bmsc::Downlink;
use mbcast_engine::Engine;
use mbcast_fec::Code;
use mbcast_mb2::Plmn;
use mbcast_net::{HttpServer, Tap};

use crate::config::Location;
use crate::deployment::{Addresses, Base, life, start_bmsc, watch_bmsc};
use crate::failure::Failure;
use crate::runtime;

/// Run the BM-SC alone
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast bmsc --lab --downlink tunnel:127.0.0.1:5000")]
pub(crate) struct Args {
    #[command(flatten)]
    location: Location,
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
    /// Serve the console, /metrics, /healthz and the status here
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
    /// Listen on free loopback ports instead of the configured ones
    #[arg(long)]
    free_ports: bool,
    /// Print the addresses as one line of JSON when ready
    #[arg(long)]
    json: bool,
}

impl Args {
    fn apply(&self, config: &mut mbcast_bmsc::Config) -> Result<(), String> {
        config.xmb.fec = self.fec.unwrap_or(config.xmb.fec);
        config.xmb.repair_percent = self.repair.unwrap_or(config.xmb.repair_percent);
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
        Ok(())
    }
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut config = args.location.load()?;
    config.lab = args.lab;
    if args.free_ports {
        config.use_free_ports();
    }
    // The file may describe a whole server, whose other ports are not taken here.
    for (_, unused) in config
        .listeners()
        .into_iter()
        .filter(|(key, _)| !key.starts_with("bmsc."))
    {
        unused.set_port(0);
    }
    config.admin.listen = args.admin_listen.unwrap_or(config.admin.listen);
    args.apply(&mut config.bmsc).map_err(Failure::usage)?;
    runtime::block_on(life::run(async || {
        let mut base = Base::open(&mut config, Tap::default()).await?;
        let engine = Engine::builder(config.engine.clone())
            .tap(base.tap.clone())
            .start()?;
        base.gate(&engine);
        let bmsc = Arc::new(start_bmsc(&config, &base, &engine).await?);
        let mut addresses = Addresses::of_bmsc(&bmsc);
        let mut admin = None;
        if args.admin_listen.is_some() {
            admin = Some(watch_bmsc(&config.admin, &base, &engine, &bmsc).await?);
        }
        addresses.admin = admin.as_ref().map(HttpServer::base_url);
        addresses.announce(base.folder(), args.json)?;
        Ok((base.cluster.clone(), async move {
            if let Some(admin) = admin {
                admin.shutdown().await;
            }
            if let Some(bmsc) = Arc::into_inner(bmsc) {
                bmsc.shutdown().await;
            }
            engine.shutdown();
            base.close().await;
        }))
    }))
}
