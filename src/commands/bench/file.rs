//! `mbcast bench file`

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use mbcast_engine::BackendChoice;
use mbcast_flute::Code;
use mbcast_measure::{
    Cost, Plot, Report, Table, run_on_one_core, send_to_receiver, send_to_sink, trial_file,
};
use serde_json::Value;

use crate::failure::Failure;
use crate::progress::Bar;
use crate::units::{parse_percent, parse_rate, parse_size};

/// Time whole `mbcast send` processes, from a file to UDP
///
/// Flags that take a list are swept in every combination.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
    mbcast bench file --size 10MB,100MB,1GB --fec raptorq\n  \
    mbcast bench file --size 2GB --fec raptor --rate 500Mbit --loss 5 --md5")]
pub(crate) struct Args {
    /// Sizes of the file, which is made in the temporary folder
    #[arg(long, value_delimiter = ',', default_value = "100MB", value_parser = parse_size)]
    size: Vec<u64>,
    /// Codes
    #[arg(long, value_delimiter = ',', default_value = "none,raptor,raptorq")]
    fec: Vec<Code>,
    /// Rates of IP packets, or `max`
    #[arg(long, value_delimiter = ',', default_value = "max", value_parser = check_rate)]
    rate: Vec<String>,
    /// Source symbols in a block
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1000")]
    block_symbols: Vec<u32>,
    /// Repair symbols, as a percentage of source symbols
    #[arg(long, value_name = "PERCENT", default_value_t = 20)]
    repair: u16,
    /// Include the hashing of the file
    #[arg(long)]
    md5: bool,
    /// auto, uring or sockets
    #[arg(long, default_value = "auto")]
    backend: BackendChoice,
    /// Have the sink take each datagram by itself
    #[arg(long, conflicts_with_all = ["loss", "to"])]
    no_gro: bool,
    /// Measure `mbcast receive` too, dropping this percentage of packets. It needs a rate that it can follow
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent, conflicts_with = "to")]
    loss: Option<f64>,
    /// Send to another host, where `mbcast receive` counts what arrives
    #[arg(long, value_name = "ADDR")]
    to: Option<SocketAddr>,
    /// Runs of each case; the one with the median time is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    #[command(flatten)]
    output: super::Output,
}

fn check_rate(text: &str) -> Result<String, String> {
    if text == "max" {
        Ok(text.into())
    } else {
        parse_rate(text).map(|_| text.into())
    }
}

struct Case<'a> {
    file: &'a Path,
    code: Code,
    block_symbols: u32,
    rate: &'a str,
}

struct Run {
    sender: Cost,
    receiver: Option<Cost>,
    /// The packets that the far end counted.
    received: Option<u64>,
}

