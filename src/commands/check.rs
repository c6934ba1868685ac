//! `mbcast check`

use std::io::Write;
use std::path::PathBuf;

use crate::config::Config;
use crate::failure::Failure;

/// Check a configuration without starting anything
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast check --config mbcast.toml")]
pub(crate) struct Args {
    /// The configuration file
    #[arg(
        long,
        value_name = "F",
        env = "MBCAST_CONFIG",
        default_value = "mbcast.toml"
    )]
    config: PathBuf,
    /// Check it for use with --lab
    #[arg(long)]
    lab: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut config = Config::read(&args.config)?;
    config.lab = args.lab;
    config.check()?;
    let (users, groups) = (config.mcdata.users.len(), config.mcdata.groups.len());
    let path = args.config.display();
    Ok(writeln!(
        std::io::stdout(),
        "{path} is valid; users: {users}, groups: {groups}"
    )?)
}
