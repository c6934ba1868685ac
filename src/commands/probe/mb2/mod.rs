//! `mbcast probe mb2`

mod base;
mod bearers;
mod downlink;
mod session;
mod tmgis;
mod user_plane;

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use mbcast_mb2::Ecgi;
use mbcast_net::{Capture, Directions, Tap};

use super::report::{Checked, Report, ReportArgs};
use crate::failure::Failure;
use crate::runtime::{block_on, unless_stopped};
use crate::units::{parse_duration, parse_rate};
use session::Session;

/// Test a BM-SC's MB2 interface, as a group communication server would use it
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast probe mb2 127.0.0.1:3868 --lab --downlink 127.0.0.1:5000"
)]
pub(super) struct Args {
    /// host:port of the BM-SC, or of a Diameter relay that leads to it
    #[arg(value_name = "ADDR")]
    address: String,
    /// Connect without TLS
    #[arg(long)]
    lab: bool,
    /// Trust the authorities in this PEM file instead of the system's
    #[arg(long, value_name = "FILE", conflicts_with = "lab")]
    ca: Option<PathBuf>,
    /// The probe's certificate, as PEM
    #[arg(long, value_name = "FILE", requires = "key", conflicts_with = "lab")]
    certificate: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// The probe's Diameter name. No live server may share it: checks release all it holds
    #[arg(long, value_name = "HOST", default_value = "probe.lab.example")]
    origin_host: String,
    /// The probe's Diameter realm
    #[arg(long, value_name = "REALM", default_value = "lab.example")]
    origin_realm: String,
    /// The BM-SC's realm [default: that of the peer]
    #[arg(long, value_name = "REALM")]
    destination_realm: Option<String>,
    /// The BM-SC's name, where a relay knows several
    #[arg(long, value_name = "HOST")]
    destination_host: Option<String>,
    /// A service area to broadcast in
    #[arg(long, value_name = "ID", default_value_t = 1)]
    area: u16,
    /// A second one, apart from the first
    #[arg(long, value_name = "ID", default_value_t = 2)]
    other_area: u16,
    /// A cell to broadcast in
    #[arg(long, default_value = "001-01-0000001")]
    cell: Ecgi,
    /// The QoS class of the bearers
    #[arg(long, default_value_t = 70)]
    qci: u8,
    /// The free capacity of --area. Two checks fill it, and may displace bearers of priority 15
    #[arg(long, value_name = "RATE", value_parser = parse_bearer_rate)]
    capacity: Option<u32>,
    /// Listen here for the BM-SC's downlink: a tunnel's address, or a multicast group and port
    #[arg(long, value_name = "ADDR", value_parser = parse_downlink)]
    downlink: Option<SocketAddr>,
    /// An address of this host from which MB2-U should be refused [default: 127.0.0.2 on loopback]
    #[arg(long, value_name = "IP")]
    other_source: Option<IpAddr>,
    /// How long an answer may take
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    timeout: Duration,
    /// How long a packet or a notification may take
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    wait: Duration,
    /// How long to listen for a packet that should not come
    #[arg(long, default_value = "300ms", value_parser = parse_duration)]
    silence: Duration,
    /// Wait for a TMGI to expire only if it lasts no longer than this
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    longest_lifetime: Duration,
    /// Record the Diameter traffic, in clear, in this pcap file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    report: ReportArgs,
}

fn parse_bearer_rate(text: &str) -> Result<u32, String> {
    u32::try_from(parse_rate(text)?).map_err(|_| "MB2 cannot ask for more than 4.29Gbit".to_owned())
}

pub(super) fn parse_downlink(text: &str) -> Result<SocketAddr, String> {
    let address = text.strip_prefix("tunnel:").unwrap_or(text);
    address
        .parse()
        .map_err(|_| format!("`{text}` is not an address such as 127.0.0.1:5000"))
}

type Body = for<'a> fn(&'a mut Session) -> LocalBoxFuture<'a, Checked>;

