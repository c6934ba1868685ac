//! `mbcast backup`

use std::path::PathBuf;

use mbcast_storage::DataFolder;

use crate::config::Location;
use crate::failure::Failure;
use crate::progress::Bar;
use crate::{print, runtime, units};

/// Copy a data folder, also while its server runs
///
/// The copy is itself a data folder: to restore it, start a server with --data pointing at it.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast backup backups/monday --config mbcast.toml")]
pub(crate) struct Args {
    /// The folder to make. It appears only once the copy is whole
    destination: PathBuf,
    #[command(flatten)]
    location: Location,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let config = args.location.load()?;
    if config.is_cluster() {
        return Err(Failure::usage(
            "a cluster keeps its state in PostgreSQL and S3, not in the data folder: back up the \
             database with pg_dump or WAL archiving, turn on versioning of the bucket, and keep a \
             copy of token.key and tls/ from one node's data folder",
        ));
    }
    let to = &args.destination;
    if to.exists() {
        return Err(Failure::usage(format!(
            "{} exists already: name a new folder",
            to.display()
        )));
    }
    let bar = Bar::busy("copying");
    let bytes =
        runtime::block_on(async { Ok(DataFolder::back_up(config.data_folder(), to).await?) })?;
    drop(bar);
    print::result(
        args.json,
        serde_json::json!({"folder": to.to_string_lossy(), "bytes": bytes}),
        format!("copied {} to {}", units::format_size(bytes), to.display()),
    )
}
