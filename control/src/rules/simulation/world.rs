//! Users who come and go, and the network between them and the server.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::{DispositionRequest, Ids, Info, Message, SdsDisposition, SdsSignalling};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use uuid::Uuid;

use super::server::Server;
use crate::clock::Time;
use crate::id::Id;
use crate::rules::{Disposition, Outcome, Template, Ticket};
use crate::{Config, CongestionPolicy, Group, User};

/// Each device's user. The first user has two.
const OWNERS: [usize; 8] = [0, 0, 1, 2, 3, 4, 5, 6];
/// Each group, its members, and whether it aggregates. The last user is in neither.
const GROUPS: [(&str, &[usize], bool); 2] = [
    ("sip:fire@x", &[0, 1, 2, 3, 4], true),
    ("sip:medics@x", &[0, 3, 4, 5], false),
];
/// SIP's timer F.
const TIMEOUT: Duration = Duration::from_secs(32);

#[derive(Clone, Copy)]
pub(super) struct Weather {
    pub(super) loss: f64,
    pub(super) duplication: f64,
    pub(super) crashes: bool,
}

enum Happening {
    Arrival {
        device: usize,
        body: Arc<Template>,
    },
    /// The end of a transaction of the server's run number `run`.
    Answer {
        run: u32,
        ticket: Ticket,
        outcome: Outcome,
    },
    Report {
        user: usize,
        ids: Ids,
        kind: SdsDisposition,
    },
}

/// Who has reported delivery, and who reading.
type Reported = [BTreeSet<usize>; 2];

#[derive(Default)]
struct Account {
    sender: usize,
    request: Option<DispositionRequest>,
    entitled: BTreeSet<usize>,
    seen_by: BTreeSet<usize>,
    copies: BTreeSet<usize>,
    reported: Reported,
    /// What has reached the sender.
    told: Reported,
}

pub(super) struct World {
    seed: u64,
    random: StdRng,
    weather: Weather,
    now: Time,
    server: Server,
    /// For each device that is logged on, the groups that it is affiliated to.
    devices: [Option<Vec<usize>>; OWNERS.len()],
    agenda: BTreeMap<(Time, u64), Happening>,
    accounts: BTreeMap<Ids, Account>,
    pub(super) crashes: u32,
    pub(super) repeated_copies: u32,
}

fn id(user: usize) -> Id {
    Id::trusted(&format!("sip:u{user}@x"))
}

fn note(reported: &mut Reported, user: usize, kind: SdsDisposition) {
    use SdsDisposition::*;
    reported[0].extend(matches!(kind, Delivered | DeliveredAndRead).then_some(user));
    reported[1].extend(matches!(kind, Read | DeliveredAndRead).then_some(user));
}

impl World {
    pub(super) async fn new(seed: u64, weather: Weather) -> Self {
        let users = (0..7).map(|user| User::new(&*id(user))).collect();
        let mut config = Config {
            users,
            ..Config::default()
        };
        for (name, members, aggregate) in GROUPS {
            config.groups.push(Group {
                aggregate,
                ..Group::new(name, members.iter().map(|&user| id(user).to_string()))
            });
        }
        (config.congestion.policy, config.congestion.deliveries) = (CongestionPolicy::Queue, 12);
        let now = Time::from_seconds(1_700_000_000);
        let mut world = Self {
            seed,
            random: StdRng::seed_from_u64(seed),
            weather,
            now,
            server: Server::new(config, now).await,
            devices: Default::default(),
            agenda: BTreeMap::new(),
            accounts: BTreeMap::new(),
            crashes: 0,
            repeated_copies: 0,
        };
        world.gather().await;
        world
    }

    async fn gather(&mut self) {
        for device in 0..OWNERS.len() {
            self.join(device, vec![0, 1]).await;
        }
    }

    async fn join(&mut self, device: usize, mut groups: Vec<usize>) {
        let user = id(OWNERS[device]);
        self.server.log_on(self.now, &user, device).await;
        let names: Vec<_> = groups.iter().map(|&group| GROUPS[group].0).collect();
        self.server.affiliate(self.now, &user, device, &names).await;
        groups.retain(|&group| GROUPS[group].1.contains(&OWNERS[device]));
        self.devices[device] = Some(groups);
    }

