//! One bearer's way from how it stands to how it should be.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use super::{ActiveBearer, BearerSpec, BearerState, DownReason, Holding};
use crate::Tmgi;
use crate::control_plane::{
    BearerEvent, BearerNotice, BearerRequest, BearerResponse, BearerResult, Lifetime,
};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(16);

/// Both clocks: lifetimes run on the steady one, and start times are on the wall.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub(super) steady: Instant,
    pub(super) wall: SystemTime,
}

/// The pause before the attempt that follows `failures` failed ones.
pub(super) fn backoff(failures: u32) -> Duration {
    LONGEST_RETRY.min(FIRST_RETRY * (1 << failures.min(16)))
}

/// What to ask of the BM-SC, most urgent first: keep what is held, free capacity, then take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    Refresh,
    Stop,
    Deallocate,
    Update,
    Start,
    Allocate,
}

struct Lease {
    tmgi: Tmgi,
    expires: Option<Instant>,
    refresh_at: Option<Instant>,
    /// It may have a bearer that cannot be named, so only deallocation gives a clean slate.
    tainted: bool,
}

struct Started {
    bearer: ActiveBearer,
    spec: BearerSpec,
    /// The BM-SC will tell when it is active.
    ongoing: bool,
    not_before: Option<Instant>,
    /// News of its end may have been missed, so the BM-SC is to be asked.
    doubted: bool,
    /// The BM-SC has been away too long to trust it until then.
    suspended: bool,
}

pub(super) struct Entry {
    /// None once the bearer is to be removed.
    wanted: Option<BearerSpec>,
    lease: Option<Lease>,
    started: Option<Started>,
    down: DownReason,
    failures: u32,
    retry_at: Option<Instant>,
}

impl Entry {
    pub(super) fn new() -> Self {
        Self {
            wanted: None,
            lease: None,
            started: None,
            down: DownReason::Pending,
            failures: 0,
            retry_at: None,
        }
    }

    /// A bearer that an earlier process set up, and that the BM-SC has yet to confirm.
    pub(super) fn adopted(holding: Holding, now: Instant) -> Self {
        let Holding { spec, tmgi, active } = holding;
        let started = active.map(|bearer| Started {
            bearer,
            spec: spec.clone(),
            ongoing: false,
            not_before: None,
            doubted: true,
            suspended: true,
        });
        let lease = Lease {
            tmgi,
            expires: None,
            refresh_at: Some(now),
            tainted: false,
        };
        Self {
            wanted: Some(spec),
            lease: Some(lease),
            started,
            ..Self::new()
        }
    }

    pub(super) fn want(&mut self, spec: Option<BearerSpec>) {
        if self.wanted != spec {
            if self.dormant_tmgi().is_some() {
                self.down = DownReason::Pending;
            }
            (self.wanted, self.failures, self.retry_at) = (spec, 0, None);
        }
    }

    pub(super) fn wanted(&self) -> Option<&BearerSpec> {
        self.wanted.as_ref()
    }

    pub(super) fn tmgi(&self) -> Option<Tmgi> {
        self.lease.as_ref().map(|lease| lease.tmgi)
    }

    fn dormant_tmgi(&self) -> Option<Tmgi> {
        let lease = self.lease.as_ref().filter(|lease| !lease.tainted)?;
        self.wanted.as_ref()?.dormant.then_some(lease.tmgi)
    }

    /// None once it is no longer wanted.
    pub(super) fn state(&self) -> Option<BearerState> {
        self.wanted.as_ref()?;
        Some(match &self.started {
            None => BearerState::Down(
                self.dormant_tmgi()
                    .map_or_else(|| self.down.clone(), DownReason::Dormant),
            ),
            Some(started) if started.suspended => BearerState::Down(self.down.clone()),
            Some(started) if started.ongoing || started.not_before.is_some() => {
                BearerState::Down(DownReason::Activating)
            }
            Some(started) => BearerState::Up(started.bearer.clone()),
        })
    }

