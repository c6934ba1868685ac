//! The `mbcast` command: parses the command line and runs one subcommand.

mod admin;
mod commands;
mod config;
mod console;
mod deployment;
mod failure;
mod logging;
mod runtime;
mod units;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A 3GPP MCData server and MBMS broadcast engine.
#[derive(Parser)]
#[command(version, after_help = "Example:\n  mbcast demo")]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    logging: logging::Args,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    match logging::start(&cli.logging, cli.command.log_level()).and_then(|()| cli.command.run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
