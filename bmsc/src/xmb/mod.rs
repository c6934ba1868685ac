//! The BM-SC's side of xMB (TS 29.116 V18.0.0; clause numbers here are that document's).

mod allow;
mod archive;
mod catalog;
mod channel;
mod config;
mod edit;
mod journal;
mod metrics;
mod outbound;
mod refusal;
mod reports;
mod routes;
mod service;
mod session;
mod spool;
mod store;
mod webhook;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_access::{RateLimit, Verifier};
use mbcast_mb2::UdpFlow;
use mbcast_net::{ClientAuth, HttpServer, Listener, Tap, Tls};
use mbcast_storage::Database;
use mbcast_xmb::{BASE_PATH, Feature, Features};

use serde::Serialize;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use url::Url;

use self::allow::AllowList;
pub use self::allow::{HostRule, HostRuleError};
use self::catalog::Catalog;
pub use self::config::XmbConfig;
use self::journal::Journal;
pub(crate) use self::metrics::Metrics as XmbMetrics;
use self::outbound::Outbound;
use self::reports::Reports;
pub use self::session::SessionStatus;
use self::spool::Spool;
use crate::downlink::Downlinks;
use crate::mb2::Radio;
use crate::station::{Site, Tenure};
use crate::{Downlink, Faults, StartError};

/// The path below which UEs repair and report.
const UE_PATH: &str = "/mbms";
/// Fetches that run at once, over all sessions; each holds about half a megabyte.
const MAX_FETCHES: usize = 64;
/// An upload or a repair answer holds as much, so this bounds a listener at about 1 GB.
const MAX_CONNECTIONS: usize = 2048;

const ALWAYS_OFFERED: Features = Features::of(&[
    Feature::FilePush,
    Feature::FilePull,
    Feature::McExtension,
    Feature::SaProfile,
    Feature::FileRepair,
]);

/// What the URLs for content providers and for UEs start with, with no slash at the end, and the
/// URL of the API.
pub(crate) struct Origins {
    origin: String,
    ue_origin: String,
    pub(crate) url: Url,
    /// Whether content providers come over TLS.
    secure: bool,
}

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

/// The xMB side, for an operator.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct XmbStatus {
    /// The URL of the API.
    pub url: Url,
    /// How many services there are.
    pub services: usize,
    /// The size of the files held.
    pub stored_bytes: u64,
    /// Every session.
    pub sessions: Vec<SessionStatus>,
}

pub(crate) struct XmbSide {
    catalog: Arc<Catalog>,
    server: HttpServer,
    ue_server: Option<HttpServer>,
    stop: DropGuard,
}

impl XmbStatus {
    pub(crate) fn idle(url: Url) -> Self {
        Self {
            url,
            services: 0,
            stored_bytes: 0,
            sessions: Vec::new(),
        }
    }
}

/// Opens the listener for content providers, and that for UEs if they have their own.
pub(crate) fn bind(
    config: &XmbConfig,
    lab: bool,
    tls: Option<Tls>,
    tap: &Tap,
) -> Result<(Origins, Listener, Option<Listener>), StartError> {
    let bind = |address| {
        Listener::bind(address)
            .map(|listener| listener.tap(tap.clone()).max_connections(MAX_CONNECTIONS))
    };
    let mutual = config.is_mutual(lab, tls.is_some());
    if let Some(tls) = tls.as_ref().filter(|_| mutual) {
        tls.server_config(ClientAuth::Required).map_err(|error| {
            StartError::Config(format!(
                "xMB: {error}; to take tokens alone, set bmsc.xmb.require-certificate = false"
            ))
        })?;
    }
    // UEs have no certificate, so on a listener shared with them it is demanded route by route.
    let clients = if mutual && config.ue_listen.is_some() {
        ClientAuth::Required
    } else {
        ClientAuth::Optional
    };
    let listener = match tls {
        Some(tls) => bind(config.listen)?
            .tls(tls, clients)
            .map_err(|error| StartError::Config(format!("xMB: {error}")))?,
        None if mutual => {
            return Err(StartError::Config(
                "bmsc.xmb.require-certificate: needs TLS".to_owned(),
            ));
        }
        None => bind(config.listen)?,
    };
    let ue_listener = config.ue_listen.map(bind).transpose()?;
    let origin = origin_of(config.public_url.as_ref(), &listener);
    let ue_origin = match (&config.ue_url, &ue_listener) {
        (None, None) => origin.clone(),
        (url, ue_listener) => origin_of(url.as_ref(), ue_listener.as_ref().unwrap_or(&listener)),
    };
    let url = format!("{origin}{BASE_PATH}")
        .parse()
        .map_err(|error| StartError::Config(format!("bmsc.xmb.public-url: {error}")))?;

    Ok((
        Origins {
            origin,
            ue_origin,
            url,
            secure: listener.is_secure(),
        },
        listener,
        ue_listener,
    ))
}

