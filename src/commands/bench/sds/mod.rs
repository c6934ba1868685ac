//! `mbcast bench sds`

mod crowd;
mod findings;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::builder::RangedU64ValueParser as Ranged;
use mbcast_measure::{
    LabServer, Latencies, Report, allowed_cpus, family_cpu, pin_thread, resident_bytes,
};
use mbcast_signalling::Ids;
use mbcast_sip::Request;

use super::lab::{short_data, to_all, user};
use crate::failure::Failure;
use crate::progress::Bar;
use crate::runtime::{block_on_this_thread, unless_stopped};
use crate::units::parse_duration;
use crowd::Crowd;
use findings::Findings;

/// Time for a server to finish what it puts off, such as recording deliveries, within the measurement.
const SETTLE: Duration = Duration::from_millis(300);

/// Group short data over SIP: deliveries per CPU second, latency and memory
///
/// Starts `mbcast serve --lab`, with its database, on one CPU, and the clients on another, each on its
/// own TCP connection. One client sends to the group of all, and sends again once every other client
/// has the message and has answered.
///
/// The server's data folder is made in TMPDIR.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcast bench sds
  mbcast bench sds --clients 1000 --size 1000 --rounds 3 --json")]
pub(crate) struct Args {
    /// Clients logged on, the sender among them
    #[arg(long, value_delimiter = ',', default_value = "100,1000,10000", value_parser = Ranged::<usize>::new().range(2..=10_000))]
    clients: Vec<usize>,
    /// Bytes of payload
    #[arg(long, value_delimiter = ',', default_value = "100", value_parser = Ranged::<usize>::new().range(16..=65_000))]
    size: Vec<usize>,
    /// How long each run is
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    duration: Duration,
    /// Runs of each combination; the one with the median cost counts
    #[arg(long, default_value_t = 1, value_parser = Ranged::<usize>::new().range(1..=100))]
    rounds: usize,
    /// In turn with the server, have the SIP registrar and proxy at this address relay the same messages
    #[arg(long, value_name = "ADDR", requires = "proxy_pid")]
    proxy: Option<SocketAddr>,
    /// The proxy's process, whose CPU time counts with that of its children
    #[arg(long, value_name = "PID", requires = "proxy")]
    proxy_pid: Option<u32>,
    /// In turn with the server, measure a cluster whose nodes start with this configuration
    #[arg(long, value_name = "FILE")]
    cluster: Option<PathBuf>,
    /// That cluster's nodes. They share the server's CPU, and their CPU time is added up
    #[arg(long, default_value_t = 3, requires = "cluster", value_parser = Ranged::<usize>::new().range(1..=32))]
    nodes: usize,
    /// The first process of that cluster's database, if it is on this host, to measure its CPU time too
    #[arg(long, value_name = "PID", requires = "cluster")]
    database_pid: Option<u32>,
    #[command(flatten)]
    output: super::Output,
}

/// A server under test, and its clients.
struct Subject {
    name: &'static str,
    /// A process for each of the crowd's servers.
    pids: Vec<u32>,
    database: Option<u32>,
    crowd: Crowd,
    /// The CPU time for each of the latest log-ons, in µs.
    log_on_micros: f64,
}

struct Run {
    latencies: Latencies,
    elapsed: Duration,
    cpu: Duration,
    database_cpu: Option<Duration>,
}

impl Run {
    fn cpu_micros(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.latencies.len() as f64
    }
}

/// A MESSAGE to each recipient, or one for them all, and what marks the payload.
type Round = (Vec<Request>, Vec<u8>);

impl Subject {
    async fn of(name: &'static str, servers: &[LabServer]) -> anyhow::Result<Self> {
        let addresses: Vec<_> = servers.iter().map(|server| server.sip).collect();
        Ok(Self {
            name,
            pids: servers.iter().map(|server| server.process.id()).collect(),
            database: None,
            crowd: Crowd::new(&addresses).await?,
            log_on_micros: 0.0,
        })
    }

    async fn grow(&mut self, clients: usize) -> anyhow::Result<()> {
        let cpu = self.cpu()?;
        let joined = self.crowd.grow(clients).await?;
        self.log_on_micros = self.cpu()?.saturating_sub(cpu).as_secs_f64() * 1e6 / joined as f64;
        Ok(())
    }

    fn cpu(&self) -> std::io::Result<Duration> {
        self.pids.iter().map(|&pid| family_cpu(pid)).sum()
    }

    /// The most that any of its processes holds.
    fn resident(&self) -> std::io::Result<u64> {
        (self.pids.iter()).try_fold(0, |most, &pid| Ok(most.max(resident_bytes(pid)?)))
    }

