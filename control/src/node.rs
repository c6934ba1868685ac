//! What the server's tasks share, and the one way that they change its state.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use mbcast_access::Verifier;
use mbcast_content_store::ContentStore;
use mbcast_engine::Engine;
use mbcast_signalling::Service;
use mbcast_sip::{Endpoint, Incoming, Method, Request, Response};
use mbcast_storage::{Commit, StorageError};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Config;
use crate::clock::{Clock, Time};
use crate::cluster::{Membership, SharedTurn};
use crate::fd::Files;
use crate::id::Id;
use crate::mbms::Mbms;
use crate::metrics::Metrics;
use crate::partner::Partners;
use crate::procedures::Watchers;
use crate::refusal::Refusal;
use crate::rules::{Bulletin, Change, Share, State, Target, Template};
use crate::session::Sessions;
use crate::store::{self, Store};

/// Users whose log-ons can be on their way to disk at once.
const TURNS: usize = 1024;

/// Decided changes on their way to disk. The database's own queue bounds their number.
pub(crate) struct Decided {
    pub(crate) commit: Option<Commit>,
    pub(crate) changes: Vec<Change>,
    /// The number of what the other nodes of a cluster are told.
    pub(crate) bulletin: Option<u64>,
    pub(crate) done: Done,
}

/// Runs after the changes are applied, and before any of their effects. With a bulletin it runs
/// once the other nodes have applied them too.
pub(crate) type Done = Box<dyn FnOnce(Result<(), StorageError>) + Send>;

/// Keeps apart the requests that read a record and then replace it.
pub(crate) struct Turns {
    users: Box<[tokio::sync::Mutex<()>]>,
    hasher: RandomState,
    shared: Arc<tokio::sync::Mutex<()>>,
}

impl Turns {
    pub(crate) fn new() -> Self {
        Self {
            users: (0..TURNS).map(|_| Default::default()).collect(),
            hasher: RandomState::new(),
            shared: Default::default(),
        }
    }

    pub(crate) async fn of(&self, user: &str) -> tokio::sync::MutexGuard<'_, ()> {
        self.users[self.hasher.hash_one(user) as usize % TURNS]
            .lock()
            .await
    }
}

pub(crate) struct Node {
    pub(crate) config: Arc<Config>,
    /// The public service identity, and the same as a header's value.
    pub(crate) identity: Id,
    pub(crate) asserted: String,
    pub(crate) lab: bool,
    pub(crate) clock: Clock,
    pub(crate) metrics: Metrics,
    pub(crate) verifier: Verifier,
    pub(crate) gate: crate::gate::Gate,
    pub(crate) endpoint: Endpoint,
    pub(crate) engine: Engine,
    pub(crate) store: Store,
    pub(crate) content: Option<ContentStore>,
    pub(crate) sessions: Sessions,
    pub(crate) ip: crate::ipcon::Communications,
    pub(crate) watchers: Watchers,
    pub(crate) mbms: Mbms,
    pub(crate) files: Files,
    pub(crate) rx: Option<mbcast_rx::RxClient>,
    pub(crate) partners: Partners,
    pub(crate) turns: Turns,
    /// `None` in an embedded server.
    pub(crate) cluster: Option<Membership>,
    /// Never held across an await, nor while another module's lock is taken.
    pub(crate) state: Mutex<State>,
    pub(crate) decided: mpsc::UnboundedSender<Decided>,
    /// Tells the driver that there may be effects or a new timer.
    pub(crate) stirred: Notify,
    /// Tells waiters that the state may have changed.
    pub(crate) progressed: Notify,
    pub(crate) tasks: TaskTracker,
    /// Cancelled when shutdown begins.
    pub(crate) stop: CancellationToken,
}

