//! File repair and reception reports, where an SA file asks for them (TS 26.346 §9.3, §9.4).

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use http::header::{CONTENT_TYPE, HeaderMap, HeaderValue, IF_MATCH};
use mbcast_client::SharedReceiver;
use mbcast_flute::{
    FileEntry, ObjectId, Procedure, ReceiverEvent, ReceptionReport, ReportProcedure, ReportedFile,
    Service, Session,
};
use mbcast_net::HttpClient;
use rand::seq::{IndexedRandom, SliceRandom};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::Args;
use crate::failure::Failure;

/// A file's broadcast counts as over after this long without a new symbol, or longer on a slow bearer.
const QUIET: Duration = Duration::from_secs(2);
const QUIET_PACKETS: u64 = 30;
const PARALLEL_REPAIRS: usize = 4;
/// Attempts that gain nothing before a file is left to the broadcast. Waits double between them.
const REPAIR_ATTEMPTS: u32 = 5;
const MAX_REPORTED_FILES: usize = 1000;
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);

/// An unfinished file.
struct Watched {
    received: u64,
    last_news: Instant,
    /// When its repair starts, once its broadcast is over.
    due: Option<Instant>,
    task: Option<JoinHandle<()>>,
    attempts: u32,
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.task.iter().for_each(JoinHandle::abort);
    }
}

pub(super) struct Procedures {
    http: HttpClient,
    repair: Option<Procedure>,
    quiet: Duration,
    watched: BTreeMap<ObjectId, Watched>,
    /// `None` also if this receiver is not in the sample.
    reporting: Option<ReportProcedure>,
    report: ReceptionReport,
    report_due: Option<Instant>,
    posts: Vec<JoinHandle<()>>,
}

impl Procedures {
    pub(super) fn new(args: &Args, service: &Service, session: &Session) -> Result<Self, Failure> {
        let dialer = crate::tls::trusting(args.ca.as_deref()).map_err(Failure::usage)?;
        let reporting = session
            .reception_report
            .clone()
            .filter(|r| r.is_sampled(rand::random()));
        let mut report = ReceptionReport::new(
            reporting
                .as_ref()
                .map_or(mbcast_flute::ReportKind::RAck, |r| r.kind),
        );
        report.client_id = Some(
            args.client_id
                .clone()
                .unwrap_or_else(|| uuid::Uuid::new_v4().to_string()),
        );
        report.service_id = Some(service.id.clone());
        report.session_id = session
            .source
            .map(|source| format!("{source}:{}", session.tsi));
        let slow = session
            .bitrate_kbps
            .and_then(|rate| (QUIET_PACKETS * 1500 * 8).checked_div(rate));
        Ok(Self {
            http: HttpClient::new(dialer),
            repair: session.file_repair.clone(),
            quiet: QUIET.max(Duration::from_millis(slow.unwrap_or(0))),
            watched: BTreeMap::new(),
            reporting,
            report,
            report_due: None,
            posts: Vec::new(),
        })
    }

    pub(super) fn note(&mut self, event: &ReceiverEvent) {
        match *event {
            ReceiverEvent::Announced { id, .. } if self.repair.is_some() => {
                self.watched.insert(
                    id,
                    Watched {
                        received: 0,
                        last_news: Instant::now(),
                        due: None,
                        task: None,
                        attempts: 0,
                    },
                );
            }
            ReceiverEvent::Completed { ref entry, .. } => self.record(entry, true),
            ReceiverEvent::Failed { id, ref entry, .. } => {
                // A server that holds other bytes would otherwise be asked again and again.
                if let Some(file) = self.watched.get_mut(&id).filter(|file| file.attempts > 0) {
                    file.attempts = file.attempts.max(REPAIR_ATTEMPTS - 2) + 1;
                    file.received = u64::MAX;
                }
                self.record(entry, false);
            }
            ReceiverEvent::TransmissionEnded { id, .. } => {
                self.broadcast_ended(|other| other == id)
            }
            ReceiverEvent::SessionClosed { tsi, .. } => self.broadcast_ended(|id| id.tsi == tsi),
            _ => {}
        }
    }

    fn broadcast_ended(&mut self, of: impl Fn(ObjectId) -> bool) {
        let Some(repair) = &self.repair else { return };
        for (_, file) in self
            .watched
            .iter_mut()
            .filter(|(id, file)| of(**id) && file.attempts == 0)
        {
            file.due
                .get_or_insert_with(|| Instant::now() + repair.back_off(rand::random()));
        }
    }