    pub(super) async fn live(&mut self, steps: usize) {
        for _ in 0..steps {
            let device = self.random.random_range(0..OWNERS.len());
            match self.random.random_range(0..100) {
                0..50 => self.send(device).await,
                50..70 => {
                    let groups = (0..2).filter(|_| self.random.random_bool(0.8)).collect();
                    self.join(device, groups).await;
                }
                70..80 if self.devices[device].take().is_some() => {
                    self.server
                        .log_off(self.now, &id(OWNERS[device]), device)
                        .await
                }
                80..84 if self.weather.crashes => {
                    self.crashes += 1;
                    self.server.crash(self.now).await;
                }
                _ => self.server.flush().await,
            }
            let pause = self.within(3000);
            self.run_until(pause).await;
        }
    }

    /// Everyone returns and the network mends. All that is owed has to arrive now.
    pub(super) async fn calm_down(&mut self) {
        self.weather.loss = 0.0;
        self.gather().await;
        self.run_until(self.now + Duration::from_secs(900)).await;
        self.server.flush().await;
    }

    async fn send(&mut self, device: usize) {
        let sender = OWNERS[device];
        let own = self.devices[device]
            .as_ref()
            .and_then(|groups| groups.choose(&mut self.random).copied());
        let group = match self.random.random_range(0..8) {
            0 => Some(self.random.random_range(0..2)),
            1 => None,
            _ => own,
        };
        let chosen: Option<Vec<usize>> = match group {
            Some(group) => self.random.random_bool(0.2).then(|| {
                GROUPS[group]
                    .1
                    .sample(&mut self.random, 2)
                    .copied()
                    .collect()
            }),
            None => Some(vec![(sender + self.random.random_range(1..7)) % 7]),
        };
        let is_there = |device: &usize| {
            self.devices[*device]
                .as_ref()
                .is_some_and(|groups| group.is_none_or(|group| groups.contains(&group)))
        };
        let entitled: BTreeSet<_> = ((0..OWNERS.len())
            .filter(is_there)
            .map(|device| OWNERS[device]))
        .filter(|user| {
            *user != sender && chosen.as_ref().is_none_or(|chosen| chosen.contains(user))
        })
        .collect();
        let acceptable = is_there(&device) && !entitled.is_empty();

        let ids = Ids {
            conversation: Uuid::from_u128(1),
            message: Uuid::from_u128(self.random.random()),
        };
        let mut sds = SdsSignalling::new(self.now.seconds(), ids);
        let requests = [
            DispositionRequest::Delivery,
            DispositionRequest::Read,
            DispositionRequest::DeliveryAndRead,
        ];
        sds.disposition = requests.get(self.random.random_range(0..4)).copied();
        let request = sds.disposition;
        let listed: Option<Vec<_>> =
            chosen.map(|users| users.into_iter().map(|user| id(user).to_string()).collect());
        let accepted = self
            .server
            .send(
                self.now,
                (&id(sender), device),
                group.map(|group| GROUPS[group].0),
                listed.as_deref(),
                sds,
            )
            .await;
        assert_eq!(accepted, acceptable, "seed {}", self.seed);
        if accepted {
            self.accounts.insert(
                ids,
                Account {
                    sender,
                    request,
                    entitled,
                    ..Account::default()
                },
            );
        }
    }

    fn within(&mut self, millis: u64) -> Time {
        self.now + Duration::from_millis(self.random.random_range(1..millis))
    }

    fn plan(&mut self, at: Time, happening: Happening) {
        self.agenda.insert((at, self.random.random()), happening);
    }

    async fn run_until(&mut self, end: Time) {
        loop {
            for (device, body, ticket) in self.server.poll(self.now).await {
                self.transmit(device, body, ticket.unwrap());
            }
            let next = self.agenda.first_key_value().map(|((at, _), _)| *at);
            let wake = next
                .into_iter()
                .chain(self.server.state.poll_timeout())
                .min();
            self.now = wake.map_or(end, |wake| wake.clamp(self.now, end));
            if wake.is_none_or(|wake| wake > end) {
                return;
            }
            match (next == wake)
                .then(|| self.agenda.pop_first())
                .flatten()
                .map(|(_, happening)| happening)
            {
                Some(Happening::Arrival { device, body }) => self.receive(device, &body),
                Some(Happening::Answer {
                    run,
                    ticket,
                    outcome,
                }) if run == self.crashes => {
                    self.server.state.handle_outcome(self.now, ticket, outcome)
                }
                Some(Happening::Report { user, ids, kind }) => {
                    self.server.report(self.now, &id(user), ids, kind).await
                }
                _ => {}
            }
        }
    }

