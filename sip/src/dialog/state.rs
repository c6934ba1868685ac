//! The rules for requests within a dialog (RFC 3261 §12.2, §14, §15).

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{registry, route_set};
use crate::stack::Stack;
use crate::transaction::{Done, Failed};
use crate::{Address, Error, Flow, Headers, Incoming, Method, Request, Response};

/// Requests that may wait in one dialog, in each direction.
const QUEUE_LIMIT: usize = 256;

/// The state of RFC 3261 §12.1. `local` and `remote` are whole `From` and `To` values.
pub(super) struct Parties {
    pub(super) call_id: String,
    pub(super) local: String,
    pub(super) remote: String,
    pub(super) local_contact: String,
    pub(super) remote_target: String,
    pub(super) routes: Vec<String>,
    pub(super) local_sequence: u32,
    pub(super) remote_sequence: Option<u32>,
}

impl Parties {
    fn refresh_target(&mut self, headers: &Headers) {
        if let Some(contact) = headers.address("Contact") {
            contact.uri().clone_into(&mut self.remote_target);
        }
    }

    /// RFC 3261 §12.2.1.1. Every route is taken to be loose.
    fn address(&mut self, request: &mut Request) {
        self.local_sequence = self.local_sequence.saturating_add(1);
        request.set_uri(&self.remote_target);
        let headers = &mut request.headers;
        self.routes
            .iter()
            .for_each(|route| headers.push_str("Route", route));
        headers.set("From", &self.local);
        headers.set("To", &self.remote);
        headers.set("Call-ID", &self.call_id);
        headers.set(
            "CSeq",
            format_args!("{} {}", self.local_sequence, request.method),
        );
        match headers.get("Contact") {
            Some(contact) => contact.clone_into(&mut self.local_contact),
            None if request.method.refreshes_target() => {
                headers.push_str("Contact", &self.local_contact)
            }
            None => {}
        }
    }
}

fn tag(party: &str) -> Option<&str> {
    Address::parse(party)?.param("tag")
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The request that starts the dialog has no answer yet.
    Calling,
    /// A 2xx was sent. RFC 3261 §15 allows no BYE before its ACK, and other requests wait too.
    AwaitingAck,
    Confirmed,
}

pub(crate) struct DialogState {
    stack: Arc<Stack>,
    key: String,
    is_session: bool,
    flow: Flow,
    inner: Mutex<Inner>,
}

struct Inner {
    parties: Parties,
    phase: Phase,
    /// Gone once the dialog has ended.
    requests: Option<mpsc::Sender<Incoming>>,
    backlog: VecDeque<(Request, Done)>,
    sending_invite: bool,
    serving_invite: bool,
}

impl DialogState {
    pub(super) fn open(
        stack: &Arc<Stack>,
        request: &Request,
        parties: Parties,
        flow: Flow,
    ) -> Result<(Arc<Self>, mpsc::Receiver<Incoming>), Error> {
        let is_session = request.method == Method::Invite;
        let (sender, receiver) = mpsc::channel(QUEUE_LIMIT);
        let key = registry::key(&parties.call_id, tag(&parties.local).unwrap_or_default());
        let phase = match parties.remote_sequence {
            None => Phase::Calling,
            Some(_) if is_session => Phase::AwaitingAck,
            Some(_) => Phase::Confirmed,
        };
        let inner = Inner {
            parties,
            phase,
            requests: Some(sender),
            backlog: VecDeque::new(),
            sending_invite: false,
            serving_invite: false,
        };
        let dialog = Arc::new(Self {
            stack: stack.clone(),
            key,
            is_session,
            flow,
            inner: Mutex::new(inner),
        });
        stack.dialogs.insert(stack, request, &dialog.key, &dialog)?;
        if let Some(open) = dialog.flow.open.as_ref().filter(|open| open.tied)
            && !open
                .connection
                .upgrade()
                .is_some_and(|connection| connection.attach(Arc::downgrade(&dialog)))
        {
            dialog.end();
            return Err(Error::Closed);
        }
        Ok((dialog, receiver))
    }

    pub(super) fn is_ended(&self) -> bool {
        self.inner.lock().requests.is_none()
    }

    pub(super) fn remote_target(&self) -> String {
        self.inner.lock().parties.remote_target.clone()
    }

    pub(crate) fn local_contact(&self) -> String {
        self.inner.lock().parties.local_contact.clone()
    }

    /// Takes the 2xx that starts the dialog, unless a NOTIFY already has (RFC 6665 §4.1.2.4).
    pub(super) fn confirm(&self, response: &Headers) {
        let mut inner = self.inner.lock();
        if std::mem::replace(&mut inner.phase, Phase::Confirmed) == Phase::Calling {
            response
                .get("To")
                .unwrap_or_default()
                .clone_into(&mut inner.parties.remote);
            inner.parties.refresh_target(response);
            inner.parties.routes = route_set(response);
            inner.parties.routes.reverse();
        }
    }

    pub(crate) fn handle_ack(self: &Arc<Self>) {
        self.inner.lock().phase = Phase::Confirmed;
        self.send_backlog();
    }

    pub(crate) fn finish_serving_invite(&self) {
        self.inner.lock().serving_invite = false;
    }

    /// Whether `request` is the dialog's last, whoever sends it.
    fn is_ended_by(&self, request: &Request) -> bool {
        let state = request
            .headers
            .get("Subscription-State")
            .and_then(|state| state.split(';').next());
        match request.method {
            Method::Bye => self.is_session,
            Method::Notify => {
                !self.is_session
                    && state.is_some_and(|state| state.trim().eq_ignore_ascii_case("terminated"))
            }
            _ => false,
        }
    }

