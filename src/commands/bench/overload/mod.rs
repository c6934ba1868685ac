//! `mbcast bench overload`

mod flood;
mod stall;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::builder::RangedU64ValueParser as Ranged;
use mbcast_measure::{
    Process, Report, Table, allowed_cpus, family_cpu, pin_thread, resident_bytes,
};

use crate::deployment::Addresses;
use crate::failure::Failure;
use crate::progress::Bar;
use crate::runtime::{block_on_this_thread, unless_stopped};
use crate::units::{format_size, parse_duration, parse_size};
use flood::{Flood, Pace, Tally};
use stall::Stalled;

/// Longer than a failed delivery waits to be sent again.
const DRAIN_LIMIT: Duration = Duration::from_secs(120);
/// How long a server may refuse everything before the overload has begun.
const RECOVERY_LIMIT: Duration = Duration::from_secs(30);
const SAMPLE: Duration = Duration::from_millis(50);

/// Overload a server, and see that memory is bounded, refusals are clean and emergencies get through
///
/// Starts `mbcast serve --lab` on one CPU under a memory cap, and finds the rate of group short data
/// that it sustains. Then offers half of that, a multiple of it beside stalled connections, and half
/// again. Emergency messages go to the same recipients throughout. The exit status is 1 if one of
/// those fails, an accepted message is lost, a refusal is unclean, or service is not normal afterwards.
///
/// The server's data folder is made in TMPDIR.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast bench overload --factor 5 --duration 1m")]
pub(crate) struct Args {
    /// Clients in the group; each sends to all the others
    #[arg(long, default_value_t = 50, value_parser = Ranged::<usize>::new().range(2..=1000))]
    clients: usize,
    /// The overload, in times the sustainable rate
    #[arg(long, default_value_t = 3, value_parser = Ranged::<u32>::new().range(2..=100))]
    factor: u32,
    /// How long the overload lasts; each other phase takes a tenth of it
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
    /// Connections that stall during the overload, on SIP, MSRP and HTTP
    #[arg(long, default_value_t = 1000, value_parser = Ranged::<usize>::new().range(0..=8000))]
    stalled: usize,
    /// The server's limit on its heap and stacks (`ulimit -d`)
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = parse_size)]
    memory: u64,
    /// The server's configuration file, to try other limits
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    output: super::Output,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let data = tempfile::tempdir()?;
    // Made first, so that it describes the host rather than the one CPU that this thread gets.
    let mut report = Report::new("overload");
    let cpus = allowed_cpus();
    let (server, addresses) = start(&args, data.path(), cpus.first().copied())?;
    cpus.last().copied().map_or(Ok(()), pin_thread)?;
    let bar = Bar::busy("overloading");
    let measuring = measure(&args, server.id(), &addresses, &mut report);
    let faults = block_on_this_thread(unless_stopped(measuring))??;
    drop(bar);
    args.output.emit(&report)?;
    match faults.is_empty() {
        true => Ok(()),
        false => Err(Failure::job(faults.join("; "))),
    }
}

/// The shell sets the cap, which has to be there before the allocator reserves its first arena.
fn start(args: &Args, data: &Path, cpu: Option<usize>) -> anyhow::Result<(Process, Addresses)> {
    let mut command = Command::new("sh");
    command
        .args(["-c", "ulimit -d \"$0\" && exec \"$@\""])
        .arg((args.memory >> 10).to_string())
        .arg(std::env::current_exe()?)
        .args(["serve", "--lab", "--free-ports", "--json", "--data"])
        .arg(data)
        .args(
            args.config
                .iter()
                .flat_map(|file| [Path::new("--config"), file]),
        )
        .env_remove("MBCAST_CONFIG")
        .env("MBCAST_LOG", "error");
    let (output, writer) = std::io::pipe()?;
    let server = Process::start(command.stdout(writer), cpu)?;
    drop(command);
    let ready = serde_json::Deserializer::from_reader(output)
        .into_iter()
        .next();
    Ok((server, ready.context("the server did not start")??))
}

struct Phase {
    name: &'static str,
    /// How long requests were made, and how much longer until the last was delivered.
    times: (Duration, Duration),
    cpu_share: f64,
    peak_bytes: u64,
    ordinary: Tally,
    emergency: Tally,
}

/// Keeps up `pace` for `duration`, and then waits until nothing is on its way.
async fn phase(
    name: &'static str,
    (flood, pid): (&Flood, u32),
    pace: Pace,
    duration: Duration,
) -> anyhow::Result<Phase> {
    let (start, cpu, mut peak_bytes) = (Instant::now(), family_cpu(pid)?, 0);
    let work = async {
        flood.run(pace, duration).await?;
        let (offered, cpu) = (start.elapsed(), family_cpu(pid)?.saturating_sub(cpu));
        while !flood.is_drained() && start.elapsed() < offered + DRAIN_LIMIT {
            tokio::time::sleep(SAMPLE).await;
        }
        anyhow::Ok((offered, cpu.as_secs_f64() / offered.as_secs_f64()))
    };
    let watch = async {
        while let Ok(bytes) = resident_bytes(pid) {
            peak_bytes = peak_bytes.max(bytes);
            tokio::time::sleep(SAMPLE).await;
        }
    };
    let (offered, cpu_share) = tokio::select! {
        outcome = work => outcome?,
        () = watch => anyhow::bail!("the server died in the phase `{name}`, at {}", format_size(peak_bytes)),
    };
    let [ordinary, emergency] = flood.take();
    Ok(Phase {
        name,
        times: (offered, start.elapsed() - offered),
        cpu_share,
        peak_bytes,
        ordinary,
        emergency,
    })
}

