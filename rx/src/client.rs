//! The connection to the PCRF, which all reservations share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mbcast_diameter::{
    Avps, ConfigError, Endpoint, Identity, Incoming, LinkState, Message, Node, ResultCode, Target,
    Violation,
};
use mbcast_net::Dialer;
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::messages::{self, APPLICATION, News, VENDOR_ETSI};
use crate::session::Keeper;
use crate::tally::Tally;
use crate::{Reservation, ReservationState, Resources, RxConfig, RxStatus, Shortfall};

/// Requests under way at once, so that a PCRF that has just come back is not swamped.
const MAX_IN_FLIGHT: usize = 128;
/// How long a client that is stopping waits for its sessions to end.
const CLEAN_UP: Duration = Duration::from_secs(5);

pub(crate) struct Shared {
    pub(crate) config: RxConfig,
    pub(crate) endpoint: Endpoint,
    pub(crate) link: watch::Receiver<LinkState>,
    /// Where the news of each open session goes, by Session-Id.
    pub(crate) sessions: Mutex<HashMap<String, watch::Sender<Option<News>>>>,
    pub(crate) in_flight: Semaphore,
    pub(crate) tally: Tally,
    pub(crate) stop: CancellationToken,
    keepers: TaskTracker,
}

/// An application function. Dropping the last clone releases every reservation.
#[derive(Clone)]
pub struct RxClient {
    shared: Arc<Shared>,
    _stop_on_drop: Arc<DropGuard>,
}

impl RxClient {
    /// Starts on the current tokio runtime, without waiting for the PCRF. Fails only as
    /// [`RxConfig::validate`] does.
    pub fn start(config: RxConfig, dialer: Dialer) -> Result<Self, ConfigError> {
        config.validate()?;
        let target = Target::parse(&config.peer, config.tls).expect("the address was validated");
        let identity = Identity::new(&config.origin_host, &config.origin_realm);
        let node = Node::new(identity, APPLICATION, config.timers).supporting(VENDOR_ETSI);
        let (endpoint, requests) = Endpoint::new(node);
        let shared = Arc::new(Shared {
            link: endpoint.dial(dialer, target),
            config,
            endpoint,
            sessions: Mutex::default(),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            tally: Tally::default(),
            stop: CancellationToken::new(),
            keepers: TaskTracker::new(),
        });
        tokio::spawn(answer_requests(shared.clone(), requests));
        Ok(Self {
            _stop_on_drop: Arc::new(shared.stop.clone().drop_guard()),
            shared,
        })
    }

    /// Starts asking for `resources`, on the current tokio runtime.
    pub fn reserve(&self, resources: Resources) -> Reservation {
        let shared = &self.shared;
        let (wish, wishes) = watch::channel((0, resources));
        let (outcomes, outcome) = watch::channel((0, ReservationState::Pending));
        if shared.stop.is_cancelled()
            || shared.keepers.len() >= shared.config.max_reservations as usize
        {
            shared.tally.fell_short(&Shortfall::NotTaken);
            outcomes.send_replace((
                u64::MAX,
                ReservationState::DefaultPriority(Shortfall::NotTaken),
            ));
        } else {
            shared
                .keepers
                .spawn(Keeper::new(shared.clone(), wishes, outcomes).run());
        }
        Reservation { wish, outcome }
    }

    /// The connection, and how the reservations stand.
    pub fn status(&self) -> RxStatus {
        let link = self.shared.link.borrow().clone();
        let problem = link.failure().map(ToString::to_string);
        self.shared.tally.status(
            self.shared.config.peer.clone(),
            link.connection().is_some(),
            problem,
        )
    }

    /// Adds the counters, under the prefix `rx`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("rx");
        self.shared.tally.register(registry);
        self.shared.endpoint.register_metrics(registry);
    }

    /// Releases every reservation, if the PCRF answers within seconds, and disconnects.
    pub async fn shutdown(&self) {
        let shared = &self.shared;
        shared.stop.cancel();
        shared.keepers.close();
        if tokio::time::timeout(CLEAN_UP, shared.keepers.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                left = shared.keepers.len(),
                "not every Rx session was ended"
            );
        }
        shared.endpoint.shutdown().await;
    }
}

impl std::fmt::Debug for RxClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RxClient")
            .field(&self.shared.endpoint)
            .finish()
    }
}

async fn answer_requests(shared: Arc<Shared>, mut requests: mpsc::Receiver<Incoming>) {
    let node = shared.endpoint.node();
    while let Some(Some(incoming)) = shared.stop.run_until_cancelled(requests.recv()).await {
        let request = incoming.request();
        match addressee(&shared, request) {
            Ok((session, news)) => {
                // Answered first: the answer to an abort must leave before the termination does.
                let answer = node.answer(request, ResultCode::SUCCESS, Avps::new());
                incoming.answer(answer);
                session.send_modify(|unread| *unread = merge(*unread, news));
            }
            Err(violation) => {
                shared.endpoint.count_refusal(&violation);
                let answer = node.refusal(request, &violation, Avps::new());
                incoming.answer(answer);
            }
        }
    }
}

/// The latest news counts, except that nothing takes back the end of the resources.
fn merge(unread: Option<News>, news: Option<News>) -> Option<News> {
    unread
        .filter(|unread| *unread >= News::Released)
        .or(news)
        .or(unread)
}

fn addressee(
    shared: &Shared,
    request: &Message,
) -> Result<(watch::Sender<Option<News>>, Option<News>), Violation> {
    let (id, news) = messages::read_news(request)?;
    let session = shared.sessions.lock().get(&id).cloned();
    let unknown = || Violation::new(ResultCode::UNKNOWN_SESSION_ID, "no such session");
    Ok((session.ok_or_else(unknown)?, news))
}