macro_rules! checks {
    ($($name:literal, $clause:literal, $body:path;)+) => {
        &[$(($name, $clause, |session| Box::pin($body(session)))),+]
    };
}

const CHECKS: &[(&str, &str, Body)] = checks! {
    "capabilities", "RFC 6733 5.3", base::capabilities;
    "watchdog", "RFC 6733 5.5", base::watchdog;
    "answer-form", "TS 29.468 6.6", base::answer_form;
    "features", "TS 29.468 6.5", base::features;
    "heartbeat", "TS 29.468 5.6.3", base::heartbeat;
    "tmgi-allocate", "TS 29.468 5.2", tmgis::allocate;
    "tmgi-refresh", "TS 29.468 5.2", tmgis::refresh;
    "tmgi-deallocate", "TS 29.468 5.2", tmgis::deallocate;
    "tmgi-deallocate-all", "TS 29.468 5.2", tmgis::deallocate_all;
    "tmgi-unknown", "TS 29.468 5.2", tmgis::unknown;
    "tmgi-expiry", "TS 29.468 5.2", tmgis::expiry;
    "server-restart", "TS 29.468 5.6.6", tmgis::server_restart;
    "bearer-start", "TS 29.468 5.3", bearers::start;
    "bearer-start-no-tmgi", "TS 29.468 5.3", bearers::start_without_tmgi;
    "bearer-update", "TS 29.468 5.3", bearers::update;
    "bearer-update-rate", "TS 29.468 6.4.6", bearers::update_rate;
    "bearer-stop", "TS 29.468 5.3", bearers::stop;
    "bearer-overlap", "TS 29.468 5.3", bearers::overlap;
    "bearer-cell-list", "TS 29.468 6.4.6", bearers::cell_list;
    "bearer-start-time", "TS 29.468 5.3", bearers::start_time;
    "bearer-batch", "TS 29.468 5.3", bearers::batch;
    "bearer-unknown", "TS 29.468 6.4", bearers::unknown;
    "bearer-incomplete", "TS 29.468 6.4.6", bearers::incomplete;
    "admission", "TS 29.468 5.3", bearers::admission;
    "preemption", "TS 29.212 5.3.32", bearers::preemption;
    "forwarding", "TS 29.468 7", user_plane::forwarding;
    "forwarding-ends", "TS 29.468 5.3", user_plane::forwarding_ends;
    "rate-policing", "optional", user_plane::rate_policing;
    "source-policing", "optional", user_plane::source_policing;
    "missing-avp", "RFC 6733 7.1.5", base::missing_avp;
    "repeated-avp", "RFC 6733 7.1.5", base::repeated_avp;
    "malformed-avp", "RFC 6733 7.1.5", base::malformed_avp;
    "unknown-avp", "RFC 6733 4.1", base::unknown_avp;
    "unknown-command", "RFC 6733 7.1.3", base::unknown_command;
    "disconnect", "RFC 6733 5.4", base::disconnect;
};

pub(super) fn run(args: Args) -> Result<(), Failure> {
    block_on(async {
        let mut report = Report::new("mb2", &args.address, &args.report);
        let tap = Tap::default();
        let record = |path: &PathBuf| {
            let capture = File::create(path).and_then(|file| tap.start(file, Directions::Both));
            capture.map_err(|error| {
                Failure::usage(format!("cannot write {}: {error}", path.display()))
            })
        };
        let capture = args.pcap.as_ref().map(record).transpose()?;
        let mut session = Session::new(args, tap)?;
        let checked = unless_stopped(run_checks(&mut session, &mut report)).await;
        session.close().await;
        capture.map(Capture::finish).transpose()?;
        checked.and_then(|()| report.finish())
    })
}

async fn run_checks(session: &mut Session, report: &mut Report) {
    for &(name, clause, body) in CHECKS {
        report
            .check(name, clause, async |log| {
                session.log = Default::default();
                let outcome = body(session).await;
                *log = std::mem::take(&mut session.log);
                session.give_back().await;
                outcome
            })
            .await;
    }
}
