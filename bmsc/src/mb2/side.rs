//! Starts and stops the MB2 side.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use mbcast_diameter::{Endpoint, Identity, Incoming, Node};
use mbcast_mb2::control_plane::APPLICATION;
use mbcast_mb2::{FlowId, Tmgi};
use mbcast_net::{ClientAuth, Listener, Tap, Tls};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::forwarder::UserPlane;
use super::holdings::{Holdings, Now};
use super::metrics::Metrics;
use super::service::Service;
use super::{Mb2BearerStatus, Mb2Config, access, store};
use crate::StartError;
use crate::radio::Radio;
use crate::station::{Site, Tenure};
use crate::teardown::wait_for_ports;

/// Servers and relays are few; this leaves room for the ones that have just gone.
const MAX_CONNECTIONS: usize = 1024;

/// The Diameter node and the counters, which are there before the MB2 side starts.
pub(crate) struct Mb2Node {
    pub(crate) address: SocketAddr,
    endpoint: Arc<Endpoint>,
    requests: Mutex<Option<mpsc::Receiver<Incoming>>>,
    metrics: Metrics,
}

/// What the MB2 side is doing.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Mb2Status {
    /// Where MB2-C listens.
    pub address: SocketAddr,
    /// Changes whenever the BM-SC loses its TMGIs.
    pub restart_counter: u32,
    /// The names of the connected servers and relays.
    pub peers: Vec<String>,
    /// How many TMGIs are allocated.
    pub tmgis: usize,
    /// The bearers.
    pub bearers: Vec<Mb2BearerStatus>,
}

/// The MB2 side with its stored bearers forwarding again, before it takes requests.
pub(crate) struct RestoredMb2 {
    config: Arc<Mb2Config>,
    holdings: Holdings,
    preemptions: mpsc::UnboundedReceiver<(Tmgi, FlowId)>,
}

pub(crate) struct Mb2Side {
    endpoint: Arc<Endpoint>,
    holdings: Arc<Mutex<Holdings>>,
    task: JoinHandle<()>,
    stop: DropGuard,
}

impl Mb2Node {
    pub(crate) fn bind(
        config: &Mb2Config,
        lab: bool,
        tls: Option<Tls>,
        tap: &Tap,
    ) -> Result<(Self, Listener), StartError> {
        let mut listener = Listener::bind(config.listen)?
            .tap(tap.clone())
            .max_connections(MAX_CONNECTIONS);
        if let Some(tls) = tls.filter(|_| config.tls && !lab) {
            let secured = listener.tls(tls, ClientAuth::Optional);
            listener = secured.map_err(|error| StartError::Config(format!("MB2: {error}")))?;
        }
        let uncertifiable = config
            .peers
            .iter()
            .find(|peer| peer.addresses.is_empty() && peer.via.is_empty());
        if let Some(peer) = uncertifiable.filter(|_| !lab && !listener.is_secure()) {
            let problem = format!(
                "bmsc.mb2.peers: without TLS, {} needs `addresses`",
                peer.host
            );
            return Err(StartError::Config(problem));
        }
        let identity = Identity::new(&config.origin_host, &config.origin_realm);
        let (endpoint, requests) = Endpoint::new(Node::new(identity, APPLICATION, config.timers));
        let node = Self {
            address: listener.local_addr(),
            endpoint: Arc::new(endpoint),
            requests: Mutex::new(Some(requests)),
            metrics: Metrics::default(),
        };
        Ok((node, listener))
    }

    /// All but what the MB2 side holds.
    pub(crate) fn status(&self) -> Mb2Status {
        let connections = self.endpoint.connections();
        Mb2Status {
            address: self.address,
            restart_counter: 0,
            peers: connections
                .iter()
                .map(|peer| peer.remote().identity.host.clone())
                .collect(),
            tmgis: 0,
            bearers: Vec::new(),
        }
    }

    pub(crate) fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("mb2");
        self.metrics.register(registry);
        self.endpoint.register_metrics(registry);
    }
}

impl RestoredMb2 {
    /// Takes back the stored TMGIs, which must happen before anyone else is given new ones.
    pub(crate) async fn new(
        site: &Site,
        radio: Radio,
        tenure: Option<&Tenure>,
    ) -> Result<Self, StartError> {
        let config = Arc::new(site.config.mb2.clone());
        let (preempted, preemptions) = mpsc::unbounded_channel();
        let mut holdings = Holdings::new(
            config.clone(),
            site.config.faults.clone(),
            radio,
            UserPlane::new(site.downlinks.clone(), config.user_plane_ports),
            site.mb2.metrics.clone(),
            preempted,
        );
        let saved = store::load(&site.database).await?;
        // In a cluster a bearer moves to another port, which is quicker.
        if tenure.is_none() {
            let bearers = saved.tmgis.iter().flat_map(|record| &record.bearers);
            wait_for_ports(bearers.map(|bearer| bearer.address).collect()).await;
        }
        holdings.restore(
            saved,
            |host| site.lab || config.peer(host).is_some(),
            tenure.map(|tenure| config.user_plane_address.unwrap_or(tenure.host)),
            Now::read(),
        );
        Ok(Self {
            config,
            holdings,
            preemptions,
        })
    }

    pub(crate) fn serve(self, site: &Site, listener: Listener) -> Mb2Side {
        let requests = site
            .mb2
            .requests
            .lock()
            .take()
            .expect("a station starts only once");
        let (config, lab) = (self.config.clone(), site.lab);
        let service = Service {
            config: self.config,
            faults: site.config.faults.clone(),
            lab,
            endpoint: site.mb2.endpoint.clone(),
            database: site.database.clone(),
            holdings: Arc::new(Mutex::new(self.holdings)),
            answered: VecDeque::new(),
        };
        service
            .endpoint
            .listen(listener, move |identity, transport| {
                lab || access::admits(&config, identity, transport)
            });
        let stop = CancellationToken::new();
        Mb2Side {
            endpoint: service.endpoint.clone(),
            holdings: service.holdings.clone(),
            task: tokio::spawn(service.run(requests, self.preemptions, stop.clone())),
            stop: stop.drop_guard(),
        }
    }
}

impl Mb2Side {
    pub(crate) fn describe(&self, status: &mut Mb2Status) {
        let holdings = self.holdings.lock();
        status.restart_counter = holdings.restart_counter();
        (status.tmgis, status.bearers) = (holdings.tmgi_count(), holdings.bearer_status());
    }

    /// Answers the requests in hand and disconnects. TMGIs and bearers stay on disk.
    pub(crate) async fn shutdown(self) {
        drop(self.stop);
        if let Err(error) = self.task.await {
            tracing::error!(%error, "the MB2 task failed");
        }
        self.endpoint.shutdown().await;
    }
}
