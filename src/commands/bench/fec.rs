//! `mbcast bench fec`

use std::hint::black_box;
use std::time::{Duration, Instant};

use mbcast_fec::{Code, Kernel, Params, Schedules};
use mbcast_measure::{FecWorkload, Latencies, Plot, Report, Table, megabytes_per_second};

use crate::failure::Failure;
use crate::progress::Bar;
use crate::units::{parse_duration, parse_percent};

/// Encoding and decoding of one block in memory, on one core
///
/// Speeds are source bytes for each CPU second, and include copying the symbols in and out. A
/// schedule is solved once for each block size; encoding then holds a thread for one step at a time.
/// Flags that take a list are swept in every combination.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcast bench fec
  mbcast bench fec --fec raptorq --block-symbols 100,1000,10000 --kernel all --html fec.html")]
pub(crate) struct Args {
    /// none, raptor or raptorq
    #[arg(long, value_delimiter = ',', default_value = "raptor,raptorq")]
    fec: Vec<Code>,
    /// Source symbols in the block
    #[arg(
        long,
        value_name = "N",
        value_delimiter = ',',
        default_value = "187,1024,8192"
    )]
    block_symbols: Vec<u32>,
    /// Bytes in a symbol
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1400")]
    symbol_size: Vec<u16>,
    /// Repair symbols, as a percentage of the source symbols
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(..=1000))]
    repair: u32,
    /// The percentage of symbols lost. What FEC cannot recover is supplied as if by repair
    #[arg(long, value_delimiter = ',', default_value = "10", value_parser = parse_percent)]
    loss: Vec<f64>,
    /// best, all, or one of avx512-gfni, avx2, neon and portable
    #[arg(long, default_value = "best", value_parser = parse_kernels)]
    kernel: Kernels,
    /// How long each measurement runs
    #[arg(long, default_value = "200ms", value_parser = parse_duration)]
    duration: Duration,
    #[command(flatten)]
    output: super::Output,
}

#[derive(Clone)]
struct Kernels(Vec<Kernel>);

fn parse_kernels(text: &str) -> Result<Kernels, String> {
    let wanted = |kernel: &Kernel| match text {
        "all" => true,
        "best" => *kernel == Kernel::default(),
        name => kernel.name() == name,
    };
    let kernels = Vec::from_iter(Kernel::available().filter(wanted));
    if kernels.is_empty() {
        let names = Vec::from_iter(Kernel::available().map(Kernel::name));
        return Err(format!("this processor runs only {}", names.join(", ")));
    }
    Ok(Kernels(kernels))
}

const COLUMNS: &[(&str, &str)] = &[
    ("fec", "FEC"),
    ("kernel", "kernel"),
    ("block-symbols", "K"),
    ("symbol-size", "T"),
    ("loss-percent", "loss %"),
    ("encode-mb-per-s", "encode MB/s"),
    ("decode-mb-per-s", "decode MB/s"),
    ("copy-mb-per-s", "copy MB/s"),
    ("schedule-ms", "schedule ms"),
    ("step-p50-us", "step p50 µs"),
    ("step-p99-us", "p99"),
];

/// The figures for one combination.
struct Figures {
    encode: f64,
    decode: f64,
    copy: f64,
    schedule: Duration,
    steps: Latencies,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut series = Vec::new();
    for &code in &args.fec {
        for &size in &args.symbol_size {
            for &k in &args.block_symbols {
                let checked = Params::new(code, size).block_symbols(k).validate();
                checked.map_err(|error| Failure::usage(format!("{code}: {error}")))?;
            }
            for &kernel in &args.kernel.0 {
                series.extend(args.loss.iter().map(|&loss| (code, size, kernel, loss)));
            }
        }
    }

    let mut report = Report::new("fec");
    let mut table = Table::new(format!("One block with {}% repair", args.repair), COLUMNS);
    let mut plot = Plot::new("Speed against block size", "K", "MB/s").log_x();
    let bar = Bar::steps("measuring", series.len() * args.block_symbols.len());
    for (code, size, kernel, loss) in series {
        let name = format!("{code} {kernel} T={size} loss={loss}");
        let (mut encoding, mut decoding) = (Vec::new(), Vec::new());
        for &k in &args.block_symbols {
            let params = Params::new(code, size).block_symbols(k);
            let mut workload = FecWorkload::new(params, kernel, args.repair, loss)?;
            let figures = measure(&mut workload, args.duration)?;
            bar.advance(1);
            table.row([
                code.to_string().into(),
                kernel.name().into(),
                k.into(),
                workload.plan().oti().symbol_size().into(),
                loss.into(),
                figures.encode.into(),
                figures.decode.into(),
                figures.copy.into(),
                (figures.schedule.as_secs_f64() * 1e3).into(),
                figures.steps.micros(50.0).into(),
                figures.steps.micros(99.0).into(),
            ]);
            report.latencies(format!("step: {name} K={k}"), &figures.steps);
            encoding.push((k.into(), figures.encode));
            decoding.push((k.into(), figures.decode));
        }
        plot = plot
            .series(format!("encode {name}"), encoding)
            .series(format!("decode {name}"), decoding);
    }
    drop(bar);
    report.table(table);
    report.plot(plot);
    args.output.emit(&report)
}

fn measure(workload: &mut FecWorkload, duration: Duration) -> Result<Figures, Failure> {
    let mut copy = workload.source().to_vec();
    if workload.decode() != copy {
        return Err(Failure::job("the decoded block differs from the source"));
    }
    let started = Instant::now();
    black_box(Schedules::default().plan(workload.plan().oti()));
    let schedule = started.elapsed();

    let (mut steps, started) = (Latencies::new(), Instant::now());
    while steps.is_empty() || started.elapsed() < duration {
        let (encoder, mut ready) = (workload.load(), false);
        while !ready {
            let started = Instant::now();
            ready = encoder.step();
            steps.record(started.elapsed());
        }
    }
    let bytes = copy.len();
    Ok(Figures {
        encode: megabytes_per_second(bytes, duration, || workload.encode()),
        decode: megabytes_per_second(bytes, duration, || _ = black_box(workload.decode())),
        copy: megabytes_per_second(bytes, duration, || {
            black_box(&mut copy).copy_from_slice(workload.source())
        }),
        schedule,
        steps,
    })
}
