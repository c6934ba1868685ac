//! `mbcast probe xmb`

mod call;
mod delivery;
mod life;
mod peer;
mod resources;
mod site;
mod tunnel;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use mbcast_net::Tls;
use mbcast_xmb::Spelling;
use serde::Deserialize;
use serde::de::IntoDeserializer;
use url::{Host, Url};

use self::peer::Peer;
use self::site::Site;
use self::tunnel::Tunnel;
use super::mb2::parse_downlink;
use super::report::{Report, ReportArgs};
use crate::failure::Failure;
use crate::runtime;
use crate::units::parse_duration;

/// Test a BM-SC's xMB interface, as a content provider
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast probe xmb http://127.0.0.1:8090 --lab --downlink tunnel:127.0.0.1:5000"
)]
pub(super) struct Args {
    /// The API; /xmb/v1.0 is added to a URL without a path
    url: Url,
    /// Allow a URL without TLS
    #[arg(long)]
    lab: bool,
    /// A bearer token
    #[arg(long, env = "MBCAST_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The authorities to trust, as PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The probe's certificate, as client and for --listen
    #[arg(long, value_name = "FILE", requires = "key")]
    certificate: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// Listen here for the BM-SC's downlink tunnel, to check what goes on air
    #[arg(long, value_name = "ADDR", value_parser = parse_downlink)]
    downlink: Option<SocketAddr>,
    /// Serve files to pull, and take pushed notifications, here [default: loopback, for a BM-SC on this host]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The URL by which the BM-SC reaches --listen
    #[arg(long, value_name = "URL", requires = "listen")]
    public_url: Option<Url>,
    /// A geographical-area for the probe's sessions; may be repeated
    #[arg(long)]
    area: Vec<String>,
    /// How sessions are written: annex-b nests them, and tables has them flat, as clause 5 does
    #[arg(long, default_value = "annex-b", value_parser = parse_spelling)]
    spelling: Spelling,
    /// How long to wait for something to happen
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    timeout: Duration,
    /// The longest time from the start of a push to its first packet that passes
    #[arg(long, default_value = "2s", value_parser = parse_duration)]
    max_air_time: Duration,
    #[command(flatten)]
    report: ReportArgs,
}

/// By the names that `external-bmsc.xmb-spelling` has.
fn parse_spelling(text: &str) -> Result<Spelling, serde::de::value::Error> {
    Spelling::deserialize(text.into_deserializer())
}

/// What the checks work with.
struct Probe {
    peer: Peer,
    site: Option<Site>,
    tunnel: Option<Tunnel>,
    areas: Vec<String>,
    max_air_time: Duration,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    match args.url.scheme() {
        "https" => {}
        "http" if args.lab => {}
        _ => {
            return Err(Failure::usage(format!(
                "{} is not an https URL; --lab allows http",
                args.url
            )));
        }
    }
    runtime::block_on(async {
        let probe = prepare(&args).await?;
        let mut report = Report::new("xmb", probe.peer.base(), &args.report);
        let checked = runtime::unless_stopped(run_checks(&probe, &mut report)).await;
        probe.peer.clean_up().await;
        checked.and_then(|()| report.finish())
    })
}

async fn prepare(args: &Args) -> Result<Probe, Failure> {
    let load = |own: bool| {
        let [certificate, key] =
            [&args.certificate, &args.key].map(|path| path.as_deref().filter(|_| own));
        let files = crate::tls::files(args.ca.as_deref(), certificate, key);
        (args.url.scheme() == "https")
            .then(|| Tls::load(&files))
            .transpose()
            .map_err(Failure::usage)
    };
    let (own, anonymous) = (load(true)?, load(false)?);
    let certified = own.clone().filter(|_| args.certificate.is_some());
    let local = match args.url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    // A BM-SC elsewhere must not be sent to its own loopback.
    let listen = args.listen.or(local.then(|| ([127, 0, 0, 1], 0).into()));
    let tunnel = match args.downlink {
        Some(group) if group.ip().is_multicast() => {
            return Err(Failure::usage(
                "--downlink: the xMB probe listens to a tunnel, not to native multicast",
            ));
        }
        Some(address) => Some(Tunnel::bind(address).await?),
        None => None,
    };
    Ok(Probe {
        site: listen
            .map(|address| Site::start(address, args.public_url.as_ref(), certified))
            .transpose()?,
        peer: Peer::new(args, own, anonymous),
        tunnel,
        areas: args.area.clone(),
        max_air_time: args.max_air_time,
    })
}

async fn run_checks(probe: &Probe, report: &mut Report) {
    macro_rules! checks {
        ($($name:literal $clause:literal $body:path;)+) => {$(
            report.check($name, concat!("TS 29.116 ", $clause), async |log| Box::pin($body(probe, log)).await).await;
            probe.peer.clean_up().await;
        )+};
    }
    checks! {
        "service-create" "5.2.1.2.2" resources::service_create;
        "service-defaults" "5.2.1.1" resources::service_defaults;
        "service-list" "5.2.1.2.5" resources::service_list;
        "service-patch" "5.2.1.2.3.1" resources::service_patch;
        "service-put" "5.2.1.2.3.2" resources::service_put;
        "service-delete" "5.2.1.2.4" resources::service_delete;
        "features-optional" "9.1" resources::features_optional;
        "features-required" "9.1" resources::features_required;
        "session-defaults" "5.2.2.1" resources::session_defaults;
        "session-list" "5.2.2.2.5" resources::session_list;
        "session-patch" "5.2.2.2.3.1" resources::session_patch;
        "session-put" "5.2.2.2.3.2" resources::session_put;
        "session-delete" "5.2.2.2.4" resources::session_delete;
        "error-not-found" "5.2.2.2.5" resources::not_found;
        "error-malformed" "5.1.2" resources::malformed;
        "error-read-only" "5.2.1.2.3.1" resources::read_only;
        "error-credentials" "7.2" resources::credentials;
        "reports" "5.2.3.2" resources::reports;
        "life-cycle" "5.2.2.1" life::life_cycle;
        "notifications-poll" "5.2.4" life::notifications_poll;
        "notifications-push" "8.2" life::notifications_push;
        "mc-extension" "5.2.2.1" life::mc_extension;
        "sa-file" "5.2.2.1" life::sa_file;
        "transport-mode" "5.2.2.1" life::transport_mode;
        "push-ingest" "6.2.2" delivery::push_ingest;
        "push-on-air" "6.2.2" delivery::push_on_air;
        "push-air-time" "5.2.2.1" delivery::push_air_time;
        "pull-ingest" "6.2.3" delivery::pull_ingest;
        "pull-on-air" "6.2.3" delivery::pull_on_air;
        "pull-window" "6.2.3" delivery::pull_window;
        "pull-repetition" "5.2.2.1" delivery::pull_repetition;
        "pull-error" "5.2.4.1" delivery::pull_error;
    }
}
