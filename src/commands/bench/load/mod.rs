//! `mbcast bench load`

mod api;
mod audit;
mod fleet;
mod miss;
mod rates;
mod settings;
mod traffic;
mod watch;

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::builder::RangedU64ValueParser as Ranged;
use futures_util::future::join_all;
use mbcast_measure::resident_bytes;
use rustix::fs::FileType;
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::commands::client::{open_downlink, parse_keep_alive};
use crate::failure::Failure;
use crate::progress::Bar;
use crate::runtime;
use crate::units::parse_duration;
use fleet::Fleet;
use rates::Rates;
use settings::Setting;
use watch::Watch;

/// Put a mixed load on running servers, and audit that nothing acknowledged is lost or shown twice
///
/// The servers must be in lab mode. The clients keep their own record, reconnect and fail over, so
/// servers may be killed, frozen or restarted meanwhile. "ready" on standard error marks the start.
/// The exit status is 1 if anything was lost or shown twice.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcast bench load --duration 1m
  mbcast bench load --server 127.0.0.1:5060,127.0.0.1:6060 --keep-alive 500ms --rates sds=100,file=1 --json")]
pub(crate) struct Args {
    /// The servers or SIP proxies, over which the clients spread
    #[arg(
        long,
        value_name = "HOST:PORT",
        value_delimiter = ',',
        default_value = "127.0.0.1:5060"
    )]
    server: Vec<String>,
    /// Their admin APIs
    #[arg(
        long,
        value_name = "URL",
        value_delimiter = ',',
        default_value = "http://127.0.0.1:8081"
    )]
    admin_url: Vec<Url>,
    /// Where files are uploaded [default: ask the server]
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    content_url: Vec<Url>,
    /// The BM-SC's xMB roots, such as http://127.0.0.1:8090/xmb/v1.0 [default: make no xMB changes]
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    xmb_url: Vec<Url>,
    /// Groups that carry ordinary traffic
    #[arg(long, default_value_t = 4, value_parser = Ranged::<usize>::new().range(1..=1000))]
    groups: usize,
    /// Clients in each group
    #[arg(long, default_value_t = 4, value_parser = Ranged::<usize>::new().range(2..=1000))]
    members: usize,
    /// Requests a second of each kind, over all groups; a kind that is not named is left out
    #[arg(long, value_name = "KIND=RATE,...", default_value = rates::USUAL)]
    rates: Rates,
    /// How long to go on [default: until SIGINT, SIGTERM, or the end of a pipe on standard input]
    #[arg(long, value_parser = parse_duration)]
    duration: Option<Duration>,
    /// The longest wait, afterwards, for what is still on its way
    #[arg(long, value_name = "DURATION", default_value = "90s", value_parser = parse_duration)]
    settle: Duration,
    /// Ping a server after this much silence, and give it up after as much again
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_keep_alive)]
    keep_alive: Duration,
    /// Where the clients hear broadcast: tunnel:ADDR or multicast:IFACE
    #[arg(long)]
    downlink: Option<String>,
    /// Processes on this host whose memory and open files are to be reported over time
    #[arg(long, value_name = "PID", value_delimiter = ',')]
    watch: Vec<u32>,
    #[command(flatten)]
    output: super::Output,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    if (args.groups + 1) * args.members > fleet::MAX_CLIENTS {
        return Err(Failure::usage(format!(
            "--groups and the emergency group need more than the lab's {} spare users",
            fleet::MAX_CLIENTS
        )));
    }
    if let Some(pid) = args.watch.iter().find(|pid| resident_bytes(**pid).is_err()) {
        return Err(Failure::usage(format!(
            "--watch: there is no process {pid}"
        )));
    }
    runtime::block_on(async {
        let signal = runtime::stop_signal()?;
        let downlink = args.downlink.as_deref().map(open_downlink).transpose()?;
        let fleet = Arc::new(Fleet::start(&args, downlink).await?);
        let mut settings = settings::prepare(&args, &fleet).await?;
        writeln!(std::io::stderr(), "ready")?;
        fleet.audit.lock().start();
        let bar = Bar::busy("under load");

        let stop = CancellationToken::new();
        let changes = settings.iter_mut().map(|one| one.run(&fleet, &stop));
        let (watches, ..) = tokio::join!(
            join_all(args.watch.iter().map(|pid| Watch::run(*pid, &stop))),
            async {
                tokio::select! {
                    () = signal => {}
                    () = end(args.duration) => {}
                }
                fleet.audit.lock().stop();
                stop.cancel();
            },
            traffic::run(&fleet, &args.rates, &stop),
            join_all(changes),
        );

        drop(bar);
        let bar = Bar::busy("waiting for what is on its way");
        let deadline = Instant::now() + args.settle;
        join_all(settings.iter_mut().map(|one| one.finish(&fleet, deadline))).await;
        while !fleet.audit.lock().is_complete() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        tokio::join!(fleet.leave(), join_all(settings.iter().map(Setting::tidy)));
        let (mut report, faults) = fleet.audit.lock().report();
        watches.iter().for_each(|one| one.describe(&mut report));
        drop(bar);
        args.output.emit(&report)?;
        match faults {
            0 => Ok(()),
            _ => Err(Failure::job(format!("{faults} were lost or shown twice"))),
        }
    })
}

async fn end(duration: Option<Duration>) {
    let piped = rustix::fs::fstat(std::io::stdin())
        .is_ok_and(|status| FileType::from_raw_mode(status.st_mode) == FileType::Fifo);
    match duration {
        Some(duration) => tokio::time::sleep(duration).await,
        // A pipe that fails has ended too.
        None if piped => {
            drop(tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await)
        }
        None => std::future::pending().await,
    }
}
