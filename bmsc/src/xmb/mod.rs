//! The BM-SC's side of xMB (TS 29.116 V18.0.0; clause numbers here are that document's).

mod allow;
mod archive;
mod catalog;
mod channel;
mod config;
mod edit;
mod journal;
mod listeners;
mod metrics;
mod outbound;
mod refusal;
mod reports;
mod routes;
mod service;
mod session;
mod side;
mod spool;
mod store;
mod webhook;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_access::{RateLimit, Verifier};
use mbcast_mb2::UdpFlow;
use mbcast_storage::Database;
use mbcast_xmb::{Feature, Features};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::allow::{HostRule, HostRuleError};
pub use self::config::XmbConfig;
use self::journal::Journal;
pub(crate) use self::listeners::{Origins, bind};
pub(crate) use self::metrics::Metrics as XmbMetrics;
use self::outbound::Outbound;
use self::reports::Reports;
pub use self::session::SessionStatus;
pub(crate) use self::side::XmbSide;
pub use self::side::XmbStatus;
use self::spool::Spool;
use crate::Faults;
use crate::downlink::Downlinks;
use crate::radio::Radio;

/// The path below which UEs repair and report.
const UE_PATH: &str = "/mbms";

/// What every service and session works with.
struct Shared {
    config: XmbConfig,
    faults: Faults,
    lab: bool,
    ttl: u8,
    /// False on native multicast, where the kernel chooses the source address.
    source_is_known: bool,
    /// Where transport-mode sessions take datagrams.
    ingest_host: IpAddr,
    /// What the URLs for content providers and for UEs start with; no slash at the end.
    origin: String,
    ue_origin: String,
    offered: Features,
    verifier: Verifier,
    /// Whether a content provider needs a client certificate.
    mutual: bool,
    requests: RateLimit,
    database: Database,
    journal: Journal,
    reports: Reports,
    spool: Arc<Spool>,
    outbound: Outbound,
    fetches: Semaphore,
    downlinks: Downlinks,
    radio: Radio,
    metrics: Arc<XmbMetrics>,
    tasks: TaskTracker,
    /// Ends long polls, so that the listeners can drain.
    closing: CancellationToken,
    /// Ends the tasks.
    stop: CancellationToken,
}

impl Shared {
    /// The features that `provider` may have. The operator names those who may set priorities.
    fn offered_to(&self, provider: &str) -> Features {
        match self.lab || self.config.mc_providers.iter().any(|name| name == provider) {
            true => self.offered,
            false => self.offered.without(Features::of(&[Feature::McExtension])),
        }
    }

    /// Runs `task` until it ends or the xMB side stops.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks
            .spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// The headers of the session with this TSI.
    fn flow(&self, tsi: u16) -> UdpFlow {
        let flow = self.config.flow_to(self.config.destination(tsi));
        flow.expect("the source and the groups were checked to be of one family")
            .with_ttl(self.ttl)
    }
}

fn unix_now() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}
