//! `mbcast bench delivery`

mod live;
mod model;

use mbcast_measure::{Report, Table};
use serde_json::Value;

use crate::failure::Failure;
use crate::progress::Bar;
use crate::units::{format_size, parse_percent, parse_rate, parse_size};

/// Count the bytes that a file costs to reach a group, as the planner learns the loss
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mbcast bench delivery --clients 50\n  mbcast bench delivery --simulate --clients 100000"
)]
pub(super) struct Args {
    /// Receivers. Each writes its copy to a temporary folder, unless they are simulated
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(2..=10_000_000))]
    clients: u32,
    /// The size of the file
    #[arg(long, default_value = "10MB", value_parser = parse_size)]
    size: u64,
    /// The percentage of broadcast packets that each receiver loses
    #[arg(long, default_value = "5", value_parser = parse_percent)]
    loss: f64,
    /// Mean lengths of a run of lost packets; with 1 each is lost by its own chance
    #[arg(long, value_delimiter = ',', default_value = "1,20", value_parser = clap::value_parser!(u32).range(1..))]
    burst: Vec<u32>,
    /// Files sent in turn. The planner knows nothing before the first
    #[arg(long, default_value_t = 2)]
    files: u32,
    /// The rate of the broadcast
    #[arg(long, default_value = "10Mbit", value_parser = parse_rate)]
    rate: u64,
    /// Run the planner against a model of the receivers, with no sockets or files
    #[arg(long)]
    simulate: bool,
    #[command(flatten)]
    output: super::Output,
}

/// What one file cost.
struct Cost {
    /// `None` if the BM-SC chose.
    repair_percent: Option<u16>,
    /// Counted as IP packets.
    broadcast_bytes: u64,
    repair_bytes: u64,
    /// Receivers that needed a repair.
    repairs: u64,
    /// In the busiest second: requests, and bytes.
    peak: Option<(u64, u64)>,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    if args.size == 0 || args.loss >= 100.0 {
        return Err(Failure::usage(
            "--size must be more than 0, and --loss less than 100",
        ));
    }
    let mut columns = vec![
        ("burst", "burst"),
        ("file", "file"),
        ("repair-percent", "FEC %"),
        ("broadcast", "broadcast"),
        ("repair", "repair"),
        ("total", "total"),
        ("repairs", "repairs"),
    ];
    columns.extend(
        [
            ("peak-repairs-per-s", "peak repairs/s"),
            ("peak-repair-mbit-per-s", "peak Mbit/s"),
        ]
        .iter()
        .filter(|_| args.simulate),
    );
    let title = format!(
        "{} to {} clients at {}% loss, in copies of the file",
        format_size(args.size),
        args.clients,
        args.loss
    );
    let mut table = Table::new(&title, &columns);
    for &burst in &args.burst {
        let _bar = Bar::busy(&format!("delivering, with bursts of {burst}"));
        let costs = if args.simulate {
            model::run(&args, burst)
        } else {
            crate::runtime::block_on(live::run(&args, burst))?
        };
        for (number, cost) in (1_u32..).zip(costs) {
            let copies = [
                cost.broadcast_bytes,
                cost.repair_bytes,
                cost.broadcast_bytes + cost.repair_bytes,
            ];
            let mut row: Vec<Value> = vec![burst.into(), number.into(), cost.repair_percent.into()];
            row.extend(copies.map(|bytes| Value::from(bytes as f64 / args.size as f64)));
            row.push(cost.repairs.into());
            row.extend(
                cost.peak.into_iter().flat_map(|(requests, bytes)| {
                    [requests.into(), Value::from(bytes as f64 * 8e-6)]
                }),
            );
            table.row(row);
        }
    }
    let mut report = Report::new("delivery");
    report.table(table);
    report.note(format!("Unicast costs {} copies. Broadcast counts IP packets, and repair the bytes of HTTP bodies.", args.clients));
    report.note(match args.simulate {
        true => "A model: the planner is the real one; receivers, loss and the FEC code are not.",
        false => "Every copy had the sender's SHA-256.",
    });
    args.output.emit(&report)
}
