//! `mbcast serve`

use mbcast_bmsc::Downlink;
use mbcast_net::Tap;

use crate::config::{Config, Location};
use crate::deployment::{Deployment, life};
use crate::failure::Failure;
use crate::runtime;

/// Run the MCData server, with the built-in BM-SC unless the configuration names another
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast serve --lab --downlink tunnel:127.0.0.1:5000")]
pub(crate) struct Args {
    #[command(flatten)]
    location: Location,
    /// Admit anybody, without TLS, on loopback only
    #[arg(long)]
    lab: bool,
    /// Where the built-in BM-SC broadcasts: tunnel:ADDR, which may be repeated, or multicast:IFACE
    #[arg(long)]
    downlink: Vec<Downlink>,
    /// Listen on free loopback ports instead of the configured ones
    #[arg(long)]
    free_ports: bool,
    /// Print the addresses as one line of JSON when ready
    #[arg(long)]
    json: bool,
}

impl Args {
    fn config(&self) -> Result<Config, Failure> {
        let mut config = self.location.load()?;
        config.lab = self.lab;
        if self.location.config.is_none() && std::path::Path::new("mbcast.toml").exists() {
            tracing::warn!("mbcast.toml is not read unless you give --config mbcast.toml");
        }
        if self.free_ports {
            config.use_free_ports();
        }
        if !self.downlink.is_empty() {
            if config.external_bmsc.is_some() {
                return Err(Failure::usage(
                    "--downlink is for the built-in BM-SC, but [external-bmsc] is set",
                ));
            }
            config.bmsc.downlinks.clone_from(&self.downlink);
        }
        Ok(config)
    }
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    runtime::block_on(life::run(async || {
        let deployment = Deployment::start(args.config()?, Tap::default()).await?;
        (deployment.addresses).announce(deployment.base.folder(), args.json)?;
        Ok((deployment.base.cluster.clone(), deployment.shutdown()))
    }))
}
