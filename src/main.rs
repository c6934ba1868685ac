//! The `mbcast` command: parses the command line and runs one subcommand.

mod admin;
mod commands;
mod config;
mod console;
mod deployment;
mod failure;
mod inert;
mod logging;
mod print;
mod progress;
mod remedy;
mod runtime;
mod tls;
mod units;
#[cfg(test)]
mod usage_tests;

use std::process::ExitCode;

use clap::Parser;
use clap::error::{ContextKind, ContextValue};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A 3GPP MCData server and MBMS broadcast engine.
#[derive(Parser)]
#[command(name = "mbcast", version, after_help = "Example:\n  mbcast demo")]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    logging: logging::Args,
}

fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|mut error| {
        if let Some(remedy) = remedy::of(&error.to_string()).filter(|_| error.use_stderr()) {
            let tip = ContextValue::StyledStrs(vec![remedy.into()]);
            error.insert(ContextKind::Suggested, tip);
        }
        error.exit()
    });
    match logging::start(&cli.logging, cli.command.log_level()).and_then(|()| cli.command.run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
