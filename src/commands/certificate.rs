//! `mbcast certificate`

use std::path::PathBuf;

use anyhow::Context;

use crate::config::Location;
use crate::deployment::audit::record_command;
use crate::deployment::certificates::{self, OwnCertificates};
use crate::failure::Failure;
use crate::print;

/// Sign a certificate for a content provider or a Diameter peer with the server's own authority
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast certificate news.example --config mbcast.toml")]
pub(crate) struct Args {
    /// The holder's domain name; for a Diameter peer, its Origin-Host
    #[arg(value_parser = super::init::domain)]
    name: String,
    /// Where to write NAME.pem and NAME.key
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
    #[command(flatten)]
    location: Location,
    /// Print the paths as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let config = args.location.load()?;
    let own = OwnCertificates::of(config.data_folder());
    if !own.ca().exists() {
        return Err(Failure::usage(format!(
            "there is no authority at {}: name the server's --config or --data",
            own.ca().display()
        )));
    }
    let credential = own.authority()?.issue(&[&args.name])?;
    let detail = serde_json::json!({ "name": args.name });
    record_command(config.data_folder(), "sign a certificate", detail)?;
    let files = std::fs::create_dir_all(&args.out)
        .and_then(|()| certificates::store(&credential, &args.out, &args.name))
        .with_context(|| format!("cannot write to {}", args.out.display()))?;
    let [certificate, key, ca] = [files.certificate, files.key, Some(own.ca())]
        .map(|path| path.unwrap_or_default().display().to_string());
    let paths = serde_json::json!({"certificate": certificate, "key": key, "ca": ca});
    print::result(args.json, paths, format!("{certificate}\n{key}"))
}
