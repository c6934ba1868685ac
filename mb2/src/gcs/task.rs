//! The task that carries a [`Plan`] out over a Diameter connection.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mbcast_diameter::{
    Connection, Group, Identity, Incoming, LinkState, Message, RequestError, ResultCode, Violation,
};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until, timeout};

use super::entry::Now;
use super::plan::{Action, Plan};
use super::{GcsConfig, Holding, Shared};
use crate::control_plane::{
    ActionAnswer, Features, GCS_ACTION, GCS_NOTIFICATION, Notification, answer_avps, sender_of,
};

/// How long a GCS AS that is stopping spends on giving its bearers back.
const CLEAN_UP: Duration = Duration::from_secs(5);

/// How often a GCS AS whose lease has lapsed looks whether it was renewed.
const LEASE_POLL: Duration = Duration::from_millis(100);

/// Tells whether this process may still speak for the GCS AS.
pub(super) type Lease = Arc<dyn Fn() -> bool + Send + Sync>;

fn now() -> Now {
    Now {
        steady: Instant::now().into_std(),
        wall: SystemTime::now(),
    }
}

pub(super) struct Task {
    shared: Arc<Shared>,
    config: GcsConfig,
    restart_counter: u32,
    lease: Option<Lease>,
    plan: Plan,
    connection: Option<Connection>,
    /// The node that last answered. Requests stay with it, for a relay may know several.
    bmsc: Option<Identity>,
    problem: Option<String>,
}

impl Task {
    pub(super) fn new(
        shared: Arc<Shared>,
        config: GcsConfig,
        restart_counter: u32,
        lease: Option<Lease>,
    ) -> Self {
        Self {
            plan: Plan::new(&config, now().steady),
            shared,
            config,
            restart_counter,
            lease,
            connection: None,
            bmsc: None,
            problem: None,
        }
    }

    pub(super) fn adopt(&mut self, held: Vec<(String, Holding)>) {
        for (name, holding) in held {
            self.plan.adopt(name, holding, now().steady);
        }
    }

    pub(super) async fn run(
        mut self,
        link: watch::Receiver<LinkState>,
        requests: mpsc::Receiver<Incoming>,
    ) {
        let shared = self.shared.clone();
        shared
            .stop
            .run_until_cancelled(self.serve(link, requests))
            .await;
        if self.lease.is_none() {
            // What is left over goes when the BM-SC sees the next restart counter, or expires.
            let _ = timeout(CLEAN_UP, self.clean_up()).await;
        }
    }

    /// One request at a time, and notifications between them, so that news of a bearer is never
    /// taken before the answer that made it.
    async fn serve(
        &mut self,
        mut link: watch::Receiver<LinkState>,
        mut requests: mpsc::Receiver<Incoming>,
    ) {
        let shared = self.shared.clone();
        loop {
            self.follow(&link.borrow_and_update());
            for _ in 0..requests.len() {
                if let Ok(incoming) = requests.try_recv() {
                    self.answer(incoming);
                }
            }
            let now = now();
            self.exchange_with_handle(now);
            if let Some((connection, action)) = self.next_action(now) {
                if self.lease.as_ref().is_none_or(|valid| valid()) {
                    self.perform(&connection, action).await;
                } else {
                    tokio::time::sleep(LEASE_POLL).await;
                }
                continue;
            }
            let wake = self.plan.poll_timeout(now.steady).map(Instant::from_std);
            tokio::select! {
                Ok(()) = link.changed() => {}
                Some(incoming) = requests.recv() => self.answer(incoming),
                () = shared.wished.notified() => {}
                () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {}
            }
        }
    }

    async fn clean_up(&mut self) {
        self.plan.want_nothing();
        while self.plan.in_contact()
            && let Some((connection, action)) = self.next_action(now())
        {
            self.perform(&connection, action).await;
        }
    }

    fn next_action(&self, now: Now) -> Option<(Connection, Action)> {
        Some((self.connection.clone()?, self.plan.poll_action(now)?))
    }

    fn follow(&mut self, link: &LinkState) {
        if let Some(reason) = link.failure() {
            self.problem = Some(reason.to_string());
        }
        if link.connection() != self.connection.as_ref() {
            self.connection = link.connection().cloned();
            self.plan.handle_link_change(now().steady);
        }
    }

    fn exchange_with_handle(&mut self, now: Now) {
        let mut board = self.shared.board.lock();
        for (name, spec) in std::mem::take(&mut board.wishes) {
            self.plan.want(name, spec);
        }
        self.plan.handle_timeout(now.steady);
        board.status.connected = self.plan.in_contact();
        board.status.bmsc = self.bmsc.as_ref().map(|bmsc| bmsc.host.clone());
        board.status.problem.clone_from(&self.problem);
        if board.publish(self.plan.states()) {
            self.shared.changed.notify_waiters();
        }
    }

    async fn perform(&mut self, connection: &Connection, mut action: Action) {
        action.request.features = Features::all();
        action.request.restart_counter = Some(self.restart_counter);
        let known = self.bmsc.as_ref().filter(|_| self.plan.in_contact());
        let realm = self
            .config
            .destination_realm
            .as_ref()
            .or(known.map(|bmsc| &bmsc.realm));
        let host = self
            .config
            .destination_host
            .as_ref()
            .or(known.map(|bmsc| &bmsc.host));
        let node = self.shared.endpoint.node();
        let request = node.request(
            GCS_ACTION,
            &node.new_session(),
            realm.unwrap_or(&connection.remote().identity.realm),
            host.map(String::as_str),
            action.request.to_avps(),
        );
        match connection
            .request(request)
            .await
            .and_then(|answer| read_answer(&answer))
        {
            Ok((bmsc, answer)) => {
                (self.bmsc, self.problem) = (Some(bmsc), None);
                self.plan.handle_answer(action, &answer, now());
            }
            Err(error) => {
                if self.problem.replace(error.to_string()) != self.problem {
                    tracing::warn!(%error, "an MB2-C request failed");
                }
                self.plan.handle_failure(action, &error, now().steady);
            }
        }
    }

    fn answer(&mut self, incoming: Incoming) {
        let (node, request) = (self.shared.endpoint.node(), incoming.request());
        let body = answer_avps(Some(self.restart_counter));
        let answer = match self.read_notification(request) {
            Ok(notification) => {
                self.plan.handle_notification(&notification, now().steady);
                node.answer(request, ResultCode::SUCCESS, body)
            }
            Err(violation) => {
                self.shared.endpoint.count_refusal(&violation);
                node.refusal(request, &violation, body)
            }
        };
        incoming.answer(answer);
    }

    fn read_notification(&self, request: &Message) -> Result<Notification, Violation> {
        let sender = sender_of(request, GCS_NOTIFICATION)?;
        // Through a relay, any node could otherwise end our bearers.
        if self
            .bmsc
            .as_ref()
            .is_some_and(|bmsc| !bmsc.host.eq_ignore_ascii_case(&sender.host))
        {
            let problem = format!("{sender} is not the BM-SC in use");
            return Err(Violation::new(ResultCode::AUTHORIZATION_REJECTED, problem));
        }
        Notification::from_avps(&request.avps)
    }
}

fn read_answer(answer: &Message) -> Result<(Identity, ActionAnswer), RequestError> {
    answer.outcome()?;
    Ok((
        Identity::origin_of(answer)?,
        ActionAnswer::from_avps(&answer.avps)?,
    ))
}
