//! `mbcast capture`

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use futures_util::StreamExt;
use http::Method;
use serde_json::json;

use crate::admin::AdminArgs;
use crate::deployment::CaptureBounds;
use crate::failure::Failure;
use crate::progress::Bar;
use crate::units::{format_size, parse_duration, parse_size};
use crate::{print, runtime};

/// Record a running server's traffic for Wireshark
///
/// The traffic is recorded before TLS, so the file holds tokens, keys and content in clear.
/// Ctrl-C ends the capture early.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcast capture trouble.pcap --duration 30s
  mbcast capture - | wireshark -k -i -")]
pub(crate) struct Args {
    /// A new file, which only you can read; or `-` for standard output
    file: PathBuf,
    /// How long to record, at most 10 minutes
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// Stop at this size, at most 1GB
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = parse_size)]
    max_size: u64,
    /// Print the file's name and size as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let (path, mut bytes) = (args.file.display(), 0);
    if args.file.as_os_str() == "-" {
        if args.json || io::stdout().is_terminal() {
            return Err(Failure::usage(
                "`-` writes the capture itself to standard output: pipe it, without --json",
            ));
        }
        return runtime::block_on(record(&args, &mut io::stdout(), &mut bytes));
    }
    let mut options = File::options();
    let file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&args.file);
    let mut file = file.map_err(|error| Failure::usage(format!("{path}: {error}")))?;
    let outcome = runtime::block_on(record(&args, &mut file, &mut bytes));
    if bytes == 0 {
        std::fs::remove_file(&args.file)?;
    }
    outcome?;
    print::result(
        args.json,
        json!({"file": path.to_string(), "bytes": bytes}),
        format!(
            "{path}: {}, with tokens and keys in clear",
            format_size(bytes)
        ),
    )
}

async fn record(args: &Args, out: &mut dyn Write, written: &mut u64) -> Result<(), Failure> {
    let stop = runtime::stop_signal()?;
    let bounds = CaptureBounds {
        seconds: args.duration.as_secs_f64(),
        max_bytes: args.max_size,
    };
    (bounds.check(["--duration", "--max-size"]))
        .map_err(|(flag, problem)| Failure::usage(format!("{flag} {problem}")))?;
    let body = Some(("application/json", serde_json::to_string(&bounds)?));
    // A server with no traffic sends nothing until the capture ends.
    let admin = args.admin.connect()?.expecting_silence(args.duration);
    let answer = admin.open(Method::POST, &["api", "v1", "capture"], &[], body);
    let mut chunks = std::pin::pin!(answer.await?.into_data_stream().take_until(stop));
    let _bar = Bar::busy("recording");
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.context("the capture ended early; what was recorded is kept")?;
        (out.write_all(&chunk).and_then(|()| out.flush()))
            .with_context(|| format!("cannot write {}", args.file.display()))?;
        *written += chunk.len() as u64;
    }
    Ok(())
}
