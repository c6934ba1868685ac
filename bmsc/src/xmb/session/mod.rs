//! One session (TS 29.116 5.2.2): its state under a lock, and the task that moves it on.
//!
//! A request is stored first and then applied. What happens by itself, such as a round that ends,
//! is applied first and marked unsaved. Either way [`Live::settle`] then does whatever is due.

mod check;
mod delivery;
mod fetch;
mod files;
mod life;
mod modify;
mod plan;
mod pull;
mod transport;
mod view;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use mbcast_engine::FileEvent;
use mbcast_mb2::Arp;
use mbcast_storage::Statement;
use mbcast_xmb::{Feature, MessageClass, Notification, SessionId, SessionState};
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, mpsc};

use self::fetch::Fetched;
use self::files::StoredFile;
pub(super) use self::files::content_type;
use self::life::Air;
use self::plan::Plan;
use self::pull::Puller;
use self::transport::Transport;
pub use self::view::SessionStatus;
use super::outbound::OutboundError;
use super::refusal::Refusal;
use super::service::ServiceEntry;
use super::store::{FileRecord, Record, SessionRecord};
use super::{Shared, unix_now};
use crate::radio::TmgiLease;

/// Deadlines are wall-clock times; this bounds how late one is met after the clock is set.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);
/// Notifications held back while storage fails.
const UNSAVED_LIMIT: usize = 4096;

/// What reaches a session's task. The queue needs no bound: each of these answers something that
/// the session started, and the task takes all that wait at once.
enum Event {
    /// A request has changed the deadlines, or a file has come back from the object store.
    Wake,
    Preempted {
        serial: u64,
    },
    Sender {
        serial: u64,
        event: FileEvent,
    },
    Fetched {
        serial: u64,
        outcome: Box<Result<Fetched, OutboundError>>,
    },
}

/// A session as the catalog holds it.
pub(super) struct SessionEntry {
    pub(super) id: SessionId,
    pub(super) tsi: u16,
    pub(super) secret: String,
    /// `None` once it is deleted or the BM-SC has stopped.
    live: tokio::sync::Mutex<Option<Live>>,
    status: Arc<Mutex<SessionStatus>>,
}

impl SessionEntry {
    pub(super) fn start(
        shared: Arc<Shared>,
        service: Arc<ServiceEntry>,
        mut record: SessionRecord,
        lease: TmgiLease,
        files: Vec<FileRecord>,
    ) -> Arc<Self> {
        let (events, inbox) = mpsc::unbounded_channel();
        let (id, tsi, secret) = (record.id, record.tsi, record.secret.clone());
        record.tmgi = lease.tmgi();
        let status = Arc::new(Mutex::new(SessionStatus::new(&record, &service)));
        let mut plan = Plan::new(
            &record.properties,
            record.created,
            &shared.config,
            shared.lab,
        );
        // The operator may since have taken the content provider off the list.
        if !service.features.contains(Feature::McExtension) {
            plan.qos.arp = Arp::default();
        }
        let mut live = Live {
            plan,
            shared: shared.clone(),
            service,
            record,
            _lease: lease,
            files: files.into_iter().map(StoredFile::new).collect(),
            puller: Puller::default(),
            reclaiming: None,
            air: None,
            transport: None,
            refused: false,
            reports_announced: false,
            unsaved: Unsaved::default(),
            serial: 0,
            next_due: Duration::ZERO,
            events,
            status: status.clone(),
        };
        live.follow_list();
        live.restore_transport();
        live.revise_announcement();
        let entry = Arc::new(Self {
            id,
            tsi,
            secret,
            live: tokio::sync::Mutex::new(Some(live)),
            status,
        });
        shared
            .tasks
            .spawn(entry.clone().run(inbox, shared.stop.clone()));
        entry
    }

    pub(super) async fn lock(&self) -> Result<Held<'_>, Refusal> {
        let guard = self.live.lock().await;
        if guard.is_some() {
            Ok(Held(guard))
        } else {
            Err(Refusal::not_found("session"))
        }
    }

    pub(super) fn status(&self) -> SessionStatus {
        self.status.lock().clone()
    }

    async fn run(
        self: Arc<Self>,
        mut inbox: mpsc::UnboundedReceiver<Event>,
        stop: tokio_util::sync::CancellationToken,
    ) {
        let mut events = Vec::new();
        while !stop.is_cancelled() {
            let Ok(mut live) = self.lock().await else {
                return;
            };
            for event in events.drain(..) {
                live.handle(event);
            }
            // Boxed, or every session would keep room for it while it sleeps.
            Box::pin(live.settle()).await;
            let pause = live.next_due.saturating_sub(unix_now());
            drop(live);
            let _ = stop
                .run_until_cancelled(tokio::time::timeout(
                    pause,
                    inbox.recv_many(&mut events, usize::MAX),
                ))
                .await;
        }
        if let Some(mut live) = self.live.lock().await.take() {
            // A file that went out just before the stop should not be sent again at the next start.
            for event in events
                .into_iter()
                .chain(std::iter::from_fn(|| inbox.try_recv().ok()))
            {
                live.handle(event);
            }
            Box::pin(live.save()).await;
        }
    }
}