impl Node {
    pub(crate) fn read<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.lock())
    }

    /// Changes what needs no storing.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State, Time) -> T) -> T {
        let outcome = change(&mut self.state.lock(), self.clock.now());
        self.stirred.notify_one();
        outcome
    }

    /// Decides at this call, and resolves once the changes are stored and applied.
    /// They are applied even if the future is dropped.
    pub(crate) fn change<T, E, F>(
        &self,
        decide: F,
    ) -> impl Future<Output = Result<T, E>> + use<T, E, F>
    where
        E: From<StorageError>,
        F: FnOnce(&mut State, Time) -> Result<(Vec<Change>, T), E>,
    {
        let (done, stored) = oneshot::channel();
        let mut state = self.state.lock();
        let decision = decide(&mut state, self.clock.now()).map(|(changes, value)| {
            self.submit(&mut state, changes, move |outcome| drop(done.send(outcome)));
            value
        });
        async move {
            let value = decision?;
            stored.await.unwrap_or(Err(StorageError::Unavailable))?;
            Ok(value)
        }
    }

    /// As [`change`](Self::change), and answers the request before anything that the changes
    /// cause is sent: a client hears that it is logged on before it gets its first message.
    pub(crate) async fn change_and_answer(
        self: &Arc<Self>,
        request: Incoming,
        decide: impl FnOnce(&mut State, Time) -> Result<(Vec<Change>, Response), Refusal>,
    ) {
        let (done, answered) = oneshot::channel::<()>();
        {
            let mut state = self.state.lock();
            let (changes, response) = match decide(&mut state, self.clock.now()) {
                Ok(decision) => decision,
                Err(refusal) => return self.answer(request, Err(refusal)),
            };
            let node = self.clone();
            self.submit(&mut state, changes, move |outcome| {
                node.answer(request, outcome.map(|()| response).map_err(Refusal::from));
                drop(done);
            });
        }
        let _ = answered.await;
    }

    /// Under the state's lock, so that decisions, writes and applications share one order.
    fn submit(
        &self,
        state: &mut State,
        mut changes: Vec<Change>,
        done: impl FnOnce(Result<(), StorageError>) + Send + 'static,
    ) {
        let bulletin = state.announce(&mut changes);
        let mut statements = store::statements(&changes);
        statements.extend(bulletin.as_ref().map(crate::cluster::publication));
        let commit = (!statements.is_empty()).then(|| self.store.database.write(statements));
        state.reserve(&changes);
        // After shutdown this drops `done`, which its waiter takes for a failure.
        let _ = self.decided.send(Decided {
            commit,
            changes,
            bulletin: bulletin.map(|bulletin| bulletin.number),
            done: Box::new(done),
        });
    }

    /// Tells the other nodes what `make` gives, if anything, and returns its number.
    pub(crate) fn publish(
        &self,
        make: impl FnOnce(&mut State) -> Option<Bulletin>,
    ) -> Option<(u64, Commit)> {
        self.update(|state, _| {
            let bulletin = make(state)?;
            let statement = crate::cluster::publication(&bulletin);
            Some((bulletin.number, self.store.database.write([statement])))
        })
    }

    /// The turn for the directory and the holders of aliases, on every node. Take it after a user's.
    pub(crate) async fn shared_turn(self: &Arc<Self>) -> Result<SharedTurn, StorageError> {
        SharedTurn::take(self, self.turns.shared.clone().lock_owned().await).await
    }

    /// Releases a session or an IP communication. Returns whether one of that name runs here.
    pub(crate) fn release(&self, id: &str, notice: bool) -> bool {
        self.sessions.release(id, notice) || self.ip.release(id)
    }

    /// Whether this node takes the requests of a share just now.
    pub(crate) fn serves(&self, share: Share) -> bool {
        (self.cluster.as_ref()).is_none_or(|cluster| cluster.serves(share))
    }

    /// As [`change`](Self::change), for changes that have been decided already.
    pub(crate) async fn commit(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        self.change(|_, _| Ok((changes, ()))).await
    }

    /// Resolves once all that has been decided so far is applied.
    pub(crate) async fn settle(&self) -> Result<(), StorageError> {
        self.commit(Vec::new()).await
    }

    /// Waits until `look` finds something, for at most `patience`.
    pub(crate) async fn until<T>(
        &self,
        patience: Duration,
        look: impl Fn(&State) -> Option<T>,
    ) -> Option<T> {
        let wait = async {
            loop {
                let progressed = self.progressed.notified();
                if let Some(found) = self.read(&look) {
                    return found;
                }
                progressed.await;
            }
        };
        tokio::time::timeout(patience, wait).await.ok()
    }

    /// Runs a task that shutdown simply drops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks
            .spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn answer(&self, request: Incoming, outcome: Result<Response, Refusal>) {
        let response = outcome.unwrap_or_else(|refusal| {
            self.metrics.refused(&refusal);
            crate::gate::note_refusal(self, &request, &refusal);
            tracing::debug!(method = %request.method(), source = %request.source(), reason = %refusal.reason(), "refused");
            refusal.response(self.identity.host())
        });
        request.respond(response);
    }

    /// A request from the public service identity, with the headers of its service.
    pub(crate) fn bare_request(&self, method: Method, to: &str, service: Service) -> Request {
        let mut request = Request::new(method, to).with_from(&self.identity);
        for value in service.accept_contact() {
            request = request.with_header("Accept-Contact", value);
        }
        request
            .with_header("P-Asserted-Service", service.icsi())
            .with_header("P-Asserted-Identity", &self.asserted)
    }

    /// The same to a device, with the body made out to its user.
    pub(crate) fn request(
        &self,
        method: Method,
        target: &Target,
        service: Service,
        template: &Template,
    ) -> Request {
        self.bare_request(method, &target.identity, service)
            .with_body(&template.content_type, template.render(&target.user))
    }

    /// As [`tell`](Self::tell), to each of a user's devices. Returns whether any could be reached.
    pub(crate) fn tell_user(&self, user: &Id, service: Service, template: &Template) -> bool {
        let targets: Vec<_> = self.read(|state| {
            state
                .registry
                .of_user(user)
                .filter_map(|device| device.target())
                .collect()
        });
        targets
            .iter()
            .for_each(|target| self.tell(target, service, template));
        !targets.is_empty()
    }

    /// Sends a MESSAGE that is not worth sending again.
    pub(crate) fn tell(&self, target: &Target, service: Service, template: &Template) {
        drop(self.endpoint.send(
            self.request(Method::Message, target, service, template),
            &target.flow,
        ));
    }
}
