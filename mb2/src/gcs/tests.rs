//! The plan against a BM-SC that each test plays by hand, with a clock that jumps.

use std::time::{Duration, Instant, SystemTime};

use mbcast_diameter::RequestError;

use super::entry::Now;
use super::plan::Plan;
use super::{BearerSpec, BearerState, DownReason, GcsConfig, Holding};
use crate::control_plane::{
    ActionAnswer, ActionRequest, AllocationResponse, AllocationResult, BearerAction, BearerEvent,
    BearerNotice, BearerResponse, BearerResult, Features, Lifetime, Notification,
};
use crate::{Arp, CellList, Ecgi, FlowId, Plmn, Qos, ServiceArea, Tmgi};

const LIFETIME: Duration = Duration::from_secs(8);

fn tmgi(id: u32) -> Tmgi {
    Tmgi::new(id, Plmn::default()).unwrap()
}

fn spec(area: u16, rate: u32) -> BearerSpec {
    BearerSpec::new(ServiceArea::single(area), Qos::new(70, rate))
}

struct Rig {
    plan: Plan,
    now: Now,
    last_id: u32,
    restart_counter: u32,
    /// What the BM-SC says to the next bearer request.
    result: BearerResult,
}

impl Rig {
    fn new(spec: BearerSpec) -> Self {
        let now = Now {
            steady: Instant::now(),
            wall: SystemTime::now(),
        };
        let mut plan = Plan::new(&GcsConfig::default(), now.steady);
        plan.want("a".into(), Some(spec));
        Self {
            plan,
            now,
            last_id: 0,
            restart_counter: 1,
            result: BearerResult::SUCCESS,
        }
    }

    fn up() -> Self {
        let mut rig = Self::new(spec(1, 1000));
        assert_eq!(rig.settle(), ["heartbeat", "allocate", "start"]);
        assert_eq!(rig.state(), Ok(tmgi(1)));
        rig
    }

    fn state(&self) -> Result<Tmgi, DownReason> {
        match self.plan.states().next().unwrap().1 {
            BearerState::Up(bearer) => Ok(bearer.tmgi),
            BearerState::Down(reason) => Err(reason),
        }
    }

    /// Jumps to the next deadline, and tells how far that was.
    fn advance(&mut self) -> Duration {
        let step = self.plan.poll_timeout(self.now.steady).unwrap() - self.now.steady;
        self.now = Now {
            steady: self.now.steady + step,
            wall: self.now.wall + step,
        };
        self.plan.handle_timeout(self.now.steady);
        step
    }

    /// Answers every request that is due, and names them.
    fn settle(&mut self) -> Vec<&'static str> {
        std::iter::from_fn(|| self.answer_one()).take(200).collect()
    }

    fn answer_one(&mut self) -> Option<&'static str> {
        self.plan.handle_timeout(self.now.steady);
        let action = self.plan.poll_action(self.now)?;
        let (name, answer) = self.respond(&action.request);
        self.plan.handle_answer(action, &answer, self.now);
        Some(name)
    }

    fn respond(&mut self, request: &ActionRequest) -> (&'static str, ActionAnswer) {
        let mut answer = ActionAnswer {
            features: Features::all(),
            restart_counter: Some(self.restart_counter),
            ..ActionAnswer::default()
        };
        let mut name = if request.deallocation.is_some() {
            "deallocate"
        } else {
            "heartbeat"
        };
        if let Some(allocation) = &request.allocation {
            name = if allocation.count == 0 {
                "refresh"
            } else {
                "allocate"
            };
            let new = (1..=allocation.count).map(|n| tmgi(self.last_id + n));
            let tmgis = new.chain(allocation.refresh.clone()).collect();
            self.last_id += allocation.count;
            answer.allocation = Some(AllocationResponse::new(
                tmgis,
                Lifetime::new(LIFETIME),
                AllocationResult::empty(),
            ));
        }
        // In reverse, since the order of responses is not to be relied on.
        for bearer in request.bearers.iter().rev() {
            name = match bearer.action {
                BearerAction::Start => "start",
                BearerAction::Update => "update",
                BearerAction::Stop => "stop",
            };
            let result = std::mem::replace(&mut self.result, BearerResult::SUCCESS);
            let port = bearer.tmgi.unwrap().service_id() as u16;
            answer.bearers.push(BearerResponse {
                flow: Some(FlowId(1)),
                address: Some(([127, 0, 0, 1], port).into()),
                ..BearerResponse::to(bearer, result)
            });
        }
        (name, answer)
    }

    fn notify(&mut self, event: BearerEvent) {
        let bearers = vec![BearerNotice::new(tmgi(1), FlowId(1), event)];
        let notification = Notification {
            bearers,
            ..Notification::default()
        };
        self.plan
            .handle_notification(&notification, self.now.steady);
    }
}