    /// Starts what is due. Returns whether a first repair is still to come, which is worth waiting for.
    pub(super) fn tick(&mut self, shared: &SharedReceiver) -> bool {
        let now = Instant::now();
        if self.report_due.is_some_and(|due| due <= now) {
            self.post_report();
        }
        let Some(repair) = &self.repair else {
            return false;
        };
        let receiver = shared.lock();
        self.watched.retain(|&id, file| {
            file.task.take_if(|task| task.is_finished());
            let Some(received) = receiver.progress(id).map(|p| p.received()) else {
                return false;
            };
            if received > file.received {
                (file.received, file.last_news) = (received, now);
                file.attempts = file.attempts.min(1);
            }
            true
        });
        let mut running = self
            .watched
            .values()
            .filter(|file| file.task.is_some())
            .count();
        for (&id, file) in self
            .watched
            .iter_mut()
            .filter(|(_, f)| f.task.is_none() && f.attempts < REPAIR_ATTEMPTS)
        {
            if file.due.is_none() && now >= file.last_news + self.quiet {
                let retry = Duration::from_secs((1 << file.attempts) - 1);
                file.due = Some(now + retry + repair.back_off(rand::random()));
            }
            if let Some(entry) = receiver.entry(id).filter(|_| running < PARALLEL_REPAIRS)
                && file.due.take_if(|due| *due <= now).is_some()
            {
                let task = repair_from_any(
                    self.http.clone(),
                    repair_urls(repair, entry),
                    entry.clone(),
                    shared.clone(),
                    id,
                );
                (file.task, file.attempts) = (Some(tokio::spawn(task)), file.attempts + 1);
                running += 1;
            }
        }
        self.watched.values().any(|file| file.attempts == 0)
    }

    fn record(&mut self, entry: &FileEntry, received: bool) {
        let Some(reporting) = &self.reporting else {
            return;
        };
        let mut file = ReportedFile::new(&entry.location, received);
        file.md5 = entry.md5;
        self.report
            .files
            .retain(|old| (&old.location, old.md5) != (&file.location, file.md5));
        self.report.files.push(file);
        self.report_due
            .get_or_insert_with(|| Instant::now() + reporting.procedure.back_off(rand::random()));
        if self.report.files.len() == MAX_REPORTED_FILES {
            self.post_report();
        }
    }

    fn post_report(&mut self) {
        let document = self.report.to_xml();
        let acknowledges_nothing = self.report.kind == mbcast_flute::ReportKind::RAck
            && !self.report.files.iter().any(|f| f.received);
        self.report.files.clear();
        self.report_due = None;
        self.posts.retain(|post| !post.is_finished());
        let server = self
            .reporting
            .as_ref()
            .and_then(|r| r.procedure.service_uris.choose(&mut rand::rng()));
        if let Some(url) = server.filter(|_| !acknowledges_nothing).cloned() {
            let http = self.http.clone();
            self.posts.push(tokio::spawn(async move {
                if let Err(error) = post(&http, &url, document).await {
                    tracing::warn!("the reception report was not delivered: {error:#}");
                }
            }));
        }
    }

    /// Sends the last report, after its back-off but no later than `patience` from now.
    pub(super) fn finish(
        &mut self,
        receiver: &SharedReceiver,
        patience: Duration,
        stop: &AtomicBool,
    ) {
        self.watched.clear();
        let unfinished: Vec<FileEntry> = {
            let receiver = receiver.lock();
            receiver
                .unfinished()
                .into_iter()
                .filter_map(|id| receiver.entry(id).cloned())
                .collect()
        };
        unfinished
            .iter()
            .for_each(|entry| self.record(entry, false));
        if let Some(due) = self.report_due {
            let due = if patience.is_zero() {
                due
            } else {
                due.min(Instant::now() + patience)
            };
            while Instant::now() < due && !stop.load(Ordering::Relaxed) {
                std::thread::sleep(Duration::from_millis(50));
            }
            self.post_report();
        }
        Handle::current().block_on(futures_util::future::join_all(self.posts.drain(..)));
    }
}

/// The places that the FDT names, and then the announced servers in random order.
fn repair_urls(repair: &Procedure, entry: &FileEntry) -> Vec<String> {
    let mut servers: Vec<String> = repair.file_urls(&entry.location).collect();
    servers.shuffle(&mut rand::rng());
    entry.repair_urls.iter().cloned().chain(servers).collect()
}

async fn repair_from_any(
    http: HttpClient,
    urls: Vec<String>,
    entry: FileEntry,
    receiver: SharedReceiver,
    id: ObjectId,
) {
    let quoted = entry.etag.map(|tag| {
        if tag.ends_with('"') {
            tag
        } else {
            format!("\"{tag}\"")
        }
    });
    let headers: HeaderMap = quoted
        .and_then(|tag| HeaderValue::try_from(tag).ok())
        .map(|tag| (IF_MATCH, tag))
        .into_iter()
        .collect();
    for url in urls {
        match receiver.repair(id, &http, &url, &headers).await {
            Ok(()) => return,
            Err(error) => tracing::warn!("cannot repair {:?}: {error}", entry.location),
        }
    }
}

async fn post(http: &HttpClient, url: &str, document: String) -> anyhow::Result<()> {
    let request = http::Request::post(url)
        .header(CONTENT_TYPE, ReceptionReport::CONTENT_TYPE)
        .body(document.into())?;
    let response = tokio::time::timeout(REPORT_TIMEOUT, http.request(request))
        .await
        .context("no answer")??;
    ensure!(
        response.status().is_success(),
        "the server answered {}",
        response.status()
    );
    Ok(())
}