async fn measure(
    args: &Args,
    pid: u32,
    addresses: &Addresses,
    report: &mut Report,
) -> anyhow::Result<Vec<String>> {
    let sip: SocketAddr = addresses.sip.context("the server has no SIP address")?;
    let flood = Flood::start(sip, args.clients).await?;
    let (subject, short) = ((&flood, pid), args.duration / 10);
    phase("warm-up", subject, Pace::Sustainable, short / 4).await?;
    // A short phase on a busy host can pass while the server is still congested from the warm-up.
    let deadline = Instant::now() + RECOVERY_LIMIT;
    let sustainable = loop {
        let tried = phase("sustainable", subject, Pace::Sustainable, short).await?;
        if tried.ordinary.accepted > 0 {
            break tried;
        }
        ensure!(Instant::now() < deadline, "the server accepted nothing");
    };
    let busy = sustainable.times.0 + sustainable.times.1;
    let rate = sustainable.ordinary.accepted as f64 / busy.as_secs_f64();
    let before = phase("before", subject, Pace::Rate(rate / 2.0), short).await?;
    let stalled = Stalled::start(addresses, args.clients + 1, args.stalled).await?;
    let pace = Pace::Rate(rate * f64::from(args.factor));
    let overload = phase("overload", subject, pace, args.duration).await?;
    report.note(stalled.end(&flood).await?);
    let after = phase("after", subject, Pace::Rate(rate / 2.0), short).await?;

    let mut faults = Vec::new();
    if after.ordinary.refused > 0 {
        faults.push("requests were still refused after the overload".into());
    }
    let phases = [sustainable, before, overload, after];
    for Phase {
        name,
        ordinary,
        emergency,
        ..
    } in &phases
    {
        let wrong = [
            (
                emergency.sent.saturating_sub(emergency.delivered),
                "emergency messages failed",
            ),
            (
                ordinary.owed.saturating_sub(ordinary.delivered),
                "accepted copies were lost",
            ),
            (
                ordinary.failed,
                "requests were neither accepted nor refused cleanly",
            ),
        ];
        let found = wrong.into_iter().filter(|(count, _)| *count > 0);
        faults.extend(found.map(|(count, what)| format!("{name}: {count} {what}")));
    }
    describe(&phases, report);
    report.note(format!(
        "The server's heap and stacks were capped at {}.",
        format_size(args.memory)
    ));
    report.note(
        "A clean refusal is 500 or 503 with Retry-After. Latency is from sending to each delivery.",
    );
    Ok(faults)
}

fn describe(phases: &[Phase], report: &mut Report) {
    let columns = [
        ("phase", "phase"),
        ("sent-per-s", "sent/s"),
        ("sent", "sent"),
        ("accepted", "accepted"),
        ("refused", "refused"),
        ("failed", "failed"),
        ("delivered", "copies"),
        ("p50-ms", "p50 ms"),
        ("p99-ms", "p99 ms"),
    ];
    let mut ordinary = Table::new("Ordinary group messages", &columns);
    let mut emergency = Table::new("Emergency messages", &columns);
    let columns = [
        ("phase", "phase"),
        ("cpu-percent", "CPU %"),
        ("peak-mb", "peak resident MB"),
        ("drain-s", "s to drain"),
    ];
    let mut server = Table::new("The server", &columns);
    for phase in phases {
        let kinds = [
            ("ordinary", &mut ordinary, &phase.ordinary),
            ("emergency", &mut emergency, &phase.emergency),
        ];
        for (kind, table, tally) in kinds {
            table.row([
                phase.name.into(),
                (tally.sent as f64 / phase.times.0.as_secs_f64()).into(),
                tally.sent.into(),
                tally.accepted.into(),
                tally.refused.into(),
                tally.failed.into(),
                tally.delivered.into(),
                (tally.latencies.micros(50.0) / 1e3).into(),
                (tally.latencies.micros(99.0) / 1e3).into(),
            ]);
            report.latencies(format!("{kind}, {}", phase.name), &tally.latencies);
        }
        server.row([
            phase.name.into(),
            (100.0 * phase.cpu_share).into(),
            (phase.peak_bytes as f64 / 1e6).into(),
            phase.times.1.as_secs_f64().into(),
        ]);
    }
    [ordinary, emergency, server]
        .into_iter()
        .for_each(|table| report.table(table));
}
