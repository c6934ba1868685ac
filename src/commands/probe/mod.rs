//! `mbcast probe`

mod mb2;
mod report;
mod xmb;

use crate::failure::Failure;

/// Test a BM-SC, ours or anyone's
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast probe mb2 127.0.0.1:3868 --lab")]
pub(crate) struct Args {
    #[command(subcommand)]
    interface: Interface,
}

#[derive(clap::Subcommand)]
enum Interface {
    Xmb(xmb::Args),
    Mb2(mb2::Args),
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    match args.interface {
        Interface::Xmb(args) => xmb::run(args),
        Interface::Mb2(args) => mb2::run(args),
    }
}