impl XmbSide {
    pub(crate) async fn start(
        site: &Site,
        (listener, ue_listener): (Listener, Option<Listener>),
        radio: Radio,
        tenure: Option<&Tenure>,
    ) -> Result<Self, StartError> {
        let (all, lab, database) = (&site.config, site.lab, site.database.clone());
        let config = all.xmb.clone();
        store::migrate(&database).await?;
        let files = store::load(&database).await?;
        let transport: &[Feature] = if lab || config.allow_plain_transport {
            &[Feature::Transport]
        } else {
            &[]
        };
        let stop = CancellationToken::new();
        let guard = stop.clone().drop_guard();
        let shared = Arc::new(Shared {
            faults: all.faults.clone(),
            lab,
            ttl: all.ttl,
            source_is_known: config.source.is_some()
                || !matches!(all.downlinks[..], [Downlink::Multicast(_)]),
            ingest_host: tenure.map_or(config.listen.ip(), |tenure| tenure.host),
            origin: site.origins.origin.clone(),
            ue_origin: site.origins.ue_origin.clone(),
            offered: ALWAYS_OFFERED.union(Features::of(transport)),
            verifier: site.verifier.clone(),
            mutual: config.is_mutual(lab, site.origins.secure),
            requests: RateLimit::new(config.max_requests_per_second),
            journal: Journal::open(
                database.clone(),
                config.max_notifications,
                all.faults.xmb_silent,
            )
            .await?,
            reports: Reports::open(database.clone(), config.max_reports).await?,
            database,
            spool: Spool::open(&site.folder, &files, all, tenure)?,
            outbound: Outbound::new(
                site.dialer.clone().tap(site.tap.clone()),
                AllowList::new(&config.allowed_hosts, config.allow_plain_http, lab),
            ),
            fetches: Semaphore::new(MAX_FETCHES),
            downlinks: site.downlinks.clone(),
            radio,
            metrics: site.xmb_metrics.clone(),
            tasks: TaskTracker::new(),
            closing: stop.child_token(),
            stop,
            config,
        });
        if let Some(archive) = &shared.spool.archive {
            let sweep = archive.sweep(shared.database.clone());
            shared
                .tasks
                .spawn(shared.stop.clone().run_until_cancelled_owned(sweep));
        }
        let catalog = Arc::new(Catalog::restore(shared.clone(), files).await?);
        channel::start(&catalog)
            .map_err(|why| StartError::Config(format!("bmsc.xmb.announcement-channel: {why}")))?;
        if !shared.faults.xmb_restart.is_zero() {
            shared.tasks.spawn(
                shared
                    .stop
                    .clone()
                    .run_until_cancelled_owned(keep_restarting(catalog.clone())),
            );
        }
        Ok(Self {
            server: HttpServer::start(
                listener,
                routes::for_providers(&catalog, ue_listener.is_none()),
            ),
            ue_server: ue_listener
                .map(|listener| HttpServer::start(listener, routes::for_ues(&catalog))),
            catalog,
            stop: guard,
        })
    }

    pub(crate) fn describe(&self, status: &mut XmbStatus) {
        let catalog = &self.catalog;
        status.services = catalog.services().len();
        status.stored_bytes = catalog.shared.spool.used_bytes();
        status.sessions = catalog
            .sessions()
            .iter()
            .map(|session| session.status())
            .collect();
    }

    pub(crate) async fn shutdown(self) {
        let shared = &self.catalog.shared;
        shared.closing.cancel();
        let ue_server =
            futures_util::future::OptionFuture::from(self.ue_server.map(HttpServer::shutdown));
        tokio::join!(self.server.shutdown(), ue_server);
        drop(self.stop);
        shared.tasks.close();
        shared.tasks.wait().await;
    }
}

fn origin_of(configured: Option<&Url>, listener: &Listener) -> String {
    match configured {
        Some(url) => url
            .as_str()
            .trim_end_matches('/')
            .trim_end_matches(BASE_PATH)
            .to_owned(),
        None => format!(
            "http{}://{}",
            if listener.is_secure() { "s" } else { "" },
            listener.local_addr()
        ),
    }
}

async fn keep_restarting(catalog: Arc<Catalog>) {
    loop {
        tokio::time::sleep(catalog.shared.faults.xmb_restart).await;
        tracing::warn!("misbehaving: all xMB services are lost");
        catalog.forget_all().await;
    }
}
