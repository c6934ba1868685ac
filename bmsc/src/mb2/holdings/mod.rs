//! The TMGIs and bearers that each GCS AS holds. Time is an argument, and changes are noted for
//! the caller to store.

mod allocation;
mod bearers;
mod moves;
mod persistence;
mod servers;
mod tmgis;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use mbcast_mb2::control_plane::{ActionAnswer, ActionRequest, BearerAction, BearerEvent, Features};
use mbcast_mb2::{FlowId, Tmgi};
use tokio::sync::mpsc;

pub use allocation::Mb2BearerStatus;
pub(super) use servers::Letter;

use super::Mb2Config;
use super::access::Caller;
use super::forwarder::UserPlane;
use super::metrics::Metrics;
use crate::Faults;
use crate::radio::Radio;
use allocation::Allocation;
use persistence::Unsaved;
use servers::Server;

/// Both clocks: timers run on the steady one, while start times and records use the wall.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub(super) steady: Instant,
    wall: SystemTime,
}

impl Now {
    pub(super) fn read() -> Self {
        Self {
            steady: tokio::time::Instant::now().into_std(),
            wall: SystemTime::now(),
        }
    }

    /// When a fault that is set to `time` strikes; never, if that is zero.
    pub(super) fn fault_after(self, time: Duration) -> Option<Instant> {
        (!time.is_zero()).then(|| self.steady + time)
    }

    /// When the wall will show `time`; now, if it has already.
    fn steady_at(self, time: SystemTime) -> Instant {
        self.steady + time.duration_since(self.wall).unwrap_or_default()
    }
}

/// Where the radio reports a displaced bearer. A bearer is displaced at most once.
pub(super) type Preemptions = mpsc::UnboundedSender<(Tmgi, FlowId)>;

pub(super) struct Holdings {
    config: Arc<Mb2Config>,
    faults: Faults,
    radio: Radio,
    user_plane: UserPlane,
    metrics: Metrics,
    preemptions: Preemptions,
    restart_counter: u32,
    servers: HashMap<String, Server>,
    tmgis: BTreeMap<Tmgi, Allocation>,
    bearer_count: usize,
    /// Each TMGI's next deadline.
    timers: BTreeSet<(Instant, Tmgi)>,
    unsaved: Unsaved,
}

/// The gauges outlive the holdings, when those move to another node.
impl Drop for Holdings {
    fn drop(&mut self) {
        self.metrics.tmgis.set(0);
        self.metrics.bearers.set(0);
    }
}

impl Holdings {
    pub(super) fn new(
        config: Arc<Mb2Config>,
        faults: Faults,
        radio: Radio,
        user_plane: UserPlane,
        metrics: Metrics,
        preemptions: Preemptions,
    ) -> Self {
        Self {
            config,
            faults,
            radio,
            user_plane,
            metrics,
            preemptions,
            restart_counter: 0,
            servers: HashMap::new(),
            tmgis: BTreeMap::new(),
            bearer_count: 0,
            timers: BTreeSet::new(),
            unsaved: Unsaved::default(),
        }
    }

    pub(super) fn restart_counter(&self) -> u32 {
        self.restart_counter
    }

    pub(super) fn tmgi_count(&self) -> usize {
        self.tmgis.len()
    }

    pub(super) fn bearer_status(&self) -> Vec<Mb2BearerStatus> {
        self.tmgis
            .values()
            .flat_map(Allocation::bearer_status)
            .collect()
    }

    /// Carries out a GCS-Action-Request. Deallocation comes first, so that "all my TMGIs" does not
    /// take those which the same request asks for.
    pub(super) fn handle_request(
        &mut self,
        caller: &Caller,
        request: &ActionRequest,
        now: Now,
    ) -> ActionAnswer {
        self.greet(caller, request, now);
        let mut answer = ActionAnswer::default();
        answer.features = request.features & Features::all();
        answer.restart_counter = Some(self.restart_counter);
        if let Some(tmgis) = &request.deallocation {
            answer.deallocations = self.deallocate(caller, tmgis);
        }
        if let Some(allocation) = &request.allocation {
            answer.allocation = Some(self.allocate(caller, allocation, now));
        }
        for bearer in &request.bearers {
            answer
                .bearers
                .push(self.handle_bearer_request(caller, bearer, now));
        }
        answer
    }