    /// A client of each server sends in turn. Also gives the last message that a client got.
    async fn run(
        &mut self,
        duration: Duration,
        round: impl Fn(usize) -> anyhow::Result<Round>,
    ) -> anyhow::Result<(Run, Request)> {
        let mut latencies = Latencies::new();
        let (start, cpu) = (Instant::now(), self.cpu()?);
        let database = self.database;
        let database_cpu = || database.map(family_cpu).transpose();
        let (mut sender, database_before) = (0, database_cpu()?);
        loop {
            sender = (sender + 1) % self.pids.len().min(self.crowd.recipients());
            let (requests, mark) = round(sender)?;
            let delivered = self
                .crowd
                .exchange(sender, requests.into_iter(), &mark, &mut latencies)
                .await?;
            let elapsed = start.elapsed();
            if elapsed >= duration {
                tokio::time::sleep(SETTLE).await;
                let cpu = self.cpu()?.saturating_sub(cpu);
                return Ok((
                    Run {
                        latencies,
                        elapsed,
                        cpu,
                        database_cpu: (database_cpu()?.zip(database_before))
                            .map(|(after, before)| after.saturating_sub(before)),
                    },
                    delivered,
                ));
            }
        }
    }
}

fn group_message(sender: usize, size: usize) -> anyhow::Result<Round> {
    let ids = Ids::random();
    let request = short_data(sender, to_all(), ids, vec![b'x'; size])?;
    Ok((vec![request], ids.message.as_bytes().to_vec()))
}

/// What the server delivered, addressed to each recipient, for a proxy to relay.
fn copies(delivered: &Request, recipients: usize) -> Round {
    let mut template = delivered.clone();
    for name in ["Via", "From", "To", "Call-ID", "CSeq", "Content-Length"] {
        template.headers_mut().remove(name);
    }
    let copy = |index| {
        let mut request = template.clone().with_from(&user(0));
        request.set_uri(&user(index));
        request
    };
    ((1..=recipients).map(copy).collect(), Vec::new())
}

pub(crate) fn run(mut args: Args) -> Result<(), Failure> {
    args.clients.sort_unstable();
    args.clients.dedup();
    let data = tempfile::tempdir()?;
    // Made first, so that it describes the host rather than the one CPU that this thread gets.
    let findings = Findings::new();
    let cpus = allowed_cpus();
    let program = std::env::current_exe()?;
    let start = |folder: String, config| {
        LabServer::start(
            &program,
            &data.path().join(folder),
            cpus.first().copied(),
            config,
        )
    };
    let server = start("server".into(), None)?;
    let nodes = (args.cluster.iter())
        .flat_map(|config| (0..args.nodes).map(|node| start(format!("node{node}"), Some(config))))
        .collect::<Result<Vec<_>, _>>()?;
    cpus.last().copied().map_or(Ok(()), pin_thread)?;
    let measuring = measure(&args, &server, &nodes, findings);
    let report = block_on_this_thread(unless_stopped(measuring))??;
    args.output.emit(&report)
}

async fn measure(
    args: &Args,
    server: &LabServer,
    nodes: &[LabServer],
    mut findings: Findings,
) -> anyhow::Result<Report> {
    let mut ours = vec![Subject::of("mbcast", std::slice::from_ref(server)).await?];
    if !nodes.is_empty() {
        ours.push(Subject {
            database: args.database_pid,
            ..Subject::of("cluster", nodes).await?
        });
    }
    let mut proxy = match args.proxy.zip(args.proxy_pid) {
        Some((address, pid)) => Some(Subject {
            name: "proxy",
            pids: vec![pid],
            database: None,
            log_on_micros: 0.0,
            crowd: Crowd::new(&[address]).await?,
        }),
        None => None,
    };
    let bar = Bar::steps("measuring", args.clients.len() * args.size.len());
    for &clients in &args.clients {
        for subject in ours.iter_mut().chain(&mut proxy) {
            subject.grow(clients).await?;
        }
        for &size in &args.size {
            let message = |sender| group_message(sender, size);
            let (mut own_runs, mut proxy_runs, mut delivered) = (Vec::new(), Vec::new(), None);
            for subject in &mut ours {
                // The first message also lets the log-ons' after-effects pass.
                delivered = Some(subject.run(Duration::ZERO, message).await?.1);
                own_runs.push(Vec::new());
            }
            for _ in 0..args.rounds {
                for (subject, runs) in ours.iter_mut().zip(&mut own_runs) {
                    runs.push(subject.run(args.duration, message).await?.0);
                }
                if let Some((proxy, delivered)) = proxy.as_mut().zip(delivered.as_ref()) {
                    let round = |_| Ok(copies(delivered, clients - 1));
                    proxy_runs.push(proxy.run(args.duration, round).await?.0);
                }
            }
            bar.advance(1);
            for (subject, runs) in ours.iter().zip(own_runs) {
                findings.add(subject, size, runs, Some(subject.resident()?));
            }
            if let Some(proxy) = &proxy {
                findings.add(proxy, size, proxy_runs, None);
            }
        }
    }
    Ok(findings.into_report())
}
