//! The state machine and its tables, driven by hand as the server's tasks drive them.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::{
    Format, Ids, Info, Message, Notification, Part, PayloadType, RequestType, SdsDisposition,
    SdsSignalling,
};
use mbcast_sip::Flow;
use mbcast_storage::Database;

use crate::Config;
use crate::clock::Time;
use crate::id::Id;
use crate::refusal::Refusal;
use crate::rules::*;
use crate::store::{self, Search, Store};

pub(super) struct Server {
    pub(super) state: State,
    pub(super) store: Store,
    /// How many communications have been read back.
    pub(super) recalled: usize,
    _folder: tempfile::TempDir,
}

/// Nothing is ever sent there: the port only tells devices apart.
fn address(device: usize) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, device as u16 + 1).into()
}

fn credentials(user: &Id, device: usize) -> Credentials {
    Credentials {
        identity: Some(user.clone()),
        token: Some((user.clone(), Time::NEVER)),
        origin: Origin::Datagram(address(device)),
        client: Some(device.to_string()),
    }
}

impl Server {
    pub(super) async fn new(config: Config, now: Time) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(
            Database::open(&folder.path().join("state.db"))
                .await
                .unwrap(),
        )
        .await
        .unwrap();
        Self {
            state: State::new(Arc::new(config), false, Default::default(), now, Vec::new()),
            store,
            recalled: 0,
            _folder: folder,
        }
    }

    /// Loses all that is not on disk.
    pub(super) async fn crash(&mut self, now: Time) {
        self.state = State::new(
            self.state.config.clone(),
            false,
            Default::default(),
            now,
            self.store.records().await.unwrap(),
        );
        self.store.resume(&mut self.state, now).await.unwrap();
    }

    async fn commit(&mut self, now: Time, changes: Vec<Change>) {
        self.store
            .database
            .write(store::statements(&changes))
            .await
            .unwrap();
        self.state.apply(now, changes);
    }

    /// Stores progress, and then keeps in memory only what cannot be let go.
    pub(super) async fn flush(&mut self) {
        let progress = self
            .state
            .ledger
            .poll_progress()
            .into_iter()
            .map(store::progress_statement);
        self.store.database.write(progress).await.unwrap();
        self.state.ledger.evict(0);
    }

    /// Carries out effects, and returns the MESSAGEs among them: to which device, the body, and the ticket.
    pub(super) async fn poll(&mut self, now: Time) -> Vec<(usize, Arc<Template>, Option<Ticket>)> {
        let mut sent = Vec::new();
        self.state.handle_timeout(now);
        while let effects @ [_, ..] = &self.state.poll_effects()[..] {
            for effect in effects {
                match effect {
                    Effect::Send {
                        target,
                        template,
                        ticket,
                        ..
                    } => sent.push((
                        usize::from(target.flow.remote().port()) - 1,
                        template.clone(),
                        *ticket,
                    )),
                    Effect::Recall(serials) => {
                        self.recalled += serials.len();
                        let found = self.store.load_all(serials).await.unwrap();
                        self.state.handle_recalled(now, serials, Some(found));
                    }
                    Effect::Resume(serial) => self
                        .state
                        .resume_now(now, self.store.load(*serial).await.unwrap()),
                    Effect::Cross { .. }
                    | Effect::Forward(..)
                    | Effect::Expire(_)
                    | Effect::Event(_) => {}
                }
            }
        }
        sent
    }

    fn caller(&self, user: &Id, device: usize) -> Result<Caller, Refusal> {
        let own = self.state.own_device(&credentials(user, device), "");
        Ok(Caller {
            user: user.clone(),
            device: own.ok_or(mbcast_signalling::Warning::W141)?,
        })
    }

    pub(super) async fn log_on(&mut self, now: Time, user: &Id, device: usize) {
        let (credentials, flow) = (credentials(user, device), Flow::udp(address(device)));
        let logon = Logon {
            credentials,
            instance: String::new(),
            flow,
            lifetime: Duration::MAX,
            registers: true,
        };
        let (changes, _) = self.state.log_on(now, logon).unwrap();
        self.commit(now, changes).await;
    }

    pub(super) async fn log_off(&mut self, now: Time, user: &Id, device: usize) {
        let changes = self
            .state
            .log_off(&[self.caller(user, device).unwrap().device]);
        self.commit(now, changes).await;
    }

    pub(super) async fn affiliate(&mut self, now: Time, user: &Id, device: usize, groups: &[&str]) {
        let changes = self
            .state
            .affiliate(&self.caller(user, device).unwrap(), groups, None)
            .unwrap();
        self.commit(now, changes).await;
    }

    /// Returns whether the message was accepted.
    pub(super) async fn send(
        &mut self,
        now: Time,
        (user, device): (&Id, usize),
        group: Option<&str>,
        listed: Option<&[String]>,
        sds: SdsSignalling,
    ) -> bool {
        let mut info = Info::new(if group.is_some() {
            RequestType::GroupSds
        } else {
            RequestType::OneToOneSds
        });
        info.request_uri = group.map(String::from);
        let Ok(caller) = self.caller(user, device) else {
            return false;
        };
        let proposal = Proposal {
            caller: &caller,
            carrier: Carrier::Message,
            info: &info,
            listed,
            size: 1,
            payloads: &[PayloadType::Text],
            mandatory: false,
            defect: None,
            location: None,
        };
        let Ok(admission) = self.state.admit(now, proposal) else {
            return false;
        };
        let (ids, wants_reports) = (Some(sds.ids), sds.disposition.is_some());
        let content = Content {
            ids,
            parts: vec![Part::of(&Message::from(sds))],
            wants_reports,
            file: None,
        };
        let (changes, _) = self.state.accept(now, admission, content, Start::Now);
        self.commit(now, changes).await;
        true
    }

    pub(super) async fn stored(&self, ids: Ids) -> Vec<Stored> {
        let search = Search {
            message: Some(ids.message),
            serials: 0..Serial::MAX,
            limit: 8,
            ..Search::default()
        };
        self.store
            .load_all(&self.store.search(&search).await.unwrap())
            .await
            .unwrap()
    }

    pub(super) async fn report(&mut self, now: Time, user: &Id, ids: Ids, kind: SdsDisposition) {
        if self.state.correlate(Kind::Sds, ids, user, None).is_none() {
            self.stored(ids)
                .await
                .into_iter()
                .for_each(|stored| self.state.restore(stored));
        }
        let serial = self.state.correlate(Kind::Sds, ids, user, None).unwrap();
        let part = Message::from(Notification::new(kind, now.seconds(), ids))
            .encode()
            .into();
        let changes = self
            .state
            .report(now, serial, user, Disposition::of_sds(kind), part)
            .unwrap();
        self.commit(now, changes).await;
    }
}
