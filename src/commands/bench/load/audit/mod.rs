//! The clients' own record of what was acknowledged and what was shown.

mod findings;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant, SystemTime};

use mbcast_measure::Latencies;
use uuid::Uuid;

use super::miss::Miss;
use super::rates::Kind;

/// The gaps that are listed for each lane.
const GAPS: usize = 3;
/// The faults that are described one by one.
const EXAMPLES: usize = 20;

/// One kind of request, in one group if it has one.
pub(super) type Lane = (Kind, Option<usize>);

/// A message or a file.
struct Item {
    lane: Lane,
    sent: Instant,
    /// The Message ID, once it is acknowledged.
    acknowledged: Option<Uuid>,
    recipients: Vec<usize>,
    shown: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    sent: u64,
    acknowledged: u64,
    refused: u64,
    unanswered: u64,
    shown: u64,
    by_broadcast: u64,
    lost: u64,
    lost_reports: u64,
    twice: u64,
}

/// When a lane last served, and its longest gaps, longest first.
struct Service {
    last: Instant,
    gaps: Vec<(Duration, Instant)>,
}

pub(super) struct Audit {
    /// The names of groups and of clients, by number.
    names: (Vec<String>, Vec<String>),
    started: (Instant, SystemTime),
    stopped: Option<Instant>,
    items: Vec<Item>,
    /// The items before this one need nothing more.
    settled: usize,
    /// Who has reported on each Message ID. A report can overtake the acknowledgement.
    reports: HashMap<Uuid, Vec<usize>>,
    counts: BTreeMap<Kind, Counts>,
    latencies: BTreeMap<Kind, Latencies>,
    misses: BTreeMap<(Kind, Miss), u64>,
    services: BTreeMap<Lane, Service>,
    examples: Vec<String>,
}

impl Audit {
    pub(super) fn new(groups: Vec<String>, clients: Vec<String>) -> Self {
        Self {
            names: (groups, clients),
            started: (Instant::now(), SystemTime::now()),
            stopped: None,
            items: Vec::new(),
            settled: 0,
            reports: HashMap::new(),
            counts: BTreeMap::new(),
            latencies: BTreeMap::new(),
            misses: BTreeMap::new(),
            services: BTreeMap::new(),
            examples: Vec::new(),
        }
    }

    /// Gaps count from here to [`stop`](Self::stop).
    pub(super) fn start(&mut self) {
        self.started = (Instant::now(), SystemTime::now());
    }

    pub(super) fn stop(&mut self) {
        for lane in Vec::from_iter(self.services.keys().copied()) {
            self.served(lane);
        }
        self.stopped = Some(Instant::now());
    }

    /// Notes a message or file that is about to be sent, and gives the number that it is to carry.
    pub(super) fn begin(&mut self, lane: Lane, recipients: Vec<usize>) -> usize {
        self.items.push(Item {
            lane,
            sent: Instant::now(),
            acknowledged: None,
            recipients,
            shown: Vec::new(),
        });
        self.service(lane);
        self.items.len() - 1
    }

    pub(super) fn end(&mut self, number: usize, outcome: Result<Uuid, Miss>) {
        let item = &mut self.items[number];
        item.acknowledged = outcome.as_ref().ok().copied();
        let kind = item.lane.0;
        self.count(kind, outcome.map(drop));
    }

    /// Notes the outcome of a change to a setting.
    pub(super) fn changed(&mut self, kind: Kind, outcome: Result<(), Miss>) {
        self.service((kind, None));
        if outcome.is_ok() {
            self.served((kind, None));
        }
        self.count(kind, outcome);
    }

    fn count(&mut self, kind: Kind, outcome: Result<(), Miss>) {
        let counts = self.counts.entry(kind).or_default();
        counts.sent += 1;
        match &outcome {
            Ok(()) => counts.acknowledged += 1,
            Err(Miss::Refused(_)) => counts.refused += 1,
            Err(Miss::Unanswered(_)) => counts.unanswered += 1,
        }
        if let Err(miss) = outcome {
            *self.misses.entry((kind, miss)).or_default() += 1;
        }
    }