#[test]
fn a_tmgi_is_refreshed_half_way_for_as_long_as_it_is_wanted() {
    let mut rig = Rig::up();
    for _ in 0..5 {
        assert_eq!(rig.advance(), LIFETIME / 2);
        assert_eq!(rig.settle(), ["refresh"]);
        assert_eq!(rig.state(), Ok(tmgi(1)));
    }
    rig.plan.want("a".into(), None);
    assert_eq!(rig.settle(), ["stop", "deallocate"]);
    assert_eq!(rig.advance(), GcsConfig::default().heartbeat);
    assert_eq!(rig.settle(), ["heartbeat"]);
}

#[test]
fn a_dormant_bearer_keeps_its_tmgi_and_is_started_only_when_wanted() {
    let (dormant, held) = (
        spec(1, 1000).dormant(true),
        Err(DownReason::Dormant(tmgi(1))),
    );
    let mut rig = Rig::new(dormant.clone());
    assert_eq!(rig.settle(), ["heartbeat", "allocate"]);
    rig.advance();
    assert_eq!((rig.settle(), rig.state()), (vec!["refresh"], held.clone()));
    rig.plan.want("a".into(), Some(spec(1, 1000)));
    assert_eq!(rig.state(), Err(DownReason::Pending));
    assert_eq!((rig.settle(), rig.state()), (vec!["start"], Ok(tmgi(1))));
    rig.plan.want("a".into(), Some(dormant));
    assert_eq!((rig.settle(), rig.state()), (vec!["stop"], held));
}

#[test]
fn area_and_priority_change_in_place_and_the_rate_does_not() {
    let mut rig = Rig::up();
    let mut moved = spec(2, 1000);
    moved.qos.arp = Arp::new(1, true, false).unwrap();
    rig.result = BearerResult::RESOURCES_EXCEEDED;
    rig.plan.want("a".into(), Some(moved));
    assert_eq!((rig.settle(), rig.state()), (vec!["update"], Ok(tmgi(1))));
    rig.advance();
    assert_eq!(rig.settle(), ["update"]);
    rig.plan.want("a".into(), Some(spec(2, 2000)));
    assert_eq!(
        (rig.settle(), rig.state()),
        (vec!["stop", "start"], Ok(tmgi(1)))
    );
}

#[test]
fn an_ended_bearer_is_tried_again_with_growing_pauses() {
    let mut rig = Rig::up();
    rig.notify(BearerEvent::TERMINATED);
    assert_eq!(rig.state(), Err(DownReason::Terminated));
    for pause in [250, 500, 1000] {
        assert_eq!(rig.advance(), Duration::from_millis(pause));
        rig.result = BearerResult::RESOURCES_EXCEEDED;
        assert_eq!(rig.settle(), ["start"]);
        assert_eq!(
            rig.state(),
            Err(DownReason::Refused("resources exceeded".into()))
        );
    }
    rig.advance();
    assert_eq!((rig.settle(), rig.state()), (vec!["start"], Ok(tmgi(1))));
}

/// TS 29.468 5.6.5.
#[test]
fn after_a_restart_everything_is_set_up_again() {
    let mut rig = Rig::up();
    rig.restart_counter += 1;
    rig.advance();
    assert_eq!(
        (rig.answer_one(), rig.state()),
        (Some("refresh"), Err(DownReason::Restarted))
    );
    assert_eq!(
        (rig.settle(), rig.state()),
        (vec!["allocate", "start"], Ok(tmgi(2)))
    );
}

