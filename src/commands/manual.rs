//! `mbcast manual`

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::failure::Failure;

/// Write a manual page for each command
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast manual ~/.local/share/man/man1 && man mbcast-serve")]
pub(crate) struct Args {
    /// Where the pages go
    folder: PathBuf,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut root = crate::Cli::command().disable_help_subcommand(true);
    root.build();
    Ok(std::fs::create_dir_all(&args.folder)
        .and_then(|()| write_pages(&root, &args.folder))
        .with_context(|| format!("cannot write to {}", args.folder.display()))?)
}

fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    let source = concat!("mbcast ", env!("CARGO_PKG_VERSION"));
    let man = Man::new(command.clone().after_help(None::<&str>)).source(source);
    let mut page = Vec::new();
    man.render(&mut page)?;

    // Unfilled, so that each example keeps its line.
    let mut end = Roff::new();
    end.control("SH", ["EXAMPLES"]).control("nf", []);
    let examples = command.get_after_help().map(ToString::to_string);
    for line in examples.unwrap_or_default().lines() {
        if !line.starts_with("Example") {
            end.text([roman(line)]);
        }
    }
    end.control("fi", []).control("SH", ["EXIT STATUS"]);
    end.text([roman(
        "0 when done, 1 when the job failed, 2 for wrong usage or configuration.",
    )]);
    end.to_writer(&mut page)?;
    std::fs::write(folder.join(man.get_filename()), page)?;

    (command.get_subcommands())
        .filter(|command| !command.is_hide_set())
        .try_for_each(|command| write_pages(command, folder))
}