    /// The request or its answer may be lost, and the request may come twice. Delays reorder them.
    fn transmit(&mut self, device: usize, body: Arc<Template>, ticket: Ticket) {
        let [lost, unanswered] = [(); 2].map(|()| self.random.random_bool(self.weather.loss));
        let arrives = self.within(2000);
        if !lost {
            if self.random.random_bool(self.weather.duplication) {
                let again = self.within(20_000);
                self.plan(
                    again,
                    Happening::Arrival {
                        device,
                        body: body.clone(),
                    },
                );
            }
            self.plan(arrives, Happening::Arrival { device, body });
        }
        let (at, outcome) = if lost || unanswered {
            (self.now + TIMEOUT, Outcome::Failed)
        } else {
            (arrives + Duration::from_millis(50), Outcome::Delivered)
        };
        self.plan(
            at,
            Happening::Answer {
                run: self.crashes,
                ticket,
                outcome,
            },
        );
    }

    fn receive(&mut self, device: usize, template: &Template) {
        let (user, body) = (OWNERS[device], template.body());
        let info: Info = body.get().unwrap().unwrap();
        for message in body.all::<Message>().map(Result::unwrap) {
            let ids = message.ids().unwrap();
            let account = self.accounts.get_mut(&ids).unwrap();
            if let Message::SdsNotification(report) = message {
                assert_eq!(
                    user, account.sender,
                    "seed {}: a report went astray",
                    self.seed
                );
                let from = report.sender.or(info.calling_user.clone()).unwrap();
                note(
                    &mut account.told,
                    (0..7).find(|&user| *id(user) == from).unwrap(),
                    report.kind,
                );
                continue;
            }
            assert!(
                account.entitled.contains(&user),
                "seed {}: a message reached user {user}, who was not entitled",
                self.seed
            );
            self.repeated_copies += u32::from(!account.copies.insert(device));
            if account.seen_by.insert(user) {
                self.acknowledge(user, ids);
            }
        }
    }

    /// A user's reports. They are retried until taken, so the network only delays and repeats them.
    fn acknowledge(&mut self, user: usize, ids: Ids) {
        use SdsDisposition::*;
        let kinds: &[_] = match (self.accounts[&ids].request, self.random.random_range(0..3)) {
            (None, _) | (Some(DispositionRequest::Read), 0) => &[],
            (Some(DispositionRequest::Read), _) => &[Read],
            (Some(DispositionRequest::DeliveryAndRead), 0) => &[DeliveredAndRead],
            (Some(DispositionRequest::DeliveryAndRead), 1) => &[Delivered, Read],
            _ => &[Delivered],
        };
        for &kind in kinds {
            note(
                &mut self.accounts.get_mut(&ids).unwrap().reported,
                user,
                kind,
            );
            for _ in 0..1 + usize::from(self.random.random_bool(self.weather.duplication)) {
                let at = self.within(8000);
                self.plan(at, Happening::Report { user, ids, kind });
            }
        }
    }

    pub(super) async fn check(&self) {
        let seed = self.seed;
        assert!(
            self.accounts.len() > 40,
            "seed {seed}: only {} messages",
            self.accounts.len()
        );
        assert_eq!(
            (
                self.server.state.pending_deliveries(),
                self.server.state.queued()
            ),
            (0, 0),
            "seed {seed}"
        );
        for (ids, account) in &self.accounts {
            assert_eq!(account.seen_by, account.entitled, "seed {seed}");
            assert_eq!(account.told, account.reported, "seed {seed}");
            let [stored] = &self.server.stored(*ids).await[..] else {
                panic!("seed {seed}: not once in the history")
            };
            assert!(
                stored.reports.iter().all(|report| report.part.is_none()),
                "seed {seed}: a restart would repeat a report"
            );
            let aggregate =
                Disposition::aggregate(&stored.communication, stored.reported().into_iter())
                    .unwrap();
            let [delivered, read] = &account.reported;
            let only = |these: &BTreeSet<usize>, those| {
                these
                    .difference(those)
                    .map(|&user| id(user).to_string())
                    .collect::<Vec<_>>()
            };
            assert_eq!(
                (
                    aggregate.total as usize,
                    aggregate.delivered_list,
                    aggregate.read_list
                ),
                (
                    delivered.union(read).count(),
                    only(delivered, read),
                    only(read, delivered)
                ),
                "seed {seed}"
            );
        }
    }
}
