//! `mbcast completions`

use std::io::Write;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::failure::Failure;

/// Print a script that completes mbcast's commands in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(mbcast completions bash)
  mbcast completions fish >~/.config/fish/completions/mbcast.fish")]
pub(crate) struct Args {
    /// The shell
    shell: Shell,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    // The generator panics when it cannot write, so it is not given standard output.
    let mut script = Vec::new();
    clap_complete::generate(
        args.shell,
        &mut crate::Cli::command(),
        "mbcast",
        &mut script,
    );
    Ok(std::io::stdout().write_all(&script)?)
}
