//! The connection with one partner. It has its own listener, trust and queues, so that no partner
//! can stand in for another, or use up what local users need.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use mbcast_content_store::{ContentStore, PartnerLink, Partnership};
use mbcast_engine::Leg;
use mbcast_net::{ClientAuth, Tap, Tls};
use mbcast_signalling::{Body, Service, msrp};
use mbcast_sip::{Dialog, Endpoint, Error, Events, Flow, Method, Request, Response};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::Partner;
use super::answer::refusal_in;
use crate::Config;
use crate::dialog::{RINGING, as_focus};
use crate::node::Node;
use crate::refusal::Refusal;

/// Senders who may be waiting for one partner's answer.
const WAITING: usize = 1024;
/// One partner may start this fraction of the sessions that the server has room for.
const SESSION_SHARE: usize = 4;
/// How often the partner's host name is looked up, once it is known and until then.
const REFRESH: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(2);

/// The traffic with a partner since the start.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct PartnerStatus {
    /// The name in its certificate.
    pub name: String,
    /// Messages, offers, invitations and questions about aliases that it answered.
    pub answered: u64,
    /// Those that it did not.
    pub unanswered: u64,
    /// Messages and files that it took over MSRP.
    pub carried: u64,
    /// Why the latest got no answer, if it got none.
    pub failure: Option<String>,
}

pub(super) struct Link {
    pub(super) partner: Partner,
    pub(super) files: Option<Partnership>,
    /// Places for the sessions that it starts here.
    pub(super) sessions: Arc<Semaphore>,
    endpoint: Endpoint,
    tls: Tls,
    address: Mutex<Option<SocketAddr>>,
    waiting: Semaphore,
    answered: AtomicU64,
    unanswered: AtomicU64,
    carried: AtomicU64,
    failure: Mutex<Option<String>>,
}

impl Link {
    pub(super) fn connect_stores(
        partner: &Partner,
        store: Option<&ContentStore>,
        tls: &Tls,
        tap: &Tap,
    ) -> Result<Option<Partnership>, mbcast_content_store::Error> {
        let Some((store, url)) = store.zip(partner.files.clone()) else {
            return Ok(None);
        };
        let link = PartnerLink::new(&partner.name, url, partner.files_listen, tls.clone());
        store
            .connect(link.timeout(partner.timeout).tap(tap.clone()))
            .map(Some)
    }

    pub(super) async fn open(
        partner: &Partner,
        files: Option<Partnership>,
        tls: Tls,
        config: &Config,
        tap: &Tap,
    ) -> io::Result<(Self, Events)> {
        let (endpoint, events) = Endpoint::builder()
            .listen_tls(partner.listen, tls.clone())
            .client_auth(ClientAuth::Required)
            .client_tls(tls.clone())
            .limits(config.sip.clone())
            .tap(tap.clone())
            .start()
            .await?;
        let sessions = config.congestion.sessions.div_ceil(SESSION_SHARE);
        let link = Self {
            partner: partner.clone(),
            files,
            sessions: Arc::new(Semaphore::new(sessions.min(Semaphore::MAX_PERMITS))),
            endpoint,
            tls,
            address: Mutex::new(partner.sip.parse().ok()),
            waiting: Semaphore::new(WAITING),
            answered: AtomicU64::new(0),
            unanswered: AtomicU64::new(0),
            carried: AtomicU64::new(0),
            failure: Mutex::default(),
        };
        Ok((link, events))
    }

    /// Looks the partner up apart from its requests, which then keep their order.
    pub(super) async fn follow_address(&self) {
        while self.partner.sip.parse::<SocketAddr>().is_err() {
            let found = tokio::net::lookup_host(self.partner.sip.as_str()).await;
            let found = found.ok().and_then(|mut addresses| addresses.next());
            if found.is_some() {
                *self.address.lock() = found;
            }
            sleep(if found.is_some() { REFRESH } else { RETRY }).await;
        }
    }

    /// A request from one public service identity to the other (TS 24.282 9.2.2.3.1), and its way.
    fn request(
        &self,
        node: &Node,
        method: Method,
        service: Service,
    ) -> Result<(Request, Flow), Error> {
        let address = self.address.lock().ok_or(Error::Closed)?;
        let request = node.bare_request(method, &self.partner.identity, service);
        Ok((request, Flow::tls(address, &self.partner.name)))
    }

    /// Sends a MESSAGE.
    pub(super) fn send(
        &self,
        node: &Node,
        service: Service,
        (content_type, body): (&str, Bytes),
        done: impl FnOnce(Result<Response, Error>) + Send + 'static,
    ) {
        match self.request(node, Method::Message, service) {
            Ok((request, flow)) => {
                (self.endpoint).send_with(request.with_body(content_type, body), &flow, done)
            }
            Err(error) => done(Err(error)),
        }
    }

