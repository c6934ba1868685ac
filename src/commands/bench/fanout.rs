//! `mbcast bench fanout`

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
use clap::builder::RangedU64ValueParser as Ranged;
use mbcast_engine::{BackendChoice, Config};
use mbcast_measure::{Load, Outcome, Plot, Receiver, Report, Rig, Sink, Table, serve_sink};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::print;
use crate::progress::Bar;
use crate::units::parse_duration;

/// MSRP in, one packet on each bearer out: throughput, CPU and latency
///
/// The load is open loop, and latency counts from when each message was due, so a stall is not
/// hidden by the messages that it held back. Flags that take a list are swept in every combination.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcast bench fanout
  mbcast bench fanout --rate 1000,3000,10000,max --bearers 10,100 --html fanout.html
  mbcast bench fanout --sink 192.0.2.2:7000      (on one host)
  mbcast bench fanout --to 192.0.2.2:7000        (on the other)")]
pub(crate) struct Args {
    /// Messages a second, or `max` for as many as the engine takes
    #[arg(long, value_delimiter = ',', default_value = "1000,3000,10000,max", value_parser = parse_rate)]
    rate: Vec<Rate>,
    /// Bytes of each IP packet on a bearer
    #[arg(long, value_delimiter = ',', default_value = "1400", value_parser = within(Load::SIZES))]
    size: Vec<usize>,
    /// Bearers that each message goes to
    #[arg(long, value_delimiter = ',', default_value = "100", value_parser = within(1..=100_000))]
    bearers: Vec<usize>,
    /// Shards that the bearers are spread over
    #[arg(long, value_delimiter = ',', default_value = "1", value_parser = within(1..=256))]
    shards: Vec<usize>,
    /// How long each combination runs
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    duration: Duration,
    /// auto, uring or sockets
    #[arg(long, default_value = "auto")]
    backend: BackendChoice,
    /// Let the shards spin instead of sleeping
    #[arg(long)]
    busy_poll: bool,
    /// Send single datagrams, without segmentation offload
    #[arg(long)]
    no_gso: bool,
    /// Receive single datagrams, so that the kernel has to cut each run
    #[arg(long)]
    no_gro: bool,
    /// Send to the `--sink` at this address, and not over loopback
    #[arg(long, value_name = "ADDR")]
    to: Option<SocketAddr>,
    /// Only count packets, on this UDP and TCP address, for senders that use `--to`
    #[arg(long, value_name = "ADDR", conflicts_with = "to")]
    sink: Option<SocketAddr>,
    #[command(flatten)]
    output: super::Output,
}

#[derive(Clone, Copy)]
struct Rate(Option<f64>);

fn parse_rate(text: &str) -> Result<Rate, String> {
    match text.parse() {
        _ if text == "max" => Ok(Rate(None)),
        Ok(rate @ 1.0..=1e9) => Ok(Rate(Some(rate))),
        _ => Err(format!("`{text}` is neither messages a second nor `max`")),
    }
}

fn within(range: std::ops::RangeInclusive<usize>) -> Ranged<usize> {
    Ranged::new().range(*range.start() as u64..=*range.end() as u64)
}

