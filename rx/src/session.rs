//! The task that keeps one reservation, through as many Diameter sessions as that takes.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use mbcast_diameter::{Avps, Connection, Identity, LinkState, Message, RequestError, ResultCode};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::client::Shared;
use crate::messages::{self, AA, News, SESSION_TERMINATION, Terms};
use crate::reservation::Numbered;
use crate::{ReservationState, Resources, Shortfall};

/// How long a release goes on being tried while the PCRF is away.
const LINGER: Duration = Duration::from_secs(300);
/// The longest Retry-Interval that is heeded.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// TS 29.214 5.5.1: listed as permanent, though it passes.
const TEMPORARY_NETWORK_FAILURE: u32 = 5068;

struct Session {
    id: String,
    ue: IpAddr,
    /// The PCRF that accepted it and what was agreed; none until then, or if no answer came.
    agreement: Option<(Identity, Terms)>,
    /// The network has given up its resources, so it can only be ended.
    spent: bool,
}

pub(crate) struct Keeper {
    shared: Arc<Shared>,
    link: watch::Receiver<LinkState>,
    wishes: watch::Receiver<Numbered<Resources>>,
    outcomes: watch::Sender<Numbered<ReservationState>>,
    news: watch::Sender<Option<News>>,
    session: Option<Session>,
    /// What the PCRF has accepted.
    granted: Option<Resources>,
    bearer_lost: bool,
    /// Why the wish is not met, when it is not.
    shortfall: Shortfall,
    /// When to send the next AA-Request; never, unless something changes.
    ask_at: Option<Instant>,
}

impl Keeper {
    pub(crate) fn new(
        shared: Arc<Shared>,
        wishes: watch::Receiver<Numbered<Resources>>,
        outcomes: watch::Sender<Numbered<ReservationState>>,
    ) -> Self {
        shared.tally.count(&ReservationState::Pending, 1);
        Self {
            link: shared.link.clone(),
            shared,
            wishes,
            outcomes,
            news: watch::Sender::new(None),
            session: None,
            granted: None,
            bearer_lost: false,
            shortfall: Shortfall::Unreachable,
            ask_at: Some(Instant::now()),
        }
    }

    pub(crate) async fn run(mut self) {
        let stop = self.shared.stop.clone();
        // The first attempt to connect is worth waiting for; its timers bound it.
        let attempted = |link: &LinkState| !matches!(link, LinkState::Down(None));
        stop.run_until_cancelled(self.link.wait_for(attempted))
            .await;
        let mut news = self.news.subscribe();
        while !stop.is_cancelled() && self.wishes.has_changed().is_ok() {
            self.take_news();
            if self.wishes.has_changed().is_ok_and(|changed| changed) {
                self.ask_at = Some(Instant::now());
            }
            let (number, wanted) = self.wishes.borrow_and_update().clone();
            self.work(&wanted).await;
            self.publish(number, &wanted);
            tokio::select! {
                _ = self.wishes.changed() => self.ask_at = Some(Instant::now()),
                // A PCRF that was away may have lost its sessions, and an update finds that out.
                Ok(()) = self.link.changed() => self.ask_at = Some(Instant::now()),
                _ = news.changed() => {}
                () = sleep_until(self.ask_at.unwrap_or_else(Instant::now)), if self.ask_at.is_some() => {}
                () = stop.cancelled() => {}
            }
        }
        let last = self.outcomes.send_replace((
            u64::MAX,
            ReservationState::DefaultPriority(Shortfall::NotTaken),
        ));
        self.shared.tally.count(&last.1, -1);
        let _ = timeout(LINGER, self.release()).await;
        self.forget_session();
    }

    async fn release(&mut self) {
        while !self.terminate().await && !self.shared.stop.is_cancelled() {
            tokio::select! {
                Ok(()) = self.link.changed() => {}
                () = sleep(self.shared.config.retry) => {}
                () = self.shared.stop.cancelled() => {}
            }
        }
    }

    fn take_news(&mut self) {
        let mut news = None;
        self.news.send_if_modified(|unread| {
            news = unread.take();
            false
        });
        let (Some(news), Some(session)) = (news, &mut self.session) else {
            return;
        };
        self.shortfall = match news {
            News::Lost | News::Recovered => return self.bearer_lost = news == News::Lost,
            News::Released => Shortfall::Released,
            News::Aborted(cause) => Shortfall::Aborted(cause),
        };
        (session.spent, self.granted) = (true, None);
        self.ask_at = Some(Instant::now() + self.shared.config.retry);
        // At once, since ending the session and asking again may each take until its time-out.
        let answered = self.outcomes.borrow().0;
        self.show(
            answered,
            ReservationState::DefaultPriority(self.shortfall.clone()),
        );
    }

    /// Ends a session that is of no more use, then asks for `wanted` if it is time to.
    async fn work(&mut self, wanted: &Resources) {
        let useless = |session: &Session| {
            session.spent || session.agreement.is_none() || session.ue != wanted.ue
        };
        let clear = !self.session.as_ref().is_some_and(useless) || self.terminate().await;
        if self.ask_at.take_if(|at| *at <= Instant::now()).is_none() {
            return;
        }
        match self.connection().filter(|_| clear) {
            Some(connection) => self.authorise(&connection, wanted).await,
            None => self.fall_short(Shortfall::Unreachable, Some(self.shared.config.retry)),
        }
    }