    /// The times at which something falls due.
    pub(super) fn deadlines(&self) -> impl Iterator<Item = Instant> {
        let lease = self.lease.as_ref();
        [
            self.retry_at,
            lease.and_then(|lease| lease.expires),
            lease.and_then(|lease| lease.refresh_at),
            self.started.as_ref().and_then(|started| started.not_before),
        ]
        .into_iter()
        .flatten()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self
            .lease
            .as_ref()
            .is_some_and(|lease| due(lease.expires, now))
        {
            self.lose_tmgi(DownReason::Expired);
        }
        self.retry_at.take_if(|at| *at <= now);
        if let Some(started) = &mut self.started {
            started.not_before.take_if(|at| *at <= now);
        }
    }

    pub(super) fn next_step(&self, now: Instant) -> Option<Step> {
        let step = match (&self.wanted, &self.lease, &self.started) {
            (None, None, _) => return None,
            (_, Some(lease), _) if lease.tainted => Step::Deallocate,
            (None, Some(_), Some(_)) => Step::Stop,
            (None, Some(_), None) => Step::Deallocate,
            (Some(_), Some(lease), _) if due(lease.refresh_at, now) => return Some(Step::Refresh),
            (Some(_), None, _) => Step::Allocate,
            (Some(wanted), Some(_), None) if wanted.dormant => return None,
            (Some(_), Some(_), None) => Step::Start,
            (Some(wanted), _, Some(started)) if !started.spec.can_become(wanted) => Step::Stop,
            (Some(wanted), _, Some(started)) if started.doubted || started.spec != *wanted => {
                Step::Update
            }
            (Some(_), _, Some(_)) => return None,
        };
        self.retry_at.is_none().then_some(step)
    }

    /// The request for a step that operates on the bearer.
    pub(super) fn bearer_request(&self, step: Step, now: Now) -> Option<BearerRequest> {
        let tmgi = self.tmgi()?;
        let flow = self.started.as_ref().map(|started| started.bearer.flow);
        Some(match (step, &self.wanted) {
            (Step::Start, Some(spec)) => {
                let mut request = BearerRequest::start(Some(tmgi), spec.area.clone(), spec.qos);
                request.start_time = spec.start_time.filter(|time| *time > now.wall);
                request
            }
            (Step::Update, Some(spec)) => {
                BearerRequest::update(tmgi, flow?, Some(spec.area.clone()), Some(spec.qos))
            }
            (Step::Stop, _) => BearerRequest::stop(tmgi, flow?),
            _ => return None,
        })
    }

    /// Takes a new or refreshed TMGI whose lifetime counts from `asked`.
    pub(super) fn handle_lease(&mut self, tmgi: Tmgi, lifetime: Option<Lifetime>, asked: Instant) {
        let limit = lifetime.and_then(Lifetime::limit);
        self.lease = Some(Lease {
            tmgi,
            expires: limit.map(|limit| asked + limit),
            // Half-way, which leaves time for many more attempts.
            refresh_at: limit.map(|limit| asked + limit / 2),
            tainted: false,
        });
    }

    /// Takes the response to `step`, which asked for `spec`.
    pub(super) fn handle_response(
        &mut self,
        step: Step,
        spec: Option<BearerSpec>,
        response: &BearerResponse,
        now: Now,
    ) {
        let result = response.result;
        let ongoing = result.contains(BearerResult::ACTIVATION_ONGOING);
        match (step, spec, &mut self.started) {
            (Step::Stop, ..) if response.is_success() || result.is_no_such_bearer() => {
                (self.started, self.down) = (None, DownReason::Pending);
            }
            (Step::Start, Some(spec), _) if response.is_success() => {
                self.handle_start(spec, response, now)
            }
            (Step::Update, Some(spec), Some(started)) if response.is_success() => {
                (started.spec, started.ongoing) = (spec, ongoing);
                // A BM-SC that has moved to another of its nodes says where it now takes MB2-U.
                started.bearer.address = usable_address(response).unwrap_or(started.bearer.address);
                (started.doubted, started.suspended, self.failures) = (false, false, 0);
            }
            _ if result.contains(BearerResult::UNKNOWN_TMGI) => {
                self.lose_tmgi(DownReason::Expired);
                self.retry_later(now.steady);
            }
            (Step::Update, ..) if result.is_no_such_bearer() => self.lose_bearer(now.steady),
            // Each TMGI here has one bearer, so the other is a start whose answer was lost.
            (Step::Start, ..) if result.contains(BearerResult::OVERLAPPING_AREA) => {
                self.handle_refusal(step, &result.to_string(), now.steady);
                self.taint();
            }
            _ => self.handle_refusal(step, &result.to_string(), now.steady),
        }
    }

