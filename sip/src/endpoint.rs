use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use prometheus_client::registry::Registry;
use tokio_util::sync::DropGuard;

use crate::reserve::Queues;
use crate::stack::Stack;
use crate::{
    Builder, ConnectionId, Dialog, Error, Flow, Incoming, Inviting, Method, Pending, Request,
    Response, Status, Transport,
};

/// A SIP user agent. Cheap to clone. It stops when its clones and its [`Events`] are all dropped.
#[derive(Clone)]
pub struct Endpoint {
    stack: Arc<Stack>,
    _running: Arc<DropGuard>,
}

/// Something for the application to act on.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A request outside any dialog. Never an ACK, a CANCEL or a retransmission.
    Request(Incoming),
    /// A connection has closed. It follows all of that connection's requests, unless urgent ones
    /// have been waiting for seconds.
    Closed(ConnectionId),
}

/// An endpoint's events. While they are not taken, connections are not read and UDP requests get 503.
#[derive(Debug)]
pub struct Events {
    receiver: Queues,
    endpoint: Endpoint,
}

impl Events {
    /// The next event, or `None` once the endpoint has stopped. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Event> {
        self.endpoint
            .stack
            .stop
            .run_until_cancelled(self.receiver.recv())
            .await?
    }
}

impl Endpoint {
    /// Starts with no listeners and the default limits.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(stack: Arc<Stack>, receiver: Queues) -> (Self, Events) {
        let endpoint = Self {
            _running: Arc::new(stack.stop.clone().drop_guard()),
            stack,
        };
        (endpoint.clone(), Events { receiver, endpoint })
    }

    /// Where TCP is accepted, and UDP received.
    pub fn tcp_addr(&self) -> Option<SocketAddr> {
        self.stack.local.listener(Transport::Tcp)
    }

    /// Where TLS is accepted.
    pub fn tls_addr(&self) -> Option<SocketAddr> {
        self.stack.local.listener(Transport::Tls)
    }

    /// Dials a connection of its own for `flow`, and gives a flow that ends with that connection.
    /// A UDP flow is given back as it is.
    pub async fn connect(&self, flow: &Flow) -> Result<Flow, Error> {
        match flow.transport {
            Transport::Udp => Ok(flow.clone()),
            _ => crate::transport::connect(&self.stack, flow).await,
        }
    }

    /// Closes a connection, once what is queued on it has been sent.
    pub fn close(&self, connection: ConnectionId) {
        self.stack.connections.close(connection);
    }

    /// Closes the shared connection that `flow` uses, if there is one, and fails its requests.
    pub fn disconnect(&self, flow: &Flow) {
        self.stack.connections.close_shared(flow);
    }

    /// Queues a request at once, after those already queued for the same flow.
    /// For INVITE and SUBSCRIBE use [`invite`](Self::invite) and [`subscribe`](Self::subscribe).
    pub fn send(&self, request: Request, flow: &Flow) -> Pending {
        let (done, pending) = Pending::new();
        self.send_with(request, flow, done);
        pending
    }

    /// As [`send`](Self::send), but hands the outcome to `done`, which must not block.
    /// `done` runs exactly once, possibly before this returns.
    pub fn send_with(
        &self,
        mut request: Request,
        flow: &Flow,
        done: impl FnOnce(Result<Response, Error>) + Send + 'static,
    ) {
        self.stack.complete(&mut request, flow);
        if let Err(failed) = self
            .stack
            .clients
            .start(&self.stack, request, flow, Box::new(done))
        {
            failed.report();
        }
    }

    /// Starts a session. The ACK is automatic; dropping the result cancels the INVITE.
    pub fn invite(&self, mut request: Request, flow: &Flow) -> Inviting {
        request.method = Method::Invite;
        Inviting::start(&self.stack, request, flow)
    }

    /// Starts a subscription. A NOTIFY that overtakes the 2xx is kept for the dialog.
    pub async fn subscribe(
        &self,
        mut request: Request,
        flow: &Flow,
    ) -> Result<(Dialog, Response), Error> {
        request.method = Method::Subscribe;
        Inviting::start(&self.stack, request, flow).await
    }

    /// The state and totals now.
    pub fn status(&self) -> Status {
        let stack = &self.stack;
        Status {
            dialogs: stack.dialogs.len(),
            client_transactions: stack.clients.len(),
            unanswered: stack.unanswered.load(Ordering::Relaxed),
            buffered_bytes: stack.budget.used(),
            ..stack.counters.status()
        }
    }

    /// Adds the `sip_*` metrics to `registry`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.stack.counters.register(registry);
    }

    /// Sends what is queued, for at most 2 s, and closes every socket.
    pub async fn shutdown(&self) {
        self.stack.stop.cancel();
        self.stack.tasks.close();
        self.stack.tasks.wait().await;
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("local", &self.stack.local)
            .finish_non_exhaustive()
    }
}
