//! `mbcast receive`

mod procedures;
mod reception;
mod socket;

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use mbcast_flute::{Receiver, ReceiverConfig, Service, ServiceAnnouncement, Session};

use self::procedures::Procedures;
use self::reception::{Goal, Reception};
use self::socket::Downlink;
use crate::failure::Failure;
use crate::runtime;
use crate::units::{parse_duration, parse_percent, parse_size};

/// Receive FLUTE files into a folder
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
    mbcast receive --listen 127.0.0.1:4000 --out inbox --count 1\n  \
    mbcast receive --sa-file service.sa --out inbox")]
pub(crate) struct Args {
    /// A local address or a multicast group, with its port. Datagrams may be ALC packets, or whole
    /// IP packets from a tunnel downlink
    #[arg(long, value_name = "ADDR", required_unless_present = "sa_file")]
    listen: Option<SocketAddr>,
    /// Where files go, under the path of their Content-Location
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The session to receive [default: any]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..1 << 48))]
    tsi: Option<u64>,
    /// Exit after this many files [default: after those that the SA file schedules, if any]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Fail when nothing new has come for this long; 0 waits for ever
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    timeout: Duration,
    /// Take the address, the TSI, and how to repair and report from this SA file
    #[arg(long, value_name = "FILE")]
    sa_file: Option<PathBuf>,
    /// The service to receive, where the SA file has several
    #[arg(long, value_name = "ID", requires = "sa_file")]
    service: Option<String>,
    /// Make no HTTP request, whatever the SA file says
    #[arg(long, requires = "sa_file")]
    no_unicast: bool,
    /// Trust this CA, in PEM, for repair and reports over HTTPS
    #[arg(long, value_name = "FILE", requires = "sa_file")]
    ca: Option<PathBuf>,
    /// The name under which to report reception [default: random]
    #[arg(long, value_name = "ID", requires = "sa_file")]
    client_id: Option<String>,
    /// The interface on which to join the group [default: by the routing table]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Join the IPv4 group for this sender only [default: the SA file's, for a group in 232/8]
    #[arg(long, value_name = "IP")]
    source: Option<Ipv4Addr>,
    /// Keep unfinished files here, and resume them on the next run
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Refuse larger files
    #[arg(long, value_name = "SIZE", default_value = "256GiB", value_parser = parse_size)]
    max_file_size: u64,
    /// Drop this percentage of packets at random, for trials
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = parse_percent)]
    loss: f64,
    /// Print a JSON object for each file, and one with the counters at the end
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    runtime::use_small_pages();
    let announced = args
        .sa_file
        .as_deref()
        .map(|path| choose_session(path, &args))
        .transpose()?;
    let session = announced.as_ref().map(|(_, session)| session);
    let address = args
        .listen
        .or(session.map(|s| s.destination))
        .context("there is no address to listen on")?;
    let source = args.source.or_else(|| session.and_then(specific_source));
    let procedures = match &announced {
        Some((service, session)) if !args.no_unicast => {
            Some(Procedures::new(&args, service, session)?)
        }
        _ => None,
    };
    let goal = match (args.count, &announced) {
        (Some(count), _) => Goal::Count(count),
        (None, Some((service, _))) if !service.files.is_empty() => Goal::Files(
            service
                .files
                .iter()
                .map(|file| file.location.clone())
                .collect(),
        ),
        (None, _) => Goal::Endless,
    };
    let downlink = Downlink::open(address, args.interface.as_deref(), source)?;
    let mut config = ReceiverConfig::new(&args.out);
    config.tsi = session.map(|s| s.tsi).or(args.tsi);
    (config.state_dir, config.max_file_bytes) = (args.state.clone(), args.max_file_size);
    let receiver = Receiver::new(config).map_err(|error| {
        let state = args
            .state
            .as_ref()
            .map(|state| format!(" or {}", state.display()));
        Failure::usage(format!(
            "cannot write to {}{}: {error}",
            args.out.display(),
            state.unwrap_or_default()
        ))
    })?;
    let reception = Reception::new(
        &args,
        receiver,
        goal,
        session.map(|s| s.destination),
        procedures,
    );

    runtime::block_on(async move {
        let (stop, signal) = (Arc::new(AtomicBool::new(false)), runtime::stop_signal()?);
        let stopper = stop.clone();
        tokio::spawn(async move {
            signal.await;
            stopper.store(true, Ordering::Relaxed);
        });
        tracing::info!("listening on {}", downlink.address());
        tokio::task::spawn_blocking(move || reception.run(&downlink, &stop)).await?
    })
}

fn choose_session(path: &Path, args: &Args) -> Result<(Service, Session), Failure> {
    /// Past the parser's own limit, which it names.
    const MAX_BYTES: u64 = 16 << 20;
    let refuse = |cause: String| Failure::usage(format!("{}: {cause}", path.display()));
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes));
    read.map_err(|error| refuse(error.to_string()))?;
    let announcement =
        ServiceAnnouncement::parse(&bytes).map_err(|error| refuse(error.to_string()))?;
    let mut matching = announcement.sessions().filter(|(service, session)| {
        args.service.as_ref().is_none_or(|id| *id == service.id)
            && args.tsi.is_none_or(|tsi| tsi == session.tsi)
    });
    if let (Some((service, session)), None) = (matching.next(), matching.next()) {
        tracing::info!(
            "service {}: TSI {} on {}",
            service.id,
            session.tsi,
            session.destination
        );
        return Ok((service.clone(), session.clone()));
    }
    let choices: String = (announcement.sessions())
        .map(|(service, session)| format!("\n  --service {} --tsi {}", service.id, session.tsi))
        .collect();
    Err(refuse(match choices.is_empty() {
        true => "it announces no FLUTE session".into(),
        false => format!("choose one of its sessions:{choices}"),
    }))
}

/// RFC 4607: a group in 232/8 can only be joined for a source. Elsewhere a gateway may send from
/// another address than the announced one.
fn specific_source(session: &Session) -> Option<Ipv4Addr> {
    match (session.destination, session.source?) {
        (SocketAddr::V4(group), std::net::IpAddr::V4(source)) if group.ip().octets()[0] == 232 => {
            Some(source)
        }
        _ => None,
    }
}