    pub(super) fn shown(&mut self, number: usize, client: usize, by_broadcast: bool) {
        let Some(item) = self.items.get_mut(number) else {
            return;
        };
        let (lane, latency) = (item.lane, item.sent.elapsed());
        let counts = self.counts.entry(lane.0).or_default();
        if item.shown.contains(&client) {
            counts.twice += 1;
            let (kind, user) = (lane.0.name(), &self.names.1[client]);
            return self.describe(format!("{kind} {number} was shown twice to {user}"));
        }
        item.shown.push(client);
        counts.shown += 1;
        counts.by_broadcast += u64::from(by_broadcast);
        if item.shown.len() == 1 {
            self.served(lane);
        }
        self.latencies.entry(lane.0).or_default().record(latency);
    }

    /// Notes that a sender has been told that `client` has the message or file.
    pub(super) fn reported(&mut self, message: Uuid, client: usize) {
        self.reports.entry(message).or_default().push(client);
    }

    /// Notes the loss of something that is not an item.
    pub(super) fn lost(&mut self, kind: Kind, what: String) {
        self.counts.entry(kind).or_default().lost += 1;
        self.describe(what);
    }

    fn describe(&mut self, fault: String) {
        if self.examples.len() < EXAMPLES {
            self.examples.push(fault);
        }
    }

    fn service(&mut self, lane: Lane) -> &mut Service {
        self.services.entry(lane).or_insert(Service {
            last: self.started.0,
            gaps: Vec::new(),
        })
    }

    fn served(&mut self, lane: Lane) {
        if self.stopped.is_none() {
            let Service { last, gaps } = self.service(lane);
            let from = std::mem::replace(last, Instant::now());
            gaps.push((*last - from, from));
            gaps.sort_unstable_by(|a, b| b.cmp(a));
            gaps.truncate(GAPS);
        }
    }

    /// For each recipient of an acknowledged item: whether it was shown, and how often reported on.
    fn fates<'a>(&'a self, item: &'a Item) -> impl Iterator<Item = (usize, bool, usize)> {
        let reports = item.acknowledged.and_then(|id| self.reports.get(&id));
        let owed = (item.recipients.iter()).filter(|_| item.acknowledged.is_some());
        owed.map(move |client| {
            let reports = reports.into_iter().flatten().filter(|by| *by == client);
            (*client, item.shown.contains(client), reports.count())
        })
    }

    /// Whether all that was acknowledged has been shown and reported on. No request may be open.
    pub(super) fn is_complete(&mut self) -> bool {
        while let Some(item) = self.items.get(self.settled) {
            if !self
                .fates(item)
                .all(|(_, shown, reports)| shown && reports > 0)
            {
                return false;
            }
            self.settled += 1;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_was_acknowledged_can_be_lost_and_anything_can_be_shown_twice() {
        let mut audit = Audit::new(vec!["g".into()], ["a", "b", "c"].map(String::from).into());
        let (lane, id) = ((Kind::Sds, Some(0)), Uuid::new_v4());
        let [taken, unanswered] = [(); 2].map(|()| audit.begin(lane, vec![0, 1, 2]));
        audit.end(taken, Ok(id));
        audit.end(unanswered, Err(Miss::Unanswered("timeout")));
        for (item, client) in [(taken, 0), (taken, 1), (unanswered, 0), (unanswered, 0)] {
            audit.shown(item, client, false);
        }
        audit.reported(id, 0);
        assert!(!audit.is_complete());
        let (report, faults) = audit.report();
        let all = &report.to_json()["tables"][0]["rows"][1];
        let found = ["lost", "lost-reports", "twice", "unanswered"].map(|key| all[key].as_u64());
        assert_eq!((found, faults), ([Some(1); 4], 3));

        audit.shown(taken, 2, false);
        [1, 2]
            .into_iter()
            .for_each(|client| audit.reported(id, client));
        assert!(audit.is_complete());
        assert_eq!(audit.report().1, 1);
    }
}
