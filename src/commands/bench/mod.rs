//! `mbcast bench`

mod console;
mod delivery;
mod dip;
mod fanout;
mod fec;
mod file;
mod lab;
mod load;
mod overload;
mod sds;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use mbcast_measure::Report;

use crate::failure::Failure;

/// Measure this host
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast bench fanout --html fanout.html")]
pub(crate) struct Args {
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(clap::Subcommand)]
enum Benchmark {
    Console(console::Args),
    Delivery(delivery::Args),
    Fanout(fanout::Args),
    Fec(fec::Args),
    File(file::Args),
    Load(load::Args),
    Overload(overload::Args),
    Sds(sds::Args),
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    match args.benchmark {
        Benchmark::Console(args) => console::run(args),
        Benchmark::Delivery(args) => delivery::run(args),
        Benchmark::Fanout(args) => fanout::run(args),
        Benchmark::Fec(args) => fec::run(args),
        Benchmark::File(args) => file::run(args),
        Benchmark::Load(args) => load::run(args),
        Benchmark::Overload(args) => overload::run(args),
        Benchmark::Sds(args) => sds::run(args),
    }
}

/// The forms in which every benchmark can give its report.
#[derive(clap::Args)]
struct Output {
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Also write a page with the tables and plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also write the latencies as an HdrHistogram interval log
    #[arg(long, value_name = "FILE")]
    hlog: Option<PathBuf>,
}

impl Output {
    /// Prints first, so that a file that cannot be written does not cost the figures.
    fn emit(&self, report: &Report) -> Result<(), Failure> {
        match self.json {
            true => writeln!(std::io::stdout(), "{:#}", report.to_json())?,
            false => write!(std::io::stdout(), "{report}")?,
        }
        let save = |path: &PathBuf, bytes: &[u8]| {
            std::fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
        };
        if let Some(path) = &self.html {
            save(path, report.to_html().as_bytes())?;
        }
        if let Some(path) = &self.hlog {
            save(path, &report.histogram_log()?)?;
        }
        Ok(())
    }
}