    /// RFC 3261 §12.2.2.
    pub(crate) fn handle_request(self: &Arc<Self>, mut incoming: Incoming) {
        let requests = match self.admit(&incoming) {
            Ok(requests) => requests,
            Err((reason, refusal)) => {
                self.stack.counters.fault(reason);
                return incoming.respond(*refusal);
            }
        };
        incoming.join(self);
        if self.is_ended_by(&incoming) {
            self.end();
        }
        match requests.try_reserve() {
            Ok(place) => place.send(incoming),
            Err(_) if incoming.method == Method::Bye => drop(incoming),
            Err(_) => incoming.refuse_as_overloaded(),
        };
    }

    fn admit(
        &self,
        request: &Request,
    ) -> Result<mpsc::Sender<Incoming>, (&'static str, Box<Response>)> {
        let unknown = || ("unknown_dialog", Box::new(Response::new(481)));
        let headers = &request.headers;
        let mut inner = self.inner.lock();
        let requests = inner.requests.clone().ok_or_else(unknown)?;
        if inner.phase == Phase::Calling && !self.is_session {
            inner.phase = Phase::Confirmed;
            headers
                .get("From")
                .unwrap_or_default()
                .clone_into(&mut inner.parties.remote);
            inner.parties.routes = route_set(headers);
        }
        if inner.phase != Phase::Calling && tag(&inner.parties.remote) != headers.tag("From") {
            return Err(unknown());
        }
        let sequence = headers.cseq().map(|(number, _)| number);
        if sequence < inner.parties.remote_sequence {
            return Err((
                "out_of_order",
                Box::new(Response::new(500).with_reason("CSeq Out Of Order")),
            ));
        }
        inner.parties.remote_sequence = sequence;
        if request.method == Method::Invite {
            // RFC 3261 §14.2.
            if inner.sending_invite {
                return Err(("crossed_invite", Box::new(Response::new(491))));
            }
            if std::mem::replace(&mut inner.serving_invite, true) {
                let retry =
                    Response::new(500).with_header("Retry-After", rand::random_range(0..=10));
                return Err(("crossed_invite", Box::new(retry)));
            }
        }
        if request.method.refreshes_target() {
            inner.parties.refresh_target(headers);
        }
        Ok(requests)
    }

    pub(super) fn submit(self: &Arc<Self>, request: Request, done: Done) {
        let is_last = self.is_ended_by(&request);
        let mut inner = self.inner.lock();
        let refusal = match inner.requests {
            None => Error::DialogEnded,
            Some(_) if inner.backlog.len() >= QUEUE_LIMIT && !is_last => Error::Overloaded,
            Some(_) => {
                if is_last {
                    inner.requests = None;
                }
                inner.backlog.push_back((request, done));
                drop(inner);
                return self.send_backlog();
            }
        };
        drop(inner);
        done(Err(refusal));
    }

    /// Sends the waiting requests, as far as their turn has come.
    pub(crate) fn send_backlog(self: &Arc<Self>) {
        let mut failed = Vec::new();
        let mut guard = self.inner.lock();
        let inner = &mut *guard;
        // RFC 3261 §14.1: one INVITE at a time, in either direction.
        while inner.phase == Phase::Confirmed
            && let Some((mut request, done)) = inner.backlog.pop_front_if(|(request, _)| {
                request.method != Method::Invite || !(inner.sending_invite || inner.serving_invite)
            })
        {
            inner.parties.address(&mut request);
            inner.sending_invite |= request.method == Method::Invite;
            let (dialog, method) = (self.clone(), request.method.clone());
            let done = Box::new(move |outcome| {
                dialog.handle_outcome(&method, &outcome);
                done(outcome);
            });
            failed.extend(
                self.stack
                    .clients
                    .start(&self.stack, request, &self.flow, done)
                    .err(),
            );
        }
        // The registry keeps an ended dialog alive until its last request has gone out.
        if inner.requests.is_none() && inner.backlog.is_empty() {
            self.stack.dialogs.remove(&self.key);
        }
        drop(guard);
        failed.into_iter().for_each(Failed::report);
    }

    /// RFC 3261 §12.2.1.2.
    fn handle_outcome(self: &Arc<Self>, method: &Method, outcome: &Result<Response, Error>) {
        let mut inner = self.inner.lock();
        inner.sending_invite &= *method != Method::Invite;
        if let Ok(response) = outcome
            && response.is_success()
            && method.refreshes_target()
        {
            inner.parties.refresh_target(&response.headers);
        }
        drop(inner);
        match outcome
            .as_ref()
            .map_or_else(Error::status, Response::status)
        {
            481 => self.end(),
            408 => self.hang_up(),
            _ => {}
        }
        self.send_backlog();
    }

    /// Ends the dialog. The peer of a session is told, with a reason (RFC 3326) that keeps it from
    /// taking this for a user's wish.
    pub(crate) fn hang_up(self: &Arc<Self>) {
        if self.is_session && self.inner.lock().phase != Phase::Calling {
            let bye = Request::new(Method::Bye, "")
                .with_header("Reason", "SIP;cause=480;text=\"session lost\"");
            self.submit(bye, Box::new(drop));
        } else {
            self.end();
        }
    }

    /// Ends the dialog without a word.
    pub(crate) fn end(&self) {
        let mut inner = self.inner.lock();
        inner.requests = None;
        let backlog = std::mem::take(&mut inner.backlog);
        drop(inner);
        self.stack.dialogs.remove(&self.key);
        backlog
            .into_iter()
            .for_each(|(_, done)| done(Err(Error::DialogEnded)));
    }
}