const COLUMNS: &[(&str, &str)] = &[
    ("file-bytes", "bytes"),
    ("fec", "FEC"),
    ("block-symbols", "K"),
    ("rate", "rate"),
    ("mb-per-s", "MB/s"),
    ("packets-sent", "sent"),
    ("packets-received", "received"),
    ("loss-percent", "loss %"),
    ("cpu-seconds", "CPU s"),
    ("cpu-ns-per-packet", "ns/packet"),
    ("peak-mb", "peak MB"),
    ("receiver-cpu-seconds", "receiver CPU s"),
    ("receiver-peak-mb", "receiver peak MB"),
];

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let columns = &COLUMNS[..COLUMNS.len() - if args.loss.is_some() { 0 } else { 2 }];
    let mut table = Table::new("File to UDP", columns);
    let mut curves: Vec<(String, Vec<(f64, f64)>)> = Vec::new();
    let cases = args.size.len() * args.fec.len() * args.block_symbols.len() * args.rate.len();
    let bar = Bar::steps("measuring", cases * usize::from(args.rounds));
    for &size in &args.size {
        let file = trial_file(size)?;
        for (index, case) in args.cases(file.path()).enumerate() {
            tracing::info!(
                "{size} bytes, {}, K = {}, rate {}",
                case.code,
                case.block_symbols,
                case.rate
            );
            let mut runs = (0..args.rounds)
                .map(|_| args.measure(&case).inspect(|_| bar.advance(1)))
                .collect::<Result<Vec<_>, _>>()?;
            runs.sort_by_key(|run| run.sender.elapsed);
            let run = &runs[runs.len() / 2];
            let speed = size as f64 / 1e6 / run.sender.elapsed.as_secs_f64();
            let setting = [
                size.into(),
                case.code.to_string().into(),
                case.block_symbols.into(),
                case.rate.into(),
                speed.into(),
            ];
            table.row(setting.into_iter().chain(run.figures()).take(columns.len()));
            if index == curves.len() {
                curves.push((
                    format!("{}, K = {}, {}", case.code, case.block_symbols, case.rate),
                    Vec::new(),
                ));
            }
            curves[index].1.push((size as f64 / 1e6, speed));
        }
    }
    drop(bar);
    let mut report = Report::new("file");
    report.table(table);
    report
        .note("MB/s counts bytes of the file, from the start of the sending process to its exit.");
    if args.loss.is_none() {
        report.note("The sender has one core.");
    }
    if args.size.len() > 1 {
        let plot = Plot::new("Speed against file size", "file, MB", "MB/s").log_x();
        report.plot(
            curves
                .into_iter()
                .fold(plot, |plot, (name, points)| plot.series(name, points)),
        );
    }
    args.output.emit(&report)
}

impl Args {
    fn cases<'a>(&'a self, file: &'a Path) -> impl Iterator<Item = Case<'a>> {
        self.fec.iter().flat_map(move |&code| {
            (self.block_symbols.iter()).flat_map(move |&block_symbols| {
                self.rate.iter().map(move |rate| Case {
                    file,
                    code,
                    block_symbols,
                    rate,
                })
            })
        })
    }

    fn measure(&self, case: &Case<'_>) -> std::io::Result<Run> {
        let mbcast = std::env::current_exe()?;
        let sender = |to: SocketAddr| {
            let options = format!(
                "send --to {to} --fec {} --block-symbols {} --rate {} --repair {} --backend {} --json --log warn",
                case.code,
                case.block_symbols,
                case.rate.replace(' ', ""),
                self.repair,
                self.backend,
            );
            let mut command = Command::new(&mbcast);
            command
                .args(options.split(' '))
                .args((!self.md5).then_some("--no-md5"))
                .arg(case.file);
            command
        };
        Ok(match (self.to, self.loss) {
            (Some(to), _) => Run {
                sender: run_on_one_core(sender(to))?,
                receiver: None,
                received: None,
            },
            (None, Some(loss)) => {
                let (sender, receiver) = send_to_receiver(&mbcast, case.file, loss, sender)?;
                Run {
                    sender,
                    received: packets(&receiver),
                    receiver: Some(receiver),
                }
            }
            (None, None) => {
                let (sender, received) = send_to_sink(!self.no_gro, sender)?;
                Run {
                    sender,
                    receiver: None,
                    received: Some(received),
                }
            }
        })
    }
}

/// From the totals that `send` and `receive` print last.
fn packets(cost: &Cost) -> Option<u64> {
    cost.output.lines().last()?.parse::<Value>().ok()?["packets"].as_u64()
}

impl Run {
    fn figures(&self) -> [Value; 8] {
        let sent = packets(&self.sender);
        let loss = sent
            .zip(self.received)
            .map(|(sent, received)| 100.0 * (1.0 - received as f64 / sent as f64));
        let megabytes = |cost: &Cost| cost.peak_bytes as f64 / 1e6;
        [
            sent.into(),
            self.received.into(),
            loss.into(),
            self.sender.cpu.as_secs_f64().into(),
            sent.map(|sent| self.sender.cpu.as_nanos() as f64 / sent as f64)
                .into(),
            megabytes(&self.sender).into(),
            self.receiver
                .as_ref()
                .map(|cost| cost.cpu.as_secs_f64())
                .into(),
            self.receiver.as_ref().map(megabytes).into(),
        ]
    }
}
