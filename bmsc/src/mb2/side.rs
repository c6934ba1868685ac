//! Starts and stops the MB2 side.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use mbcast_diameter::{Endpoint, Identity, Incoming, Node};
use mbcast_mb2::control_plane::APPLICATION;
use mbcast_mb2::{FlowId, Tmgi};
use mbcast_net::{ClientAuth, Listener, Tap, Tls};
use mbcast_storage::Database;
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
use super::{Mb2BearerStatus, Radio, access, store};
use crate::downlink::Downlinks;
use crate::{Config, StartError};

/// Servers and relays are few; this leaves room for the ones that have just gone.
const MAX_CONNECTIONS: usize = 1024;

pub(crate) struct Mb2Setup<'a> {
    pub(crate) config: &'a Config,
    pub(crate) lab: bool,
    pub(crate) database: Database,
    pub(crate) downlinks: Downlinks,
    pub(crate) radio: Radio,
    pub(crate) tls: Option<Tls>,
    pub(crate) tap: Tap,
}

/// What the MB2 side is doing.
#[derive(Clone, Debug, Serialize)]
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
    service: Service,
    listener: Listener,
    requests: mpsc::Receiver<Incoming>,
    preemptions: mpsc::UnboundedReceiver<(Tmgi, FlowId)>,
    metrics: Metrics,
}

pub(crate) struct Mb2Side {
    address: SocketAddr,
    endpoint: Arc<Endpoint>,
    holdings: Arc<Mutex<Holdings>>,
    metrics: Metrics,
    task: JoinHandle<()>,
    stop: DropGuard,
}

impl RestoredMb2 {
    /// Takes back the stored TMGIs, which must happen before anyone else is given new ones.
    pub(crate) async fn new(setup: Mb2Setup<'_>) -> Result<Self, StartError> {
        let Mb2Setup { lab, database, .. } = setup;
        let (config, faults) = (
            Arc::new(setup.config.mb2.clone()),
            setup.config.faults.clone(),
        );
        let mut listener = Listener::bind(config.listen)?
            .tap(setup.tap)
            .max_connections(MAX_CONNECTIONS);
        if let Some(tls) = setup.tls.filter(|_| config.tls && !lab) {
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

        let metrics = Metrics::default();
        let (preempted, preemptions) = mpsc::unbounded_channel();
        let user_plane = UserPlane::new(setup.downlinks, config.user_plane_ports);
        let mut holdings = Holdings::new(
            config.clone(),
            faults.clone(),
            setup.radio,
            user_plane,
            metrics.clone(),
            preempted,
        );
        let saved = store::load(&database).await?;
        holdings.restore(
            saved,
            |host| lab || config.peer(host).is_some(),
            Now::read(),
        );

        let identity = Identity::new(&config.origin_host, &config.origin_realm);
        let (endpoint, requests) = Endpoint::new(Node::new(identity, APPLICATION, config.timers));
        let service = Service {
            config,
            faults,
            lab,
            endpoint: Arc::new(endpoint),
            database,
            holdings: Arc::new(Mutex::new(holdings)),
            answered: VecDeque::new(),
        };
        Ok(Self {
            service,
            listener,
            requests,
            preemptions,
            metrics,
        })
    }

    pub(crate) fn serve(self) -> Mb2Side {
        let Self {
            service, listener, ..
        } = self;
        let (address, config, lab) = (listener.local_addr(), service.config.clone(), service.lab);
        service
            .endpoint
            .listen(listener, move |identity, transport| {
                lab || access::admits(&config, identity, transport)
            });
        let stop = CancellationToken::new();
        Mb2Side {
            address,
            endpoint: service.endpoint.clone(),
            holdings: service.holdings.clone(),
            metrics: self.metrics,
            task: tokio::spawn(service.run(self.requests, self.preemptions, stop.clone())),
            stop: stop.drop_guard(),
        }
    }
}

impl Mb2Side {
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn status(&self) -> Mb2Status {
        let connections = self.endpoint.connections();
        let holdings = self.holdings.lock();
        Mb2Status {
            address: self.address,
            restart_counter: holdings.restart_counter(),
            peers: connections
                .iter()
                .map(|peer| peer.remote().identity.host.clone())
                .collect(),
            tmgis: holdings.tmgi_count(),
            bearers: holdings.bearer_status(),
        }
    }

    pub(crate) fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("mb2");
        self.metrics.register(registry);
        self.endpoint.register_metrics(registry);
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