#[test]
fn an_absent_bmsc_is_borne_for_a_while_and_then_asked_what_is_left() {
    let mut rig = Rig::up();
    rig.plan.handle_link_change(rig.now.steady);
    assert_eq!(rig.state(), Ok(tmgi(1)));
    assert_eq!(rig.advance(), GcsConfig::default().hold);
    assert_eq!(rig.state(), Err(DownReason::Unreachable));
    assert_eq!(
        (rig.settle(), rig.state()),
        (vec!["heartbeat", "refresh", "update"], Ok(tmgi(1)))
    );

    rig.plan.handle_link_change(rig.now.steady);
    rig.result = BearerResult::UNKNOWN_FLOW;
    rig.settle();
    assert_eq!(rig.state(), Err(DownReason::Terminated));

    rig.plan.handle_link_change(rig.now.steady);
    assert_eq!(rig.advance() + rig.advance(), LIFETIME);
    assert_eq!(
        (rig.settle(), rig.state()),
        (vec!["heartbeat", "allocate", "start"], Ok(tmgi(2)))
    );
}

#[test]
fn a_start_whose_answer_is_lost_is_undone_before_it_is_repeated() {
    let mut rig = Rig::new(spec(1, 1000));
    assert_eq!(
        [rig.answer_one(), rig.answer_one()],
        [Some("heartbeat"), Some("allocate")]
    );
    let start = rig.plan.poll_action(rig.now).unwrap();
    rig.plan
        .handle_failure(start, &RequestError::Timeout, rig.now.steady);
    rig.advance();
    assert_eq!(
        rig.settle(),
        ["heartbeat", "deallocate", "allocate", "start"]
    );
    assert_eq!(rig.state(), Ok(tmgi(2)));
}

#[test]
fn a_bearer_is_down_until_its_time_has_come_and_it_is_activated() {
    let mut rig = Rig::new(spec(1, 1000).start_time(SystemTime::now() + Duration::from_secs(3600)));
    rig.result = BearerResult::SUCCESS | BearerResult::ACTIVATION_ONGOING;
    let began = rig.now.steady;
    while rig.now.steady - began < Duration::from_secs(3601) {
        rig.settle();
        assert_eq!(rig.state(), Err(DownReason::Activating));
        rig.advance();
    }
    rig.notify(BearerEvent::ACTIVATED);
    assert_eq!(rig.state(), Ok(tmgi(1)));
}

#[test]
fn many_bearers_go_in_batches_and_each_gets_its_own_response() {
    let mut rig = Rig::new(spec(1, 1000));
    (1..300).for_each(|n| rig.plan.want(format!("b{n}"), Some(spec(n, 1000))));
    assert_eq!(rig.settle().len(), 1 + 2 * 3);
    let own = |state| matches!(state, BearerState::Up(b) if u32::from(b.address.port()) == b.tmgi.service_id());
    assert_eq!(
        rig.plan
            .states()
            .filter(|(_, state)| own(state.clone()))
            .count(),
        300
    );
}

#[test]
fn long_cell_lists_make_a_batch_smaller() {
    let cells = CellList::new((0..4096).map(|id| Ecgi::new(Plmn::default(), id).unwrap()));
    let wide = BearerSpec::new(cells.unwrap(), Qos::new(70, 1000));
    let mut rig = Rig::new(wide.clone());
    (1..16).for_each(|n| rig.plan.want(format!("b{n}"), Some(wide.clone())));
    assert_eq!(rig.settle(), ["heartbeat", "allocate", "start"]);
    (0..17).for_each(|n| rig.plan.want(format!("c{n}"), Some(wide.clone())));
    assert_eq!(rig.settle(), ["allocate", "start", "allocate", "start"]);
}

#[test]
fn an_adopted_bearer_keeps_its_tmgi_and_is_up_once_the_bmsc_confirms_it() {
    let earlier = Rig::up();
    let (_, state) = earlier.plan.states().next().unwrap();
    let stored = serde_json::to_string(&Holding::of(spec(1, 1000), &state).unwrap()).unwrap();
    let adopt = || {
        let mut rig = Rig::new(spec(1, 1000));
        rig.last_id = 1;
        let holding = serde_json::from_str(&stored).unwrap();
        rig.plan.adopt("a".into(), holding, rig.now.steady);
        assert!(rig.state().is_err());
        rig
    };

    let mut rig = adopt();
    assert_eq!(rig.settle(), ["heartbeat", "refresh", "update"]);
    assert_eq!(rig.state(), Ok(tmgi(1)));

    let mut rig = adopt();
    rig.result = BearerResult::UNKNOWN_TMGI;
    assert_eq!(rig.settle(), ["heartbeat", "refresh", "update"]);
    rig.advance();
    assert_eq!(rig.settle(), ["allocate", "start"]);
    assert_eq!(rig.state(), Ok(tmgi(2)));
}
