//! `mbcast bench console`

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use http::Method;
use mbcast_access::Scope;
use mbcast_control::{Group, User};
use mbcast_engine::Engine;
use mbcast_measure::{Load, Receiver, Report, Rig, Table};
use mbcast_net::{Dialer, Tap, Tls};
use tokio::task::block_in_place;
use tokio::time::MissedTickBehavior;

use super::dip::{Cost, Dip};
use crate::admin::Admin;
use crate::config::Config;
use crate::deployment::Deployment;
use crate::deployment::certificates::OwnCertificates;
use crate::failure::Failure;
use crate::progress::Bar;

/// The bearers that each message of the load goes to, as in `bench fanout`.
const FAN_OUT: usize = 100;
const GROUP_SIZE: usize = 100;
/// The console's period.
const PERIOD: Duration = Duration::from_secs(1);
/// The time over which packets are counted. Six fit a period, with room for slow answers.
const SLICE: Duration = Duration::from_millis(125);
const BEARER_RATE: u32 = 8000;
const PATIENCE: Duration = Duration::from_secs(300);

type Query = &'static [(&'static str, &'static str)];
const PAGE: Query = &[("limit", "25")];

/// A scrape, and what the console's pages ask for each second: more than any one page does.
const WATCHED: &[(&str, Query)] = &[
    ("metrics", &[]),
    ("api/v1/status/summary", &[]),
    ("api/v1/status/bearers", PAGE),
    ("api/v1/status/groups", PAGE),
    ("api/v1/status/files", PAGE),
    ("api/v1/status/mb2-bearers", PAGE),
];

/// What a person asks for now and then. A search that finds nothing reads the whole list.
const ASKED: &[(&str, Query)] = &[
    ("api/v1/users", PAGE),
    ("api/v1/users", &[("search", "nobody")]),
    ("api/v1/status/bearers", &[("search", "nothing")]),
];

/// What an open console and a scrape each second cost the fan-out
///
/// A whole server runs here, with TLS and tokens, under the saturating load of `bench fanout`. Once
/// a second a watcher makes the console's requests; no browser runs. The packets sent meanwhile are
/// compared with those just before and after, so that a drift of the machine cancels out. The same
/// is reckoned for a moment when nobody watches, which shows the method's own error.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast bench console --bearers 10000 --users 100000")]
pub(crate) struct Args {
    /// Idle MB2 bearers that the server holds beside those of the load
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=20_000))]
    bearers: u16,
    /// Users in the directory, in groups of 100
    #[arg(long, default_value_t = 10_000)]
    users: u32,
    /// Times to watch, one a second
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u16).range(2..))]
    rounds: u16,
    #[command(flatten)]
    output: super::Output,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let folder = tempfile::tempdir()?;
    // Bound and never read: the idle bearers' packets have to go somewhere.
    let downlink = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut config = config(&args);
    config.data = Some(folder.path().into());
    config.bmsc.downlinks = vec![mbcast_bmsc::Downlink::Tunnel(downlink.local_addr()?)];
    let report = crate::runtime::block_on(async {
        let _bar = Bar::busy("measuring");
        let deployment = Deployment::start(config, Tap::default()).await?;
        let (load, receiver) = (Load::new(FAN_OUT, PERIOD), Receiver::local(true)?);
        let engine = deployment.services.engine.clone();
        let rig = block_in_place(|| Rig::on(engine, &load, receiver.address()))?;
        let report = measure(&args, &deployment, &rig, receiver).await;
        deployment.shutdown().await;
        report
    })?;
    args.output.emit(&report)
}

fn config(args: &Args) -> Config {
    let mut config = Config::default();
    config.use_free_ports();
    config.engine.shards = 1;
    let ids: Vec<_> = (1..=args.users)
        .map(|n| format!("sip:user{n}@bench.example"))
        .collect();
    let mcdata = &mut config.mcdata;
    mcdata.users = ids.iter().map(User::new).collect();
    mcdata.groups = (ids.chunks(GROUP_SIZE).enumerate())
        .map(|(n, members)| Group::new(format!("sip:group{n}@bench.example"), members))
        .collect();
    mcdata.mbms.more_areas = (2..=args.bearers).map(|area| vec![area]).collect();
    mcdata.mbms.rate = BEARER_RATE;
    config
}