/// A session that exists, locked.
pub(super) struct Held<'a>(MutexGuard<'a, Option<Live>>);

impl Held<'_> {
    /// Ends the session, once [`Live::deletions`] are stored.
    pub(super) fn terminate(mut self) {
        for file in self.all_records() {
            self.shared.spool.remove(file.id, file.length);
        }
        self.wake();
        *self.0 = None;
    }
}

impl Deref for Held<'_> {
    type Target = Live;

    fn deref(&self) -> &Live {
        self.0.as_ref().expect("checked when it was locked")
    }
}

impl DerefMut for Held<'_> {
    fn deref_mut(&mut self) -> &mut Live {
        self.0.as_mut().expect("checked when it was locked")
    }
}

pub(super) struct Live {
    shared: Arc<Shared>,
    service: Arc<ServiceEntry>,
    record: SessionRecord,
    plan: Plan,
    _lease: TmgiLease,
    /// In order of arrival.
    files: Vec<StoredFile>,
    puller: Puller,
    /// The file last asked of the object store.
    reclaiming: Option<u64>,
    air: Option<Air>,
    transport: Option<Transport>,
    /// Whether the content provider has been told that the bearer cannot be had.
    refused: bool,
    /// Whether it has been told of reports that it has not read since.
    reports_announced: bool,
    unsaved: Unsaved,
    /// Numbers each grant, sender and fetch, so that a late event from an earlier one is known.
    serial: u64,
    /// When to settle again, since the Unix epoch.
    next_due: Duration,
    events: mpsc::UnboundedSender<Event>,
    status: Arc<Mutex<SessionStatus>>,
}

#[derive(Default)]
struct Unsaved {
    record: bool,
    removed: Vec<FileRecord>,
    notifications: Vec<Notification>,
}

impl Live {
    fn handle(&mut self, event: Event) {
        match event {
            Event::Wake => {}
            Event::Preempted { serial } => self.handle_preemption(serial),
            Event::Sender { serial, event } => self.handle_sender(serial, event),
            Event::Fetched { serial, outcome } => self.handle_fetched(serial, *outcome),
        }
    }

    /// Does all that is due, and works out when more will be.
    async fn settle(&mut self) {
        let now = unix_now();
        self.next_due = now + LONGEST_SLEEP;
        self.follow_times(now);
        self.start_fetch(now);
        self.watch_transport(now);
        self.expire_files(now);
        self.reclaim_file();
        // TOIs are stored before they go on air, so that a crash cannot give one two meanings.
        let ready = self.number_files(now);
        self.save().await;
        self.transmit(ready).await;
        self.publish_status();
    }

    /// Settles on behalf of a request, so that its answer shows the outcome.
    async fn settle_now(&mut self) {
        self.settle().await;
        self.wake();
    }

    fn wake(&self) {
        // The task is gone only when the BM-SC is stopping.
        let _ = self.events.send(Event::Wake);
    }

    fn due_at(&mut self, time: Duration) {
        self.next_due = self.next_due.min(time);
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Stores what is unsaved. If that fails, delivery goes on and this is tried again.
    async fn save(&mut self) {
        let mut statements: Vec<_> = self.unsaved.removed.iter().map(Record::delete).collect();
        statements.extend(self.unsaved.record.then(|| self.record.put()));
        statements.extend(
            self.files
                .iter()
                .filter(|file| file.unsaved)
                .map(|file| file.record.put()),
        );
        if statements.is_empty() && self.unsaved.notifications.is_empty() {
            return;
        }
        match self
            .shared
            .journal
            .commit(&self.service, statements, &self.unsaved.notifications)
            .await
        {
            Ok(()) => {
                self.files.iter_mut().for_each(|file| file.unsaved = false);
                for file in std::mem::take(&mut self.unsaved).removed {
                    self.shared.spool.remove(file.id, file.length);
                }
            }
            Err(error) => {
                tracing::warn!(session = %self.record.id, %error, "cannot store a session's progress");
                self.shared.metrics.failures.count("storage");
                self.unsaved.notifications.truncate(UNSAVED_LIMIT);
                self.due_at(unix_now() + RETRY);
            }
        }
    }

    /// A notification about this session, with the two keys that table 5.2.4.1-1 requires.
    fn notification(&self, class: MessageClass, name: &str) -> Notification {
        Notification::new(class, name)
            .with("date", unix_now().as_millis())
            .with("source", self.record.id)
    }

    fn notify(&mut self, notification: Notification) {
        self.unsaved.notifications.push(notification);
    }

    pub(super) fn state_change(&self, to: SessionState) -> Notification {
        let change = self.notification(
            MessageClass::Session,
            mbcast_xmb::message::SESSION_STATE_CHANGE,
        );
        change
            .with("from-state", self.record.state)
            .with("to-state", to)
    }

    /// The statements that remove the session and its files.
    pub(super) fn deletions(&self) -> impl Iterator<Item = Statement> {
        self.all_records()
            .map(Record::delete)
            .chain([self.record.delete()])
    }

    fn all_records(&self) -> impl Iterator<Item = &FileRecord> {
        self.files
            .iter()
            .map(|file| &file.record)
            .chain(&self.unsaved.removed)
    }
}
