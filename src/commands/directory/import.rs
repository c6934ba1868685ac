//! `mbcast import`

use std::path::PathBuf;

use http::Method;

use super::Connection;
use crate::config::read_text;
use crate::failure::Failure;
use crate::print;
use crate::progress::Bar;

/// Import users, groups and aliases from CSV: every row, or none if one is bad
#[derive(clap::Args)]
#[command(after_help = "\
The first row names the columns. An empty cell leaves a property as it is.

Example:
  mbcast import crew.csv

  type,id,name,groups
  group,sip:crew@example.org,Crew,
  user,sip:unit7@example.org,Unit 7,sip:crew@example.org")]
pub(crate) struct Args {
    /// A CSV file in UTF-8 or UTF-16, separated by commas, semicolons or tabs
    file: PathBuf,
    /// What rows without a `type` are [default: groups if there is a column `members`, else users]
    #[arg(long = "type", value_parser = ["user", "group", "alias"])]
    kind: Option<String>,
    /// Check the file, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let text = read_text(&args.file)?;
    let mut query = vec![("dry-run", if args.dry_run { "true" } else { "false" })];
    query.extend(args.kind.as_deref().map(|kind| ("type", kind)));
    let counts = crate::runtime::block_on(async {
        let _bar = Bar::busy("importing");
        args.connection
            .admin
            .connect()?
            .call(Method::POST, &["import"], &query, Some(("text/csv", text)))
            .await
    })?;
    let mood = if args.dry_run { "would be: " } else { "" };
    let text = format!(
        "{mood}{} created, {} changed, {} unchanged",
        counts["created"], counts["changed"], counts["unchanged"]
    );
    print::result(args.connection.json, counts, text)
}
