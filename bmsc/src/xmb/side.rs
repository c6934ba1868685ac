//! Starts and stops the xMB side.

use std::sync::Arc;

use mbcast_access::RateLimit;
use mbcast_net::{HttpServer, Listener};
use mbcast_xmb::{Feature, Features};
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use url::Url;

use super::allow::AllowList;
use super::catalog::Catalog;
use super::journal::Journal;
use super::outbound::Outbound;
use super::reports::Reports;
use super::spool::Spool;
use super::{SessionStatus, Shared, channel, routes, store};
use crate::radio::Radio;
use crate::station::{Site, Tenure};
use crate::{Downlink, StartError};

/// Fetches that run at once, over all sessions; each holds about half a megabyte.
const MAX_FETCHES: usize = 64;

const ALWAYS_OFFERED: Features = Features::of(&[
    Feature::FilePush,
    Feature::FilePull,
    Feature::McExtension,
    Feature::SaProfile,
    Feature::FileRepair,
]);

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
            shared.spawn(archive.sweep(shared.database.clone()));
        }
        let catalog = Arc::new(Catalog::restore(shared.clone(), files).await?);
        channel::start(&catalog)
            .map_err(|why| StartError::Config(format!("bmsc.xmb.announcement-channel: {why}")))?;
        if !shared.faults.xmb_restart.is_zero() {
            shared.spawn(keep_restarting(catalog.clone()));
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

async fn keep_restarting(catalog: Arc<Catalog>) {
    loop {
        tokio::time::sleep(catalog.shared.faults.xmb_restart).await;
        tracing::warn!("misbehaving: all xMB services are lost");
        catalog.forget_all().await;
    }
}