    async fn authorise(&mut self, connection: &Connection, wanted: &Resources) {
        let session = self.session.get_or_insert_with(|| {
            let id = self.shared.endpoint.node().new_session();
            self.shared
                .sessions
                .lock()
                .insert(id.clone(), self.news.clone());
            Session {
                id,
                ue: wanted.ue,
                agreement: None,
                spent: false,
            }
        });
        let terms = session.agreement.as_mut().map(|(_, terms)| {
            terms.flows = terms.flows.max(wanted.flows.len());
            &*terms
        });
        let (is_update, body) = (
            terms.is_some(),
            messages::authorisation(&self.shared.config, wanted, terms),
        );
        let retry = self.shared.config.retry;
        let Ok(answer) = request(&self.shared, connection, session, AA, body).await else {
            return self.fall_short(Shortfall::Unreachable, Some(retry));
        };
        let refusal = match (answer.outcome(), Identity::origin_of(&answer)) {
            (Ok(()), Ok(pcrf)) => {
                session.agreement.get_or_insert_with(|| {
                    (pcrf, Terms::from_answer(&answer.avps, wanted.flows.len()))
                });
                return self.granted = Some(wanted.clone());
            }
            (Ok(()), Err(violation)) => {
                return self.fall_short(Shortfall::Refused(violation.to_string()), Some(retry));
            }
            (Err(refusal), _) => refusal,
        };
        let forgotten = is_update && refusal.is(ResultCode::UNKNOWN_SESSION_ID);
        if forgotten || !is_update {
            self.forget_session();
        }
        if forgotten {
            return Box::pin(self.authorise(connection, wanted)).await;
        }
        // TS 29.214 5.5.1: a permanent failure is not to be tried again.
        let passing = refusal
            .result
            .is_none_or(|code| code.0 < 5000 || code.0 == TEMPORARY_NETWORK_FAILURE);
        let asked = messages::retry_interval(&answer.avps)
            .map(|seconds| Duration::from_secs(seconds.into()));
        let pause = asked.map_or(retry, |asked| asked.min(LONGEST_PAUSE).max(retry));
        self.fall_short(
            Shortfall::Refused(refusal.to_string()),
            passing.then_some(pause),
        );
    }

    /// TS 29.214 4.4.4. Tells whether the session is over; it is not if the PCRF was not reached.
    async fn terminate(&mut self) -> bool {
        let (Some(session), connection) = (
            &self.session,
            self.link.borrow_and_update().connection().cloned(),
        ) else {
            return true;
        };
        let Some(connection) = connection else {
            return false;
        };
        let body = match &session.agreement {
            Some((_, terms)) => terms.termination(),
            None => Terms::default().termination(),
        };
        let over = request(
            &self.shared,
            &connection,
            session,
            SESSION_TERMINATION,
            body,
        )
        .await
        .is_ok();
        if over {
            self.forget_session();
        }
        over
    }

    fn connection(&mut self) -> Option<Connection> {
        self.link.borrow_and_update().connection().cloned()
    }

    fn forget_session(&mut self) {
        if let Some(session) = self.session.take() {
            self.shared.sessions.lock().remove(&session.id);
        }
        self.news.send_replace(None);
        (self.granted, self.bearer_lost) = (None, false);
    }

    fn fall_short(&mut self, shortfall: Shortfall, retry_after: Option<Duration>) {
        self.shortfall = shortfall;
        self.ask_at = retry_after.map(|pause| Instant::now() + pause);
    }

    fn publish(&self, number: u64, wanted: &Resources) {
        let state = match &self.granted {
            None => ReservationState::DefaultPriority(self.shortfall.clone()),
            Some(_) if self.bearer_lost => ReservationState::DefaultPriority(Shortfall::BearerLost),
            Some(granted) if granted != wanted => {
                ReservationState::Unchanged(self.shortfall.clone())
            }
            Some(_) => ReservationState::Granted,
        };
        self.show(number, state);
    }

    fn show(&self, number: u64, state: ReservationState) {
        let (tally, earlier) = (&self.shared.tally, self.outcomes.borrow().1.clone());
        if state != earlier {
            tally.count(&state, 1);
            tally.count(&earlier, -1);
            if let ReservationState::Unchanged(why) | ReservationState::DefaultPriority(why) =
                &state
            {
                tally.fell_short(why);
            }
        }
        self.outcomes.send_replace((number, state));
    }
}

async fn request(
    shared: &Shared,
    connection: &Connection,
    session: &Session,
    command: u32,
    body: Avps,
) -> Result<Message, RequestError> {
    let (config, pcrf) = (
        &shared.config,
        session.agreement.as_ref().map(|(pcrf, _)| pcrf),
    );
    let realm = pcrf
        .map(|pcrf| &pcrf.realm)
        .or(config.destination_realm.as_ref());
    let host = pcrf
        .map(|pcrf| &pcrf.host)
        .or(config.destination_host.as_ref());
    let realm = realm.unwrap_or(&connection.remote().identity.realm);
    let request =
        shared
            .endpoint
            .node()
            .request(command, &session.id, realm, host.map(String::as_str), body);
    let _turn = shared.in_flight.acquire().await;
    connection.request(request).await
}
