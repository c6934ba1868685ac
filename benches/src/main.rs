//! Runs mbcast beside each of its peers, alternating, and prints the ratios.

mod daemon;
mod fanout;
mod fec;
mod file;
mod ip_relay;
mod paced;
mod programs;
mod ratios;
mod repair;
mod runtimes;
mod sds;
mod tokio_relay;
mod turns;

use std::io::Write;
use std::time::Duration;

use clap::Parser;
use mbcast_measure::Report;

use ratios::{Ratios, Target};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Suite = fn(&Settings, &mut Ratios) -> anyhow::Result<()>;

const SUITES: &[(&str, Suite)] = &[
    ("fec", fec::run),
    ("fanout", fanout::throughput),
    ("latency", fanout::latency),
    ("scale", fanout::scale),
    ("file", file::speed),
    ("file-scale", file::scale),
    ("file-memory", file::memory),
    ("runtimes", runtimes::run),
    ("emergency", paced::emergency),
    ("pacing", paced::accuracy),
    ("ip", ip_relay::run),
    ("sds", sds::run),
    ("repair", repair::run),
];

/// How long each comparison takes.
struct Settings {
    rounds: usize,
    duration: Duration,
}

/// Runs mbcast beside each of its peers, alternating, and prints the ratios.
#[derive(Parser)]
#[command(after_help = "Example:\n  cargo run --release -p mbcast-benches -- fanout latency")]
struct Args {
    /// The suites to run; all, if none is named
    #[arg(value_parser = Vec::from_iter(SUITES.iter().map(|(name, _)| *name)))]
    suites: Vec<String>,
    /// How often each contender runs; its median counts
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// How long each run is
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
    /// Print JSON in place of the tables
    #[arg(long)]
    json: bool,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let settings = Settings {
        rounds: args.rounds,
        duration: Duration::try_from_secs_f64(args.seconds)?,
    };
    let mut report = Report::new("peers");
    let mut failed = Vec::new();
    for (name, suite) in SUITES {
        if args.suites.is_empty() || args.suites.iter().any(|wanted| wanted == name) {
            eprintln!("running {name}");
            let mut ratios = Ratios::new(name);
            // On a thread of its own, so that one suite's pinning does not bind the next.
            let run = || suite(&settings, &mut ratios);
            match std::thread::scope(|scope| scope.spawn(run).join()) {
                Ok(Ok(())) => {}
                Ok(Err(error)) => failed.push(format!("{name}: {error:#}")),
                Err(_) => failed.push(format!("{name}: panicked")),
            }
            report.table(ratios.into_table());
        }
    }
    match args.json {
        true => writeln!(std::io::stdout(), "{:#}", report.to_json())?,
        false => write!(std::io::stdout(), "{report}")?,
    }
    anyhow::ensure!(failed.is_empty(), "{}", failed.join("; "));
    Ok(())
}
