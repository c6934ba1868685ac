//! `mbcast check`

mod host;

use std::io::Write;
use std::path::PathBuf;

use self::host::Host;
use crate::config::{Config, Fault};
use crate::failure::Failure;

/// List every fault in a configuration, and what on this host will cost speed
///
/// It opens no port and writes nothing. Faults give exit status 2; warnings do not.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast check --config mbcast.toml")]
pub(crate) struct Args {
    /// The configuration file [default: mbcast.toml]
    #[arg(long, value_name = "FILE", env = "MBCAST_CONFIG")]
    config: Option<PathBuf>,
    /// Check it for use with --lab
    #[arg(long)]
    lab: bool,
    /// Print the faults and warnings as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let path = args.config.clone().unwrap_or("mbcast.toml".into());
    if args.config.is_none() && !path.exists() {
        return Err(Failure::usage(
            "there is no mbcast.toml here: name a file with --config, or make one with `mbcast init`",
        ));
    }
    let (config, faults) = Config::inspect(&path, args.lab)?;
    let warnings = Host::examine(&config).warnings(&config);
    let (users, groups) = (config.mcdata.users.len(), config.mcdata.groups.len());
    let mut out = std::io::stdout();
    if args.json {
        let result = serde_json::json!({
            "valid": faults.is_empty(), "faults": faults, "warnings": warnings, "users": users, "groups": groups,
        });
        writeln!(out, "{result}")?;
    } else {
        for warning in &warnings {
            writeln!(out, "warning: {}: {}", warning.setting, warning.message)?;
        }
        if faults.is_empty() {
            let path = path.display();
            writeln!(out, "{path} is valid; users: {users}, groups: {groups}")?;
        }
    }
    match faults.is_empty() {
        true => Ok(()),
        false => Err(Fault::list(&faults, Some(&path))),
    }
}