    async fn exchange(&self, request: Request, flow: &Flow) -> Result<Response, Error> {
        let answer = timeout(self.partner.timeout, self.endpoint.send(request, flow)).await;
        answer.unwrap_or(Err(Error::Timeout))
    }

    /// The partner's final response to a MESSAGE, or the refusal that stands for its silence.
    pub(super) async fn ask(
        &self,
        node: &Node,
        service: Service,
        body: &Body,
    ) -> Result<Response, Refusal> {
        let Ok(_place) = self.waiting.try_acquire() else {
            return Err(self.failed(node, 503, "has too many requests waiting", ""));
        };
        let asking = async {
            let (request, flow) = self.request(node, Method::Message, service)?;
            let (content_type, body) = body.encode();
            self.exchange(request.with_body(&content_type, body), &flow)
                .await
        };
        self.judge(node, asking.await)
    }

    /// Invites the partner to a session. Its users may take a while to decide, so meanwhile it is
    /// OPTIONS that it has to answer in time.
    pub(super) async fn invite(
        &self,
        node: &Node,
        service: Service,
        body: Body,
    ) -> Result<(Dialog, Response), Refusal> {
        let inviting = async {
            let (request, flow) = self.request(node, Method::Invite, service)?;
            let (content_type, body) = body.encode();
            let request = as_focus(request, service).with_body(&content_type, body);
            let patience = RINGING + self.partner.timeout;
            let answer = timeout(patience, self.endpoint.invite(request, &flow)).await;
            answer.unwrap_or(Err(Error::Timeout))
        };
        let probing = async {
            loop {
                let (request, flow) = self.request(node, Method::Options, service)?;
                self.exchange(request, &flow).await?;
                sleep(self.partner.timeout).await;
            }
        };
        let answer = tokio::select! {
            biased;
            answer = inviting => answer,
            silence = probing => silence,
        };
        match answer {
            Err(Error::Rejected(response)) => {
                Err(refusal_in(self, &*self.judge(node, Ok(response))?))
            }
            other => self.judge(node, other),
        }
    }

    /// Connects a leg to the partner's MSRP `path`, over TLS unless in the lab. The path's host is
    /// dialled only if the operator has named its network.
    pub(super) async fn dial(&self, leg: &Leg, path: &str, lab: bool) -> Option<()> {
        let uri = msrp::Uri::parse(path).filter(|uri| uri.secure != lab)?;
        let (networks, mut to) = (&self.partner.media_networks, (*self.address.lock())?);
        to.set_port(uri.port);
        if !networks.is_empty() {
            let lookup = tokio::net::lookup_host((uri.host, uri.port));
            let found = timeout(self.partner.timeout, lookup).await;
            let mut found = found.into_iter().flatten().flatten();
            let named = |found: &SocketAddr| networks.iter().any(|net| net.contains(&found.ip()));
            to = found.find(named).unwrap_or(to);
        }
        if lab {
            return to.ip().is_loopback().then(|| leg.connect(to, path).ok())?;
        }
        leg.connect_tls(to, path, &self.tls, &self.partner.name)
            .ok()
    }

    /// Counts an answer, or gives the refusal that stands for the lack of one.
    fn judge<T>(&self, node: &Node, answer: Result<T, Error>) -> Result<T, Refusal> {
        match answer {
            Ok(answer) => {
                self.answered.fetch_add(1, Ordering::Relaxed);
                self.failure.lock().take();
                Ok(answer)
            }
            Err(Error::TooLarge) => Err(self.refusal(513, "takes no message of this size")),
            Err(Error::Timeout) => Err(self.failed(node, 504, "did not answer in time", "")),
            Err(error) => Err(self.failed(node, 503, "cannot be reached", &format!(": {error}"))),
        }
    }

    pub(super) fn count_carried(&self) {
        self.carried.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn refusal(&self, status: u16, what: &str) -> Refusal {
        Refusal::new(
            status,
            format!("the partner system {} {what}", self.partner.name),
        )
    }

    /// The sender is told `what`; only the operator sees the `detail`.
    pub(super) fn failed(&self, node: &Node, status: u16, what: &str, detail: &str) -> Refusal {
        node.metrics.fault("partner_unanswered");
        self.unanswered.fetch_add(1, Ordering::Relaxed);
        if self
            .failure
            .lock()
            .replace(format!("{what}{detail}"))
            .is_none()
        {
            tracing::warn!("the partner system {} {what}{detail}", self.partner.name);
        }
        self.refusal(status, what)
    }

    pub(super) fn status(&self) -> PartnerStatus {
        PartnerStatus {
            name: self.partner.name.clone(),
            answered: self.answered.load(Ordering::Relaxed),
            unanswered: self.unanswered.load(Ordering::Relaxed),
            carried: self.carried.load(Ordering::Relaxed),
            failure: self.failure.lock().clone(),
        }
    }

    pub(super) async fn shutdown(&self) {
        self.endpoint.shutdown().await;
        if let Some(files) = &self.files {
            files.shutdown().await;
        }
    }
}
