//! `mbcast demo`

mod outcome;
mod shift;
mod stage;
mod story;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Context;
use mbcast_fec::Code;
use mbcast_net::{Directions, Tap};

use crate::failure::Failure;
use crate::{runtime, units};
use outcome::Outcome;
use stage::Stage;

const SAMPLE_BYTES: usize = 3_000_000;

/// Send a short message and a file to a group by broadcast, repair the losses, and report
///
/// Runs a server, a BM-SC and the clients in this process. They meet only on free loopback ports,
/// with the standard protocols, tokens and TLS.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mbcast demo --console\n  mbcast demo --loss 30 --out copies --pcap demo.pcap"
)]
pub(crate) struct Args {
    /// How many clients receive
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=1000))]
    clients: u16,
    /// The percentage of broadcast packets that each client drops
    #[arg(long, value_name = "PERCENT", default_value = "10", value_parser = units::parse_percent)]
    loss: f64,
    /// The file to send [default: 3 MB of random bytes]
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// The FEC code: none, raptor or raptorq
    #[arg(long, value_name = "CODE", default_value = "raptor")]
    fec: Code,
    /// Repair symbols for each hundred source symbols
    #[arg(long, value_name = "PERCENT", default_value_t = 20, value_parser = clap::value_parser!(u16).range(..=400))]
    repair: u16,
    /// Keep each client's copy here, in a folder named after the client
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Record the traffic, in clear, for Wireshark
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Then keep traffic running, to be watched in the web console, until Ctrl-C
    #[arg(long, conflicts_with = "pcap")]
    console: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let scratch = tempfile::TempDir::with_prefix("mbcast-demo-")?;
    let file = match &args.file {
        Some(file) => readable(file)?,
        None => sample(scratch.path())?,
    };
    let out = args
        .out
        .clone()
        .unwrap_or_else(|| scratch.path().join("copies"));
    std::fs::create_dir_all(&out).map_err(|error| unusable("--out", &out, error))?;
    let tap = Tap::default();
    let pcap = args
        .pcap
        .as_ref()
        .map(|path| File::create(path).map_err(|error| unusable("--pcap", path, error)));
    let capture = pcap
        .transpose()?
        .map(|pcap| tap.start(pcap, Directions::Sent))
        .transpose()?;

    if args.console {
        return runtime::block_on(show(&args, scratch.path(), &out, &file));
    }
    let play = async {
        let mut stage = Stage::set_up(&args, scratch.path(), &out, &file, tap).await?;
        let outcome = story::play(&mut stage, &file).await;
        stage.take_down().await;
        outcome
    };
    let outcome = runtime::block_on(runtime::unless_stopped(play))??;

    if let (Some(capture), Some(path)) = (capture, &args.pcap) {
        let summary = capture
            .finish()
            .with_context(|| format!("cannot write {}", path.display()))?;
        if summary.dropped > 0 {
            tracing::warn!(
                "the disk fell behind, so the capture lacks {} packets",
                summary.dropped
            );
        }
        let rules: String = outcome
            .decode_as
            .iter()
            .map(|rule| format!(" -d {rule}"))
            .collect();
        say(format!(
            "{} packets recorded: tshark -r {}{rules}",
            summary.packets,
            path.display()
        ));
    }
    report(&outcome, args.json)
}

/// The demo, and then more traffic for the console. Being interrupted is its normal end.
async fn show(args: &Args, scratch: &Path, out: &Path, file: &Path) -> Result<(), Failure> {
    let stop = runtime::stop_signal()?;
    let mut stage = Stage::set_up(args, scratch, out, file, Tap::default()).await?;
    let link = stage.console_link();
    say(format!("the console is at {link}"));
    let play = async {
        report(&story::play(&mut stage, file).await?, args.json)?;
        say(format!("traffic goes on until Ctrl-C; watch it at {link}"));
        shift::work(&mut stage, file).await;
        Ok(())
    };
    let outcome = tokio::select! {
        outcome = play => outcome,
        () = stop => Ok(()),
    };
    stage.take_down().await;
    outcome
}

fn report(outcome: &Outcome, json: bool) -> Result<(), Failure> {
    let mut stdout = std::io::stdout().lock();
    if json {
        writeln!(stdout, "{}", serde_json::to_string_pretty(outcome)?)?;
    } else {
        write!(stdout, "\n{outcome}")?;
    }
    match outcome
        .clients
        .iter()
        .filter(|client| !client.hash_matches)
        .count()
    {
        0 => Ok(()),
        wrong => Err(Failure::job(format!(
            "{wrong} copies differ from the original"
        ))),
    }
}

/// Tells of progress. Nothing depends on anybody reading it.
fn say(step: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "* {step}");
}

fn readable(file: &Path) -> Result<PathBuf, Failure> {
    match std::fs::metadata(file).map(|metadata| metadata.is_file()) {
        Ok(true) => File::open(file).map(|_| file.into()),
        Ok(false) => Err(std::io::Error::other("not a regular file")),
        Err(error) => Err(error),
    }
    .map_err(|error| unusable("--file", file, error))
}

fn sample(folder: &Path) -> std::io::Result<PathBuf> {
    let mut bytes = vec![0; SAMPLE_BYTES];
    rand::fill(&mut bytes[..]);
    let path = folder.join("site-plan.bin");
    std::fs::write(&path, bytes).map(|()| path)
}

fn unusable(flag: &str, path: &Path, error: std::io::Error) -> Failure {
    Failure::usage(format!("{flag} {}: {error}", path.display()))
}
