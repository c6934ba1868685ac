//! The connection with one partner. It has its own listener, trust and queues, so that no partner
//! can stand in for another, or use up what local users need.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use mbcast_content_store::{ContentStore, PartnerLink, Partnership};
use mbcast_net::{ClientAuth, Tap, Tls};
use mbcast_signalling::Service;
use mbcast_sip::{Endpoint, Error, Events, Flow, Limits, Method, Request, Response};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::Partner;
use crate::node::Node;
use crate::refusal::Refusal;

/// Senders who may be waiting for one partner's answer.
const WAITING: usize = 1024;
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
    /// Messages, offers and questions about aliases that it answered.
    pub answered: u64,
    /// Those that it did not.
    pub unanswered: u64,
    /// Why the latest got no answer, if it got none.
    pub failure: Option<String>,
}

pub(super) struct Link {
    pub(super) partner: Partner,
    pub(super) files: Option<Partnership>,
    endpoint: Endpoint,
    address: Mutex<Option<SocketAddr>>,
    waiting: Semaphore,
    answered: AtomicU64,
    unanswered: AtomicU64,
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
        limits: &Limits,
        tap: &Tap,
    ) -> io::Result<(Self, Events)> {
        let (endpoint, events) = Endpoint::builder()
            .listen_tls(partner.listen, tls.clone())
            .client_auth(ClientAuth::Required)
            .client_tls(tls)
            .limits(limits.clone())
            .tap(tap.clone())
            .start()
            .await?;
        let link = Self {
            partner: partner.clone(),
            files,
            endpoint,
            address: Mutex::new(partner.sip.parse().ok()),
            waiting: Semaphore::new(WAITING),
            answered: AtomicU64::new(0),
            unanswered: AtomicU64::new(0),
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
            tokio::time::sleep(if found.is_some() { REFRESH } else { RETRY }).await;
        }
    }

    /// Sends a MESSAGE from one public service identity to the other (TS 24.282 9.2.2.3.1).
    pub(super) fn send(
        &self,
        node: &Node,
        service: Service,
        (content_type, body): (&str, Bytes),
        done: impl FnOnce(Result<Response, Error>) + Send + 'static,
    ) {
        let Some(address) = *self.address.lock() else {
            return done(Err(Error::Closed));
        };
        let mut request =
            Request::new(Method::Message, &self.partner.identity).with_from(&node.identity);
        for value in service.accept_contact() {
            request = request.with_header("Accept-Contact", value);
        }
        let request = request
            .with_header("P-Asserted-Service", service.icsi())
            .with_header("P-Asserted-Identity", &node.asserted)
            .with_body(content_type, body);
        self.endpoint
            .send_with(request, &Flow::tls(address, &self.partner.name), done);
    }

    /// The partner's final response, or the refusal that stands for its silence.
    pub(super) async fn ask(
        &self,
        node: &Node,
        service: Service,
        body: &mbcast_signalling::Body,
    ) -> Result<Response, Refusal> {
        let Ok(_place) = self.waiting.try_acquire() else {
            return Err(self.failed(node, 503, "has too many requests waiting", ""));
        };
        let (tell, answer) = tokio::sync::oneshot::channel();
        let (content_type, body) = body.encode();
        self.send(node, service, (&content_type, body), |outcome| {
            drop(tell.send(outcome))
        });
        let answer = tokio::time::timeout(self.partner.timeout, answer).await;
        match answer.map_or(Err(Error::Timeout), |told| {
            told.unwrap_or(Err(Error::Closed))
        }) {
            Ok(response) => {
                self.answered.fetch_add(1, Ordering::Relaxed);
                self.failure.lock().take();
                Ok(response)
            }
            Err(Error::TooLarge) => Err(self.refusal(513, "takes no message of this size")),
            Err(Error::Timeout) => Err(self.failed(node, 504, "did not answer in time", "")),
            Err(error) => Err(self.failed(node, 503, "cannot be reached", &format!(": {error}"))),
        }
    }

    pub(super) fn refusal(&self, status: u16, what: &str) -> Refusal {
        Refusal::new(
            status,
            format!("the partner system {} {what}", self.partner.name),
        )
    }

    /// The sender is told `what`; only the operator sees the `detail`.
    fn failed(&self, node: &Node, status: u16, what: &str, detail: &str) -> Refusal {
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
