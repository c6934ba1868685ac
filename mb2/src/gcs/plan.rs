//! Decides what to ask of the BM-SC next, and takes in what it says. No I/O and no clock.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use mbcast_diameter::{RequestError, ResultCode};

use super::entry::{Entry, Now, Step, backoff};
use super::{BearerSpec, BearerState, DownReason, GcsConfig, Holding};
use crate::Tmgi;
use crate::control_plane::{ActionAnswer, ActionRequest, AllocationResult, Features, Notification};

/// Bearers in one request. Each request costs a walk over all bearers here, and a write to disk at
/// the BM-SC.
const BATCH: usize = 128;
/// Cells in one request: sixteen of the longest lists, which stay under half a megabyte.
const BATCH_CELLS: usize = 16 * 4096;

/// A request under way.
pub(super) struct Action {
    pub(super) request: ActionRequest,
    /// None for a heartbeat.
    step: Option<Step>,
    subjects: Vec<Subject>,
    asked: Instant,
}

/// A bearer as it was when a request about it was made.
struct Subject {
    name: String,
    tmgi: Option<Tmgi>,
    spec: Option<BearerSpec>,
}

enum Contact {
    /// The BM-SC answers. An idle one that has the feature gets a heartbeat at this time.
    Made(Option<Instant>),
    Lost {
        /// When the bearers stop counting as up, unless that has happened.
        hold_until: Option<Instant>,
        retry_at: Instant,
    },
}

pub(super) struct Plan {
    entries: BTreeMap<String, Entry>,
    heartbeat: Duration,
    hold: Duration,
    contact: Contact,
    /// Requests in a row that got no answer, heartbeats that did get one aside.
    silences: u32,
    /// The BM-SC's last restart counter.
    restart_counter: Option<u32>,
}

impl Plan {
    pub(super) fn new(config: &GcsConfig, now: Instant) -> Self {
        Self {
            entries: BTreeMap::new(),
            heartbeat: config.heartbeat,
            hold: config.hold,
            contact: Contact::Lost {
                hold_until: Some(now + config.hold),
                retry_at: now,
            },
            silences: 0,
            restart_counter: None,
        }
    }

    pub(super) fn adopt(&mut self, name: String, holding: Holding, now: Instant) {
        self.entries.insert(name, Entry::adopted(holding, now));
    }

    pub(super) fn want(&mut self, name: String, spec: Option<BearerSpec>) {
        self.entries
            .entry(name)
            .or_insert_with(Entry::new)
            .want(spec);
    }

