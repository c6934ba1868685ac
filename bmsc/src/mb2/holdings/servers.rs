//! What is known of each GCS AS, and what it has yet to be told.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mbcast_mb2::control_plane::{ActionRequest, BearerEvent, BearerNotice, Features, Notification};
use mbcast_mb2::{FlowId, Tmgi};

use super::{Holdings, Now};
use crate::mb2::access::Caller;
use crate::mb2::store::ServerRecord;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Attempts to deliver news, about five minutes' worth. A server that is away for longer finds
/// out when it next refreshes or updates.
const MAX_ATTEMPTS: u32 = 300;
/// Items of news kept for one server, and sent in one message.
const MAX_NEWS: usize = 10_000;

pub(super) struct Server {
    pub(super) record: ServerRecord,
    pub(super) tmgis: usize,
    pub(super) bearers: usize,
    /// Its bearers that have moved without its knowledge, and until when it may ask after them.
    pub(super) stranded: BTreeSet<(Tmgi, FlowId)>,
    pub(super) grace: Option<Instant>,
    news: Vec<News>,
    /// How many items the letter under way has; none if there is no such letter.
    posted: Option<usize>,
    failures: u32,
    not_before: Instant,
    heartbeat_at: Instant,
}

#[derive(Clone, Copy)]
enum News {
    Expired(Tmgi),
    Event(BearerNotice),
}

/// A notification to be sent. Give its fate to [`Holdings::handle_delivery`].
pub(in crate::mb2) struct Letter {
    pub(in crate::mb2) to: ServerRecord,
    pub(in crate::mb2) notification: Notification,
}

impl Server {
    pub(super) fn new(record: ServerRecord, now: Instant) -> Self {
        Self {
            record,
            tmgis: 0,
            bearers: 0,
            stranded: BTreeSet::new(),
            grace: None,
            news: Vec::new(),
            posted: None,
            failures: 0,
            not_before: now,
            heartbeat_at: now,
        }
    }

    pub(super) fn next_letter(&self) -> Option<Instant> {
        match (self.posted, self.news.is_empty()) {
            (Some(_), _) => None,
            (None, false) => Some(self.not_before),
            (None, true) => (self.record.heartbeats && self.tmgis > 0).then_some(self.heartbeat_at),
        }
    }
}

impl Holdings {
    /// Learns how to reach the caller, and whether it has restarted.
    pub(super) fn greet(&mut self, caller: &Caller, request: &ActionRequest, now: Now) {
        let known = self.servers.get(&caller.host);
        let record = ServerRecord {
            host: caller.host.clone(),
            realm: caller.realm.clone(),
            route: caller.route.clone(),
            restart_counter: known.and_then(|server| server.record.restart_counter),
            heartbeats: request.features.contains(Features::HEARTBEAT),
        };
        let server = self.servers.entry(caller.host.clone());
        let server = server.or_insert_with(|| Server::new(record.clone(), now.steady));
        if std::mem::replace(&mut server.record, record) != server.record {
            self.unsaved.servers.insert(caller.host.clone());
        }
        server.not_before = now.steady;
        server.heartbeat_at = now.steady + self.config.heartbeat;
        self.handle_restart_counter(&caller.host, request.restart_counter);
    }

    /// TS 29.468 5.6.6: a server that has restarted no longer knows what it held.
    fn handle_restart_counter(&mut self, host: &str, counter: Option<u32>) {
        let server = self.servers.get_mut(host);
        let Some(server) = server.filter(|server| counter > server.record.restart_counter) else {
            return;
        };
        let earlier = std::mem::replace(&mut server.record.restart_counter, counter);
        if server.tmgis == 0 {
            return;
        }
        self.unsaved.servers.insert(host.to_owned());
        if earlier.is_some() {
            tracing::warn!(
                server = host,
                "a GCS AS has restarted; releasing what it held"
            );
            for tmgi in self.tmgis_of(host) {
                self.release(tmgi, "server_restarted");
            }
        }
    }

    pub(super) fn report_expiry(&mut self, tmgi: Tmgi) {
        self.report(tmgi, News::Expired(tmgi));
    }

    pub(super) fn report_event(&mut self, tmgi: Tmgi, flow: FlowId, event: BearerEvent) {
        self.report(tmgi, News::Event(BearerNotice::new(tmgi, flow, event)));
    }

    fn report(&mut self, tmgi: Tmgi, news: News) {
        let holder = self.tmgis.get(&tmgi).map(|allocation| &allocation.holder);
        let server = holder.and_then(|holder| self.servers.get_mut(holder));
        if let Some(server) = server.filter(|server| server.news.len() < MAX_NEWS) {
            server.news.push(news);
        }
    }

    /// The notifications and heartbeats that are due, at most one under way to each server.
    pub(in crate::mb2) fn poll_letters(&mut self, now: Now) -> Vec<Letter> {
        self.servers.retain(|_, server| {
            server.tmgis > 0 || server.posted.is_some() || !server.news.is_empty()
        });
        let due = |server: &&mut Server| server.next_letter().is_some_and(|at| at <= now.steady);
        let post = |server: &mut Server| {
            let mut notification = Notification::default();
            notification.restart_counter = Some(self.restart_counter);
            for news in &server.news {
                match *news {
                    News::Expired(tmgi) => notification.expired.push(tmgi),
                    News::Event(notice) => notification.bearers.push(notice),
                }
            }
            server.posted = Some(server.news.len());
            Letter {
                to: server.record.clone(),
                notification,
            }
        };
        self.servers.values_mut().filter(due).map(post).collect()
    }

    /// Takes the fate of a letter: if it arrived, the restart counter in the answer.
    pub(in crate::mb2) fn handle_delivery(
        &mut self,
        host: &str,
        arrived: Option<Option<u32>>,
        now: Now,
    ) {
        let Some(server) = self.servers.get_mut(host) else {
            return;
        };
        let Some(posted) = server.posted.take() else {
            return;
        };
        server.heartbeat_at = now.steady + self.config.heartbeat;
        if arrived.is_none() && posted > 0 && server.failures < MAX_ATTEMPTS {
            server.failures += 1;
            server.not_before = now.steady + RETRY_PAUSE;
            return;
        }
        server.failures = 0;
        server.news.drain(..posted.min(server.news.len()));
        self.handle_restart_counter(host, arrived.flatten());
    }
}