    fn handle_start(&mut self, spec: BearerSpec, response: &BearerResponse, now: Now) {
        let usable = usable_address(response);
        let (Some(tmgi), Some(flow), Some(address), None | Some(false)) =
            (self.tmgi(), response.flow, usable, response.secure)
        else {
            let problem = "no flow or no address in the answer, or MB2-U security was demanded";
            self.handle_refusal(Step::Start, problem, now.steady);
            return self.taint();
        };
        let wait = spec
            .start_time
            .and_then(|time| time.duration_since(now.wall).ok());
        self.failures = 0;
        self.started = Some(Started {
            bearer: ActiveBearer {
                tmgi,
                flow,
                address,
                frequencies: response.frequencies.clone(),
            },
            spec,
            ongoing: response.result.contains(BearerResult::ACTIVATION_ONGOING),
            not_before: wait.and_then(|wait| now.steady.checked_add(wait)),
            doubted: false,
            suspended: false,
        });
    }

    /// Takes the news that the BM-SC did not carry out `step`.
    pub(super) fn handle_refusal(&mut self, step: Step, reason: &str, now: Instant) {
        tracing::warn!(?step, tmgi = ?self.tmgi(), reason, "the BM-SC refused a request");
        match step {
            Step::Refresh => {
                if let Some(lease) = &mut self.lease {
                    let left = lease
                        .expires
                        .map_or(LONGEST_RETRY, |at| at.duration_since(now));
                    lease.refresh_at = Some(now + (left / 4).clamp(FIRST_RETRY, LONGEST_RETRY));
                }
                return;
            }
            Step::Stop => return self.taint(),
            // Unrefreshed, it will expire.
            Step::Deallocate => return self.handle_deallocation(),
            // The bearer goes on as it was, and the change is tried again.
            Step::Update => {
                if let Some(started) = &mut self.started {
                    (started.doubted, started.suspended) = (false, false);
                }
            }
            Step::Start | Step::Allocate => self.down = DownReason::Refused(reason.to_owned()),
        }
        self.retry_later(now);
    }

    pub(super) fn handle_deallocation(&mut self) {
        (self.lease, self.started) = (None, None);
    }

    pub(super) fn handle_notice(&mut self, notice: &BearerNotice, now: Instant) {
        let named = |started: &&mut Started| started.bearer.flow == notice.flow;
        let Some(started) = self.started.as_mut().filter(named) else {
            return;
        };
        if notice
            .event
            .intersects(BearerEvent::TERMINATED | BearerEvent::ACTIVATION_FAILED)
        {
            self.lose_bearer(now);
        } else if notice.event.contains(BearerEvent::ACTIVATED) {
            started.ongoing = false;
        }
    }

    /// Has the TMGI and the bearer checked once the BM-SC answers again.
    pub(super) fn doubt(&mut self, now: Instant) {
        self.retry_at = None;
        if let Some(lease) = &mut self.lease {
            lease.refresh_at = Some(now);
        }
        if let Some(started) = &mut self.started {
            started.doubted = true;
        }
    }

    /// Reports the bearer down until it has been checked.
    pub(super) fn suspend(&mut self) {
        self.down = DownReason::Unreachable;
        if let Some(started) = &mut self.started {
            (started.doubted, started.suspended) = (true, true);
        }
    }

    pub(super) fn taint(&mut self) {
        if self.started.take().is_some() {
            self.down = DownReason::Pending;
        }
        if let Some(lease) = &mut self.lease {
            lease.tainted = true;
        }
    }

    pub(super) fn lose_tmgi(&mut self, reason: DownReason) {
        if self.lease.take().is_some() {
            (self.started, self.down, self.retry_at) = (None, reason, None);
        }
    }

    fn lose_bearer(&mut self, now: Instant) {
        (self.started, self.down) = (None, DownReason::Terminated);
        self.retry_later(now);
    }

    fn retry_later(&mut self, now: Instant) {
        self.retry_at = Some(now + backoff(self.failures));
        self.failures = self.failures.saturating_add(1);
    }
}

fn usable_address(response: &BearerResponse) -> Option<SocketAddr> {
    (response.address).filter(|at| at.port() != 0 && !at.ip().is_unspecified())
}

fn due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|at| at <= now)
}