const COLUMNS: &[(&str, &str)] = &[
    ("shards", "shards"),
    ("bearers", "bearers"),
    ("size", "size"),
    ("offered-per-s", "offered/s"),
    ("messages-per-s", "taken/s"),
    ("packets", "received"),
    ("loss-percent", "loss %"),
    ("packets-per-s", "packets/s"),
    ("cpu-percent", "CPU %"),
    ("packets-per-cpu-s", "packets/CPU s"),
    ("p50-us", "p50 µs"),
    ("p99-us", "p99"),
    ("p999-us", "p99.9"),
    ("max-us", "max"),
];

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    if let Some(address) = args.sink {
        return sink(address, !args.no_gro, args.output.json);
    } else if args.duration.is_zero() {
        return Err(Failure::usage("--duration must be longer than zero"));
    }
    let mut report = Report::new("fanout");
    report.note(match (args.to, args.no_gro) {
        (Some(to), _) => format!("Sink at {to}; latency is good to half a round trip."),
        (None, false) => "Loopback with GRO, which stands in for a network card's offload.".into(),
        (None, true) => "Loopback without GRO.".into(),
    });
    let mut receiver = match args.to {
        Some(address) => Receiver::remote(address),
        None => Receiver::local(!args.no_gro)?,
    };
    let mut table = Table::new("Fan-out", COLUMNS);
    let mut plot = Plot::new("Latency against load", "messages a second", "µs").log_y();
    let runs = args.shards.len() * args.bearers.len() * args.size.len() * args.rate.len();
    let bar = Bar::steps("measuring", runs);
    for &shards in &args.shards {
        let mut config = Config::default();
        (config.shards, config.backend) = (shards, args.backend);
        (config.busy_poll, config.offload) = (args.busy_poll, !args.no_gso);
        if shards >= mbcast_measure::allowed_cpus().len() {
            report.note("No CPU is left for the load and the sink: they slow a shard down.");
        }
        for (&bearers, &size) in args
            .bearers
            .iter()
            .flat_map(|bearers| args.size.iter().map(move |size| (bearers, size)))
        {
            let name = format!("shards {shards}, bearers {bearers}, size {size}");
            let mut load = Load::new(bearers, args.duration);
            load.size = size;
            let mut curves = [(50.0, Vec::new()), (99.0, Vec::new())];
            for &Rate(rate) in &args.rate {
                load.rate = rate;
                let rig = Rig::start(config.clone(), &load, receiver.address())?;
                report.note(format!("Back end: {}.", rig.engine().backend()));
                let outcome = rig.run(&load, &mut receiver).with_context(|| {
                    format!("cannot run the load to the sink at {}", receiver.address())
                })?;
                table.row(row(shards, &load, &outcome));
                bar.advance(1);
                if let Some(rate) = rate {
                    report.latencies(format!("{name}, rate {rate}"), &outcome.latencies);
                    for (percentile, points) in &mut curves {
                        points.push((rate, outcome.latencies.micros(*percentile)));
                    }
                }
            }
            for (percentile, points) in curves {
                plot = plot.series(format!("{name}, p{percentile}"), points);
            }
        }
    }
    drop(bar);
    report.table(table);
    report.plot(plot);
    args.output.emit(&report)
}

fn row(shards: usize, load: &Load, outcome: &Outcome) -> Vec<Value> {
    let seconds = outcome.elapsed.as_secs_f64();
    let mut row = vec![
        shards.into(),
        load.bearers.into(),
        outcome.bytes.checked_div(outcome.packets).into(),
        load.rate.map_or("max".into(), Value::from),
        (outcome.messages as f64 / seconds).into(),
        outcome.packets.into(),
        (100.0 * outcome.loss).into(),
        outcome.packets_per_second().into(),
        (100.0 * outcome.cpu.as_secs_f64() / seconds).into(),
        outcome.packets_per_cpu_second().into(),
    ];
    if !outcome.latencies.is_empty() {
        let percentiles = [50.0, 99.0, 99.9, 100.0];
        row.extend(percentiles.map(|percentile| outcome.latencies.micros(percentile).into()));
    }
    row
}

/// Serves one sender after another, until interrupted.
fn sink(address: SocketAddr, gro: bool, json: bool) -> Result<(), Failure> {
    let cannot = || format!("cannot listen on {address}");
    let control = TcpListener::bind(address).with_context(cannot)?;
    let mut sink = Sink::open(control.local_addr()?, gro).with_context(cannot)?;
    let address = sink.local_addr();
    let listening = json!({"event": "listening", "address": address});
    print::result(json, listening, format!("listening on {address}"))?;
    loop {
        match serve_sink(&control, &mut sink) {
            Ok(packets) => {
                let counted = json!({"event": "counted", "packets": packets});
                print::result(json, counted, format!("counted {packets} packets"))?;
            }
            Err(error) => tracing::warn!(%error, "a run failed"),
        }
    }
}
