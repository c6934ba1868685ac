use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use mbcast_net::HttpClient;
use mbcast_signalling::{DeferredFile, FdDisposition, Ids, LocationReport, Tally};
use mbcast_sip::{ConnectionId, Endpoint};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use crate::failover::Turn;
use crate::log_on::{self, Link};
use crate::radio::{Bearer, Mapping};
use crate::recent::Recent;
use crate::shown::Shown;
use crate::{Barring, Config, Error, Event, Events, Transport};

/// How long logging off waits for reports that are still on their way, and then for the answer.
const FAREWELL: Duration = Duration::from_secs(3);

/// One user at one device. Clones share it, and dropping the last closes it without logging off.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    _stop: Arc<DropGuard>,
}

impl Client {
    /// Logs on and affiliates. From then on the client reconnects by itself.
    pub async fn connect(config: Config) -> Result<(Self, Events), Error> {
        let stop = CancellationToken::new();
        let (events, receiver) = Events::channel(stop.clone());
        let (shown, stored_id) = Shown::open(config.state_dir.as_deref())?;
        let (endpoint, incoming) = Box::pin(log_on::endpoint(&config)).await?;
        let shared = Arc::new(Shared {
            client_id: config.client_id.unwrap_or(stored_id),
            endpoint,
            link: watch::Sender::new(None),
            events,
            state: Mutex::new(State {
                token: config.token.clone().unwrap_or_else(|| config.user.clone()),
                groups: (!config.groups.is_empty()).then(|| config.groups.clone()),
                aliases: (!config.aliases.is_empty()).then(|| config.aliases.clone()),
                location: config.location.clone(),
                shows_token: config.transport == Transport::Udp,
                barring: config.barring.clone(),
                shown,
                ..State::default()
            }),
            in_coverage: Arc::new(AtomicBool::new(true)),
            sip_turn: Turn::default(),
            content_turn: Turn::default(),
            file_bytes_sent: Arc::default(),
            http: OnceLock::new(),
            stop: stop.clone(),
            reports: TaskTracker::new(),
            config,
        });
        let client = Self {
            shared: shared.clone(),
            _stop: Arc::new(stop.drop_guard()),
        };
        tokio::spawn(shared.clone().serve(incoming));
        let lifetime = Box::pin(shared.log_on()).await?;
        shared.spawn(shared.clone().stay_logged_on(lifetime));
        shared.resume_downloads();
        Ok((client, receiver))
    }

    /// The user's MCData ID.
    pub fn user(&self) -> &str {
        &self.shared.config.user
    }

    /// This device's client ID.
    pub fn client_id(&self) -> Uuid {
        self.shared.client_id
    }

    /// Whether the client is logged on at the moment.
    pub fn is_connected(&self) -> bool {
        self.shared.link.borrow().is_some() && !self.shared.stop.is_cancelled()
    }

    /// Replaces the access token, for later requests and log-ons.
    pub fn set_token(&self, token: impl Into<String>) {
        self.shared.state.lock().token = token.into();
    }

    /// Sends the reports that are due, ends this client's affiliations and aliases, and closes it.
    pub async fn log_off(&self) {
        self.settle().await;
        if let Ok(Err(error)) = tokio::time::timeout(FAREWELL, self.shared.log_off()).await {
            tracing::debug!(%error, "cannot log off");
        }
        self.shared.close();
    }

    /// Sends the reports that are due and closes the client, which stays logged on: the server
    /// keeps what is pending for it until it returns with the same client ID.
    pub async fn close(&self) {
        self.settle().await;
        self.shared.close();
    }

    async fn settle(&self) {
        self.shared.reports.close();
        if tokio::time::timeout(FAREWELL, self.shared.reports.wait())
            .await
            .is_err()
        {
            tracing::warn!("closing with reports unsent");
        }
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client")
            .field(&self.user())
            .field(&self.client_id())
            .finish()
    }
}

/// What a client's handles and tasks share.
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) client_id: Uuid,
    pub(crate) endpoint: Endpoint,
    /// Present while the client is logged on.
    pub(crate) link: watch::Sender<Option<Link>>,
    pub(crate) events: mpsc::Sender<Box<Event>>,
    pub(crate) state: Mutex<State>,
    pub(crate) in_coverage: Arc<AtomicBool>,
    pub(crate) sip_turn: Turn,
    pub(crate) content_turn: Turn,
    pub(crate) file_bytes_sent: Arc<AtomicU64>,
    pub(crate) http: OnceLock<HttpClient>,
    pub(crate) stop: CancellationToken,
    /// The requests that nobody awaits.
    pub(crate) reports: TaskTracker,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) token: String,
    /// Whether each request carries the token, as the server cannot tie it to the log-on otherwise.
    pub(crate) shows_token: bool,
    pub(crate) log_on: log_on::Record,
    /// The connection that closed last, in case that was before the log-on over it was noted.
    pub(crate) closed: Option<ConnectionId>,
    /// The wanted affiliations, once any have been published.
    pub(crate) groups: Option<Vec<String>>,
    pub(crate) aliases: Option<Vec<String>>,
    pub(crate) location: Option<LocationReport>,
    pub(crate) in_emergency: bool,
    /// What the server said when it was asked during this log-on.
    pub(crate) content_url: Option<String>,
    /// The file in the last offer that came by unicast.
    pub(crate) offered_url: Option<String>,
    pub(crate) barring: Barring,
    pub(crate) shown: Shown,
    /// What this client sent in sessions, which a bearer brings back to it.
    pub(crate) sent: Recent<Uuid, ()>,
    /// Messages whose DELIVERED is held back in the hope of a READ.
    pub(crate) unread: Vec<Uuid>,
    /// Offers that were put to the user.
    pub(crate) offered: Recent<Uuid, ()>,
    /// By Message ID and sender.
    pub(crate) downloads: HashMap<(Uuid, String), CancellationToken>,
    /// Files on the media plane that await the user's answer.
    pub(crate) invitations: HashMap<Uuid, oneshot::Sender<FdDisposition>>,
    pub(crate) tallies: Recent<Ids, (Tally, Option<u32>)>,
    pub(crate) bearers: Vec<Bearer>,
    pub(crate) sessions: Vec<Arc<Mapping>>,
    pub(crate) awaiting_deferred: Vec<oneshot::Sender<Vec<DeferredFile>>>,
    pub(crate) awaiting_discovery: Vec<oneshot::Sender<String>>,
}

impl Shared {
    /// Stops every task, and frees the state folder for the next client.
    pub(crate) fn close(&self) {
        self.stop.cancel();
        let mut state = self.state.lock();
        state.bearers.clear();
        state.shown.close();
    }

    /// Runs `work` until it ends or the client closes.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        // Boxed, or the wrapper would hold room for the future twice.
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(Box::pin(work)));
    }

    /// Queues an event, and says whether anybody is there to read it.
    pub(crate) fn emit(&self, event: Event) -> impl Future<Output = bool> {
        let sending = self.events.send(Box::new(event));
        async { sending.await.is_ok() }
    }

    pub(crate) fn is_receiving(&self) -> bool {
        self.config.receive && !self.events.is_closed()
    }

    /// The client ID as it is sent.
    pub(crate) fn client_urn(&self) -> String {
        self.client_id.urn().to_string()
    }
}

pub(crate) fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

/// Runs disk work, FEC or hashing away from the threads that serve sockets.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => Err(Error::Closed),
    }
}
