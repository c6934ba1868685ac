//! `mbcast migrate`

mod files;

use mbcast_storage::{DataFolder, Database, StorageError, Table};
use serde_json::json;

use crate::config::{Config, Location};
use crate::deployment::{Bucket, cluster};
use crate::failure::Failure;
use crate::progress::Bar;
use crate::{print, runtime, units};
use files::Shelf;

const NOT_EMPTY: &str =
    "the database is not empty, and does not hold just this folder's state: name a new database";

/// Copy a stopped server's data folder to PostgreSQL and S3, for a cluster
///
/// The configuration is the cluster's, with `database` and `store`. Every table and file is copied,
/// read back and compared. The folder is left as it is. If interrupted, run it again.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast migrate --config cluster.toml --data mbcast-data")]
pub(crate) struct Args {
    #[command(flatten)]
    location: Location,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

struct Outcome {
    tables: Vec<Table>,
    files: usize,
    bytes: u64,
    /// The files that an earlier run had not copied.
    uploaded: usize,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let config = args.location.load()?;
    if config.database.is_none() || config.store.is_none() {
        return Err(Failure::usage(
            "give --config a file that sets `database` and `store`",
        ));
    }
    let from = config.data_folder();
    if !from.join("state.db").is_file() {
        let from = from.display();
        return Err(Failure::usage(format!(
            "{from} is not a data folder that a server has used"
        )));
    }
    let folder = DataFolder::open(from).map_err(|error| match error {
        StorageError::InUse(_) => Failure::job(format!("{error}: stop the server first")),
        other => other.into(),
    })?;
    let Outcome {
        tables,
        files,
        bytes,
        uploaded,
    } = runtime::block_on(async {
        let (source, target) = (folder.database().await?, cluster::connect(&config).await?);
        let outcome = copy(&config, &source, &target).await;
        tokio::join!(source.close(), target.close());
        outcome
    })?;
    let rows: u64 = tables.iter().map(|table| table.rows).sum();
    let table = |table: &Table| json!({"name": table.name, "rows": table.rows, "digest": format!("{:032x}", table.digest)});
    let fields = json!({
                "tables": tables.iter().map(table).collect::<Vec<_>>(),
                "rows": rows, "files": files, "bytes": bytes, "files-uploaded": uploaded,
    });
    let text = format!(
        "copied and compared {rows} rows in {} tables, and {files} files of {}\n\
             give each node token.key and tls/ from {}, then start them",
        tables.len(),
        units::format_size(bytes),
        from.display(),
    );
    print::result(args.json, fields, text)
}

/// The tables go last and in one transaction, so a database that has them has their files too.
async fn copy(config: &Config, source: &Database, target: &Database) -> Result<Outcome, Failure> {
    let (tables, present) = (source.tables().await?, target.tables().await?);
    if !present.is_empty() && present != tables {
        return Err(Failure::job(NOT_EMPTY));
    }
    let (bucket, from) = (Bucket::open(config).await?, config.data_folder());
    let shelves = [
        Shelf::survey(from.join("files"), bucket.content()).await?,
        Shelf::survey(from.join("bmsc/files"), bucket.bmsc()).await?,
    ];
    let bytes = shelves.iter().map(Shelf::bytes).sum();
    let bar = Bar::bytes("files", bytes);
    let mut uploaded = 0;
    for shelf in &shelves {
        uploaded += shelf.copy(&bar).await?;
    }
    drop(bar);
    if present.is_empty() {
        let rows: u64 = tables.iter().map(|table| table.rows).sum();
        let bar = Bar::steps("rows", rows as usize);
        let copied = source.copy_into(target, || bar.advance(1)).await;
        drop(bar);
        copied.map_err(|error| match error {
            StorageError::Conflict => Failure::job(NOT_EMPTY),
            other => other.into(),
        })?;
    }
    let files = shelves.iter().map(Shelf::files).sum();
    Ok(Outcome {
        tables,
        files,
        bytes,
        uploaded,
    })
}