    pub(super) fn want_nothing(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.want(None));
    }

    /// The state of each wanted bearer.
    pub(super) fn states(&self) -> impl Iterator<Item = (&str, BearerState)> {
        let entries = self.entries.iter();
        entries.filter_map(|(name, entry)| Some((name.as_str(), entry.state()?)))
    }

    pub(super) fn in_contact(&self) -> bool {
        matches!(self.contact, Contact::Made(_))
    }

    /// The first time after `now` at which something falls due.
    pub(super) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let own = match self.contact {
            Contact::Made(heartbeat_at) => [heartbeat_at, None],
            Contact::Lost {
                hold_until,
                retry_at,
            } => [hold_until, Some(retry_at)],
        };
        let entries = self.entries.values().flat_map(Entry::deadlines);
        entries
            .chain(own.into_iter().flatten())
            .filter(|at| *at > now)
            .min()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.entries.retain(|_, entry| {
            entry.handle_timeout(now);
            entry.wanted().is_some() || entry.tmgi().is_some()
        });
        if let Contact::Lost { hold_until, .. } = &mut self.contact {
            hold_until.take_if(|at| *at <= now);
            if hold_until.is_none() {
                self.entries.values_mut().for_each(Entry::suspend);
            }
        }
    }

    /// Takes the news that the connection closed, or that a new one opened.
    pub(super) fn handle_link_change(&mut self, now: Instant) {
        self.silences = 0;
        self.lose_contact(now, now);
    }

    /// The next request. Give its outcome to `handle_answer` or `handle_failure` before polling again.
    pub(super) fn poll_action(&self, now: Now) -> Option<Action> {
        let heartbeat = |at: Instant| {
            (at <= now.steady).then(|| Action {
                request: ActionRequest::default(),
                step: None,
                subjects: Vec::new(),
                asked: now.steady,
            })
        };
        let steps = self
            .entries
            .values()
            .filter_map(|entry| entry.next_step(now.steady));
        match (&self.contact, steps.min()) {
            (Contact::Lost { retry_at, .. }, _) => heartbeat(*retry_at),
            (Contact::Made(heartbeat_at), None) => heartbeat((*heartbeat_at)?),
            (Contact::Made(_), Some(step)) => Some(self.action(step, now)),
        }
    }

    fn action(&self, step: Step, now: Now) -> Action {
        let due = |(_, entry): &(_, &Entry)| entry.next_step(now.steady) == Some(step);
        let mut cells = 0;
        let fits = |(_, entry): &(_, &Entry)| {
            cells += entry.wanted().map_or(0, |spec| spec.area.cells().len());
            cells <= BATCH_CELLS
        };
        let due = self.entries.iter().filter(due);
        let batch: Vec<_> = due.take(BATCH).take_while(fits).collect();
        let entries = || batch.iter().map(|(_, entry)| entry);
        let tmgis = entries().filter_map(|entry| entry.tmgi()).collect();
        let request = match step {
            // Apart from the start, so that a start whose answer is lost can be undone by name.
            Step::Allocate => ActionRequest::allocate(batch.len() as u32, Vec::new()),
            Step::Refresh => ActionRequest::allocate(0, tmgis),
            Step::Deallocate => ActionRequest::deallocate(tmgis),
            Step::Start | Step::Update | Step::Stop => ActionRequest::bearers(
                entries()
                    .filter_map(|entry| entry.bearer_request(step, now))
                    .collect(),
            ),
        };
        let subjects = batch.iter().map(|(name, entry)| Subject {
            name: (*name).clone(),
            tmgi: entry.tmgi(),
            spec: entry.wanted().cloned(),
        });
        Action {
            request,
            step: Some(step),
            subjects: subjects.collect(),
            asked: now.steady,
        }
    }

    pub(super) fn handle_answer(&mut self, action: Action, answer: &ActionAnswer, now: Now) {
        let heartbeats = answer.features.contains(Features::HEARTBEAT);
        self.contact = Contact::Made(heartbeats.then(|| now.steady + self.heartbeat));
        self.handle_restart_counter(answer.restart_counter);
        let Some(step) = action.step else { return };
        self.silences = 0;

        let allocation = answer.allocation.as_ref();
        let granted = allocation.map_or(&[][..], |response| &response.tmgis);
        let lifetime = allocation.and_then(|response| response.lifetime);
        let result = allocation.map_or(AllocationResult::SYSTEM_ERROR, |response| response.result);
        let failure = (result - AllocationResult::SUCCESS).to_string();
        for (index, subject) in action.subjects.into_iter().enumerate() {
            // A restart, just noticed, may have taken the TMGI that was asked about.
            let entry = self.entries.get_mut(&subject.name);
            let Some(entry) = entry.filter(|entry| entry.tmgi() == subject.tmgi) else {
                continue;
            };
            match step {
                Step::Allocate => match granted.get(index) {
                    Some(&tmgi) => entry.handle_lease(tmgi, lifetime, action.asked),
                    None => entry.handle_refusal(step, &failure, now.steady),
                },
                Step::Refresh => match subject.tmgi.filter(|tmgi| granted.contains(tmgi)) {
                    Some(tmgi) => entry.handle_lease(tmgi, lifetime, action.asked),
                    None if result.contains(AllocationResult::UNKNOWN_TMGI) => {
                        entry.lose_tmgi(DownReason::Expired);
                    }
                    None => entry.handle_refusal(step, &failure, now.steady),
                },
                Step::Deallocate => entry.handle_deallocation(),
                Step::Start | Step::Update | Step::Stop => {
                    // A failure need not name its TMGI, and is then known by its place.
                    let named = answer
                        .bearers
                        .iter()
                        .find(|response| response.tmgi == subject.tmgi);
                    match named.or(answer
                        .bearers
                        .get(index)
                        .filter(|response| response.tmgi.is_none()))
                    {
                        Some(response) => entry.handle_response(step, subject.spec, response, now),
                        None => {
                            entry.handle_refusal(step, "no response for the bearer", now.steady)
                        }
                    }
                }
            }
        }
    }

    pub(super) fn handle_failure(&mut self, action: Action, error: &RequestError, now: Instant) {
        let reached = match error {
            RequestError::Refused(refusal) => {
                !refusal.result.is_some_and(ResultCode::is_protocol_error)
            }
            RequestError::Malformed(_) => true,
            _ => false,
        };
        let uncertain = matches!(
            error,
            RequestError::Timeout | RequestError::Closed | RequestError::Malformed(_)
        );
        if reached {
            self.contact = Contact::Made(Some(now + self.heartbeat));
        } else {
            self.lose_contact(now, now + backoff(self.silences).min(self.heartbeat));
            self.silences = self.silences.saturating_add(1);
        }
        let Some(step) = action.step else { return };
        for subject in action.subjects {
            let Some(entry) = self.entries.get_mut(&subject.name) else {
                continue;
            };
            if reached {
                entry.handle_refusal(step, &error.to_string(), now);
            }
            if uncertain && step == Step::Start {
                entry.taint();
            }
        }
    }

    pub(super) fn handle_notification(&mut self, notification: &Notification, now: Instant) {
        self.handle_restart_counter(notification.restart_counter);
        let expired: HashSet<_> = notification.expired.iter().collect();
        let mut holders = HashMap::new();
        for entry in self.entries.values_mut() {
            match entry.tmgi() {
                Some(tmgi) if expired.contains(&tmgi) => entry.lose_tmgi(DownReason::Expired),
                Some(tmgi) => drop(holders.insert(tmgi, entry)),
                None => {}
            }
        }
        for notice in &notification.bearers {
            if let Some(entry) = holders.get_mut(&notice.tmgi) {
                entry.handle_notice(notice, now);
            }
        }
    }

    /// TS 29.468 5.6.5. A lower counter also counts: such a BM-SC has lost even the counter.
    fn handle_restart_counter(&mut self, counter: Option<u32>) {
        if let Some(counter) = counter
            && self
                .restart_counter
                .replace(counter)
                .is_some_and(|last| last != counter)
        {
            tracing::warn!("the BM-SC has restarted; setting its bearers up again");
            self.entries
                .values_mut()
                .for_each(|entry| entry.lose_tmgi(DownReason::Restarted));
        }
    }

    fn lose_contact(&mut self, now: Instant, retry_at: Instant) {
        let hold_until = match self.contact {
            Contact::Lost { hold_until, .. } => hold_until,
            Contact::Made(_) => Some(now + self.hold),
        };
        self.contact = Contact::Lost {
            hold_until,
            retry_at,
        };
        self.entries.values_mut().for_each(|entry| entry.doubt(now));
    }
}