    /// Takes back the TMGIs and bearers that `request` made, since the caller will not hear of them.
    pub(super) fn undo(&mut self, request: &ActionRequest, answer: &ActionAnswer) {
        if let (Some(asked), Some(given)) = (&request.allocation, &answer.allocation) {
            for &tmgi in given
                .tmgis
                .iter()
                .filter(|tmgi| !asked.refresh.contains(tmgi))
            {
                self.release(tmgi, "not_stored");
            }
        }
        for (asked, given) in request.bearers.iter().zip(&answer.bearers) {
            let started = given
                .address
                .filter(|_| asked.action == BearerAction::Start);
            match (started, given.tmgi, given.flow) {
                (Some(_), Some(tmgi), _) if asked.tmgi.is_none() => {
                    self.release(tmgi, "not_stored")
                }
                (Some(_), Some(tmgi), Some(flow)) => {
                    self.end_bearer(tmgi, flow, "not_stored");
                }
                _ => {}
            }
        }
    }

    /// Ends a bearer against its holder's will, and tells the holder.
    pub(super) fn terminate(&mut self, tmgi: Tmgi, flow: FlowId, reason: &'static str) {
        if self.end_bearer(tmgi, flow, reason) {
            self.report_event(tmgi, flow, BearerEvent::TERMINATED);
        }
    }

    /// Forgets everything, as a restart without a disk would.
    pub(super) fn lose_state(&mut self) {
        while let Some(&tmgi) = self.tmgis.keys().next() {
            self.release(tmgi, "fault");
        }
        self.unsaved
            .servers
            .extend(self.servers.drain().map(|(host, _)| host));
        self.restart_counter = self.restart_counter.wrapping_add(1);
        self.unsaved.restart_counter = true;
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let letters = self.servers.values().filter_map(Server::next_letter);
        letters.chain(self.timers.first().map(|&(at, _)| at)).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Now) {
        while let Some(&(at, tmgi)) = self.timers.first()
            && at <= now.steady
        {
            self.timers.pop_first();
            let Some(allocation) = self.tmgis.get_mut(&tmgi) else {
                continue;
            };
            if allocation.end() <= now.steady {
                self.expire(tmgi);
                continue;
            }
            let (activated, doomed) = allocation.advance(now.steady);
            for flow in activated {
                self.report_event(tmgi, flow, BearerEvent::ACTIVATED);
            }
            for flow in doomed {
                self.terminate(tmgi, flow, "fault");
            }
            self.touch(tmgi);
        }
    }

    /// Notes that a TMGI or its bearers changed: it is to be stored, and its timer set anew.
    fn touch(&mut self, tmgi: Tmgi) {
        self.unsaved.tmgis.insert(tmgi);
        if let Some(allocation) = self.tmgis.get_mut(&tmgi) {
            self.timers.remove(&(allocation.timer, tmgi));
            allocation.timer = allocation.next_deadline();
            self.timers.insert((allocation.timer, tmgi));
        }
    }

    /// Whether the `mb2-refuse` fault strikes this time.
    fn sulks(&self) -> bool {
        rand::random::<f64>() * 100.0 < self.faults.mb2_refuse
    }

    /// Whether `caller` may have one more of what it has `own` of, and everyone has `all` of.
    fn has_room(&self, caller: &Caller, own: impl Fn(&Server) -> usize, all: usize) -> bool {
        let own = self.servers.get(&caller.host).map_or(0, own);
        all < self.config.max_tmgis && caller.rights.max_tmgis.is_none_or(|limit| own < limit)
    }
}