async fn measure(
    args: &Args,
    deployment: &Deployment,
    rig: &Rig,
    mut receiver: Receiver,
) -> Result<Report, Failure> {
    let all_up = async {
        let bearers = || deployment.services.control.status().bearers;
        while !bearers().iter().all(|bearer| bearer.active) {
            tokio::time::sleep(PERIOD / 4).await;
        }
    };
    (tokio::time::timeout(PATIENCE, all_up).await).context("the bearers did not all come up")?;
    let admin = Arc::new(connect(deployment)?);
    ask(&admin, WATCHED).await?;

    let engine = deployment.services.engine.clone();
    let watcher = tokio::spawn(watch(admin.clone(), engine, args.rounds));
    // The load begins a period before the watching, and outlasts it.
    let load = Load::new(FAN_OUT, PERIOD * (u32::from(args.rounds) + 2));
    let outcome = block_in_place(|| rig.run(&load, &mut receiver))?;
    let outlasted = watcher.is_finished();
    let rounds = watcher.await??;
    let mut asked = Vec::new();
    for _ in 0..args.rounds {
        asked.push(ask(&admin, ASKED).await?);
    }

    let mut report = Report::new("console");
    report.note(format!(
        "{} users and {} idle bearers; the load fans out to {FAN_OUT} more. The sink counted {:.0} packets/s, and lost {:.2}%.",
        args.users, args.bearers, outcome.packets_per_second(), 100.0 * outcome.loss
    ));
    if !outlasted {
        report.note(
            "The load ended before the watching: this host is too busy for the ratios to hold.",
        );
    }
    report.table(throughput(&rounds));
    let columns = [
        ("request", "request"),
        ("bytes", "bytes"),
        ("ms", "median ms"),
    ];
    let mut table = Table::new("Answers", &columns);
    let answers = Vec::from_iter(rounds.into_iter().map(|round| round.answers));
    add_answers(&mut table, WATCHED, &answers);
    add_answers(&mut table, ASKED, &asked);
    report.table(table);
    Ok(report)
}

fn connect(deployment: &Deployment) -> Result<Admin, Failure> {
    let base = &deployment.base;
    let ca = std::fs::read_to_string(OwnCertificates::of(base.folder()).ca())?;
    let dialer = Dialer::new().tls(Tls::from_pem(None, Some(&ca))?);
    let url = (deployment.addresses.admin.as_ref()).context("the server has no admin port")?;
    let token = base
        .key
        .issue("bench", Scope::Viewer, Duration::from_hours(48));
    Ok(Admin::new(dialer, url.parse()?, Some(token)))
}

/// The size of each answer, and the time that it took.
async fn ask(admin: &Admin, requests: &[(&str, Query)]) -> Result<Vec<(usize, Duration)>, Failure> {
    let mut answers = Vec::new();
    for (path, query) in requests {
        let (path, start) = (Vec::from_iter(path.split('/')), Instant::now());
        let body = admin.open(Method::GET, &path, query, None).await?;
        answers.push((admin.read(body).await?.len(), start.elapsed()));
    }
    Ok(answers)
}

/// What happened in one period.
struct Round {
    watched: Dip,
    unwatched: Dip,
    answers: Vec<(usize, Duration)>,
}

async fn watch(admin: Arc<Admin>, engine: Engine, rounds: u16) -> Result<Vec<Round>, Failure> {
    let mut periods = tokio::time::interval_at((Instant::now() + PERIOD).into(), PERIOD);
    periods.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (sent, mut done) = (|| engine.status().packets_sent, Vec::new());
    for _ in 0..rounds {
        periods.tick().await;
        let (watched, answers) = Dip::during(sent, SLICE, ask(&admin, WATCHED)).await;
        let (unwatched, ()) = Dip::during(sent, SLICE, async {}).await;
        done.push(Round {
            watched,
            unwatched,
            answers: answers?,
        });
    }
    Ok(done)
}

fn throughput(rounds: &[Round]) -> Table {
    let columns = [
        ("case", "once a second"),
        ("packets-per-s", "packets/s around it"),
        ("ratio", "ratio"),
        ("error", "± at 95%"),
    ];
    let mut table = Table::new("Fan-out, against that with nothing beside it", &columns);
    let watched = Vec::from_iter(rounds.iter().map(|round| round.watched));
    let unwatched = Vec::from_iter(rounds.iter().map(|round| round.unwatched));
    for (case, dips) in [
        ("a scrape and the console", watched),
        ("nothing", unwatched),
    ] {
        let cost = Cost::of(&dips, PERIOD);
        let figures = [cost.rate, cost.ratio, cost.error].map(Into::into);
        table.row([case.into()].into_iter().chain(figures));
    }
    table
}

fn add_answers(table: &mut Table, requests: &[(&str, Query)], rounds: &[Vec<(usize, Duration)>]) {
    for (index, (path, query)) in requests.iter().enumerate() {
        let query: String = query
            .iter()
            .map(|(key, value)| format!("?{key}={value}"))
            .collect();
        let times = rounds
            .iter()
            .map(|round| round[index].1.as_secs_f64() * 1e3);
        let request = format!("/{path}{query}");
        table.row([
            request.into(),
            rounds[0][index].0.into(),
            median(times).into(),
        ]);
    }
}

/// Of at least one figure.
fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
