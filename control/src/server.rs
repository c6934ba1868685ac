//! Starting and stopping a server.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use mbcast_access::Verifier;
use mbcast_cluster::Cluster;
use mbcast_content_store::ContentStore;
use mbcast_engine::Engine;
use mbcast_mb2::GcsBuilder;
use mbcast_net::{Tap, Tls};
use mbcast_rx::RxClient;
use mbcast_sip::Endpoint;
use mbcast_storage::{Database, StorageError};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::clock::Clock;
use crate::cluster::{self, Membership};
use crate::fd::{self, Files};
use crate::id::Id;
use crate::mbms::{self, Mbms};
use crate::metrics::Metrics;
use crate::node::{Node, Turns};
use crate::partner::{self, Partners};
use crate::rules::State;
use crate::session::Sessions;
use crate::store::Store;
use crate::{Config, FieldError, Status, driver, procedures};

/// How long shutdown waits for requests in progress and for sessions to say goodbye.
const DRAIN: Duration = Duration::from_secs(5);

/// Why a server did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting cannot be used.
    #[error("{0}")]
    Config(#[from] FieldError),
    /// The SIP port could not be opened.
    #[error("cannot serve SIP: {0}")]
    Listen(#[source] io::Error),
    /// The stored state could not be read.
    #[error("{0}")]
    Storage(#[from] StorageError),
}

/// Collects what a server is built on. Made by [`Server::builder`].
#[must_use]
pub struct Builder {
    config: Config,
    database: Database,
    verifier: Verifier,
    engine: Engine,
    lab: bool,
    tap: Tap,
    tls: Option<Tls>,
    partner_tls: HashMap<String, Tls>,
    content: Option<ContentStore>,
    cluster: Option<Cluster>,
    gcs: Option<GcsBuilder>,
    xmb: Option<mbcast_xmb::Client>,
    rx: Option<RxClient>,
}

impl Builder {
    /// Lab mode: adds the lab's users and group, believes `From`, and listens only on loopback.
    pub fn lab(mut self, lab: bool) -> Self {
        self.lab = lab;
        self
    }

    /// Records SIP traffic.
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }

    /// Also serves SIP over TLS, at [`Config::tls_listen`].
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Uses `tls`, which the caller may reload, for the partner called `name`. Otherwise that
    /// partner's files are read once, at the start.
    pub fn partner_tls(mut self, name: impl Into<String>, tls: Tls) -> Self {
        self.partner_tls.insert(name.into(), tls);
        self
    }

    /// The content store and message store. Without them no file can be offered, and no group be lossless.
    pub fn content_store(mut self, store: ContentStore) -> Self {
        self.content = Some(store);
        self
    }

    /// Makes the server one of the nodes of `cluster`, which has joined through the server's database.
    pub fn cluster(mut self, cluster: Cluster) -> Self {
        self.cluster = Some(cluster);
        self
    }

    /// How to start the MB2 client. Without it all short data goes by unicast.
    ///
    /// A cluster has one for each share, whose Diameter name begins with `share0.`, `share1.` and so on.
    pub fn mb2(mut self, gcs: GcsBuilder) -> Self {
        self.gcs = Some(gcs);
        self
    }

    /// The xMB client. Without it every recipient downloads a file over HTTP.
    pub fn xmb(mut self, client: mbcast_xmb::Client) -> Self {
        self.xmb = Some(client);
        self
    }

    /// The Rx client, which the server then owns. Without it all unicast has default priority.
    pub fn rx(mut self, client: RxClient) -> Self {
        self.rx = Some(client);
        self
    }

    /// Reads the stored state, resumes pending deliveries and starts serving. It does not wait for the BM-SC.
    pub async fn start(mut self) -> Result<Server, StartError> {
        let identity = self.check()?;
        self.config
            .mbms
            .protect
            .get_or_insert(self.tls.is_some() && !self.lab);
        let config = Arc::new(self.config);
        let (clock, metrics) = (Clock::start(), Metrics::default());
        let store = Store::open(self.database).await?;
        let joining = (self.cluster)
            .map(|cluster| Membership::prepare(cluster, &store, &config, clock.now()));
        let (membership, prepared) = OptionFuture::from(joining).await.transpose()?.unzip();
        let mut state = load(&store, &config, self.lab, &metrics, clock).await?;
        if membership.is_none() {
            store.resume(&mut state, clock.now()).await?;
        }
        let shares = membership.as_ref().map(|_| config.shares);

        let (partners, from_partners) = Partners::open(
            &config,
            self.partner_tls,
            self.content.as_ref(),
            self.lab,
            &self.tap,
        )
        .await?;
        let mut sip = Endpoint::builder()
            .listen(config.listen)
            .tap(self.tap)
            .urgent(crate::rules::claims_urgency)
            .limits(config.sip.clone());
        if let Some(tls) = self.tls {
            sip = sip
                .listen_tls(config.tls_listen, tls.clone())
                .client_tls(tls);
        }
        let (endpoint, events) = sip.start().await.map_err(StartError::Listen)?;
        let (decided, queue) = mpsc::unbounded_channel();
        let halt = CancellationToken::new();
        let node = Arc::new(Node {
            asserted: format!("<{identity}>"),
            identity,
            lab: self.lab,
            clock,
            metrics,
            verifier: self.verifier,
            gate: crate::gate::Gate::new(&config.limits),
            endpoint,
            engine: self.engine.clone(),
            store,
            content: self.content,
            ip: Default::default(),
            sessions: Sessions::new(config.congestion.sessions),
            watchers: Default::default(),
            mbms: Mbms::new(self.gcs, shares),
            files: Files::new(&config.files, self.xmb),
            rx: self.rx,
            partners,
            turns: Turns::new(),
            cluster: membership,
            state: Mutex::new(state),
            decided,
            stirred: Notify::new(),
            progressed: Notify::new(),
            tasks: TaskTracker::new(),
            stop: halt.child_token(),
            config,
        });
        let core = TaskTracker::new();
        core.spawn(driver::commit(node.clone(), queue, halt.clone()));
        core.spawn(driver::drive(node.clone(), halt.clone()));
        let halt = halt.drop_guard();
        match prepared {
            Some(prepared) => cluster::start(&node, prepared, &core, halt.token()).await?,
            None => {
                mbms::open(&node, 0, Vec::new());
                fd::resume(&node, 0);
            }
        }
        node.tasks.spawn(procedures::serve(node.clone(), events));
        node.spawn(driver::purge(node.clone()));
        fd::start(&node);
        partner::start(&node, from_partners);
        Ok(Server { node, core, halt })
    }

    fn check(&self) -> Result<Id, FieldError> {
        let config = &self.config;
        if let Some(fault) = config.faults().into_iter().next() {
            return Err(fault);
        }
        if self.rx.is_some() {
            crate::unicast::check(config)?;
        }
        let tunnels = (config.ip.listen.unwrap_or(config.listen.ip()), 0).into();
        let listening = [
            ("listen", config.listen),
            ("tls-listen", config.tls_listen),
            ("ip.listen", tunnels),
        ];
        if let Some((field, address)) = listening
            .into_iter()
            .find(|(_, address)| self.lab && !address.ip().is_loopback())
        {
            return Err(FieldError::new(
                field,
                format!("lab mode listens only on loopback, not on {address}"),
            ));
        }
        if config.mbms.is_protected() && self.tls.is_none() {
            return Err(FieldError::new(
                "mbms.protect",
                "needs TLS, over which the keys are given",
            ));
        }
        Id::parse(&config.identity).ok_or_else(|| FieldError::new("identity", "is not a URI"))
    }
}

async fn load(
    store: &Store,
    config: &Arc<Config>,
    lab: bool,
    metrics: &Metrics,
    clock: Clock,
) -> Result<State, StartError> {
    let state = State::new(
        config.clone(),
        lab,
        metrics.clone(),
        clock.now(),
        store.records().await?,
    );
    for (index, group) in config.groups.iter().enumerate() {
        let unknown =
            |member: &&String| Id::parse(member).is_none_or(|id| !state.directory.knows(&id));
        if let Some(member) = group.members.iter().find(unknown) {
            return Err(FieldError::new(
                &format!("groups[{index}].members"),
                format!("{member} is not a user"),
            )
            .into());
        }
    }
    Ok(state)
}

/// A running MCData server. Dropping it stops it at once; [`shutdown`](Self::shutdown) drains it.
pub struct Server {
    node: Arc<Node>,
    /// The tasks that outlast all others at shutdown.
    core: TaskTracker,
    halt: DropGuard,
}

impl Server {
    /// Prepares a server that keeps its state in `database`, believes the tokens that `verifier`
    /// does, and relays media through `engine`, which needs an MSRP listener.
    pub fn builder(
        config: Config,
        database: Database,
        verifier: Verifier,
        engine: Engine,
    ) -> Builder {
        Builder {
            config,
            database,
            verifier,
            engine,
            lab: false,
            tap: Tap::default(),
            tls: None,
            partner_tls: HashMap::new(),
            content: None,
            cluster: None,
            gcs: None,
            xmb: None,
            rx: None,
        }
    }

    /// Where SIP is served over UDP and TCP.
    pub fn sip_addr(&self) -> SocketAddr {
        self.node
            .endpoint
            .tcp_addr()
            .unwrap_or(self.node.config.listen)
    }

    /// Where SIP is served over TLS.
    pub fn tls_addr(&self) -> Option<SocketAddr> {
        self.node.endpoint.tls_addr()
    }

    /// What the server is doing.
    pub fn status(&self) -> Status {
        Status::of(&self.node)
    }

    /// The admin API, under `/api/v1`. It checks its callers' tokens and roles itself.
    pub fn admin_router(&self) -> axum::Router {
        crate::admin::router(self.node.clone())
    }

    /// Adds the metrics of the server, of its SIP transport and of its MB2 and Rx clients.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.node.metrics.register(registry);
        self.node.endpoint.register_metrics(registry);
        self.node.mbms.register_metrics(registry);
        if let Some(rx) = &self.node.rx {
            rx.register_metrics(registry);
        }
    }

    /// In a cluster, gives this node's shares to the others and stops being ready. Its clients are still served.
    pub async fn hand_over(&self) {
        cluster::hand_over(&self.node).await;
    }

    /// Finishes the requests in progress, ends sessions, frees the bearers and stores what was delivered.
    /// A node of a cluster first hands its shares, with their bearers, to the others.
    pub async fn shutdown(self) {
        let Self { node, core, halt } = self;
        cluster::hand_over(&node).await;
        node.stop.cancel();
        node.tasks.close();
        let drain = async {
            node.tasks.wait().await;
            let rx = OptionFuture::from(node.rx.as_ref().map(RxClient::shutdown));
            tokio::join!(fd::shutdown(&node), mbms::shutdown(&node), rx);
        };
        if tokio::time::timeout(DRAIN, drain).await.is_err() {
            tracing::warn!("the MCData server stops with work unfinished");
        }
        drop(halt);
        core.close();
        core.wait().await;
        tokio::join!(node.endpoint.shutdown(), node.partners.shutdown());
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server")
            .field("sip_addr", &self.sip_addr())
            .finish_non_exhaustive()
    }
}
