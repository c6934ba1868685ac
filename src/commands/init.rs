//! `mbcast init`

use std::path::{Path, PathBuf};

use anyhow::Context;
use mbcast_access::SigningKey;
use mbcast_storage::DataFolder;

use crate::config::Config;
use crate::deployment::certificates;
use crate::failure::Failure;
use crate::print;

const TEMPLATE: &str = include_str!("../config/template.toml");

/// Make a deployment's folder: a configuration, a token key and certificates
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast init site --domain fire.example")]
pub(crate) struct Args {
    /// Where to put them
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// The domain of the users' and groups' identities
    #[arg(long, default_value = "example.org", value_parser = domain)]
    domain: String,
    /// Print the paths as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let path = args.folder.join("mbcast.toml");
    if path.exists() {
        return Err(Failure::usage(format!(
            "{} exists already, and is left as it is",
            path.display()
        )));
    }
    std::fs::create_dir_all(&args.folder)
        .and_then(|()| std::fs::write(&path, TEMPLATE.replace("example.org", &args.domain)))
        .with_context(|| format!("cannot write {}", path.display()))?;
    let mut config = Config::read(&path)?;
    let _folder = DataFolder::open(config.data_folder())?;
    SigningKey::load_or_create(&config.token_key())?;
    certificates::server_files(&mut config)?;
    let ca = certificates::OwnCertificates::of(config.data_folder()).ca();
    let [file, data, authority] =
        [path.as_path(), config.data_folder(), &ca].map(Path::to_string_lossy);
    let paths = serde_json::json!({"config": file, "data": data, "ca": authority});
    let (path, domain) = (path.display(), args.domain);
    let text = format!(
        "Wrote {path}, with a key and certificates. Clients must trust {}.\n\n\
         Start the server:  mbcast serve --config {path}\n\
         Admit a user:      mbcast token sip:unit1@{domain} --config {path}",
        ca.display()
    );
    print::result(args.json, paths, text)
}

pub(super) fn domain(text: &str) -> Result<String, String> {
    let label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    if text.split('.').all(label) {
        Ok(text.to_ascii_lowercase())
    } else {
        Err("a domain name has letters, digits and hyphens, between dots".into())
    }
}
