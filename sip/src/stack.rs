//! The state that an endpoint's handles and tasks share.
//!
//! Locks are taken in the order dialog, transaction table, connection table, connection. No
//! caller's closure runs under any of them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use mbcast_net::Dialer;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::counters::Counters;
use crate::dialog::Dialogs;
use crate::message::ContactParts;
use crate::reserve::Reserve;
use crate::transaction::{Clients, Servers};
use crate::transport::{Budget, Connections, LocalAddresses, Udp};
use crate::{Event, Flow, Limits, Method, Request, Transport};

/// The base of every timer: an estimate of the round trip (RFC 3261 §17.1.1.1).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) t1: Duration,
}

impl Timing {
    /// The longest pause between retransmissions.
    pub(crate) fn t2(self) -> Duration {
        self.t1 * 8
    }

    /// Timers B, F, H and J.
    pub(crate) fn timeout(self) -> Duration {
        self.t1 * 64
    }
}

pub(crate) struct Stack {
    pub(crate) limits: Limits,
    pub(crate) reserve: Reserve,
    pub(crate) timing: Timing,
    pub(crate) keep_alive: Duration,
    pub(crate) counters: Arc<Counters>,
    pub(crate) udp: Option<Arc<Udp>>,
    pub(crate) local: LocalAddresses,
    pub(crate) dialer: Dialer,
    pub(crate) connections: Connections,
    pub(crate) budget: Arc<Budget>,
    pub(crate) clients: Clients,
    pub(crate) servers: Servers,
    pub(crate) unanswered: AtomicUsize,
    pub(crate) dialogs: Dialogs,
    pub(crate) events: mpsc::Sender<Event>,
    pub(crate) stop: CancellationToken,
    pub(crate) tasks: TaskTracker,
    pub(crate) runtime: Handle,
}

impl Stack {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn_on(task, &self.runtime);
    }

    /// Fires the timers until the endpoint stops, and then ends all that is in progress.
    pub(crate) async fn run_timers(self: Arc<Self>) {
        loop {
            let now = Instant::now();
            let due = [
                self.clients.handle_timeouts(&self, now),
                self.servers.handle_timeouts(&self, now),
            ];
            // No timer is set less than T1 ahead, so setting one need not wake this task.
            let next = due
                .into_iter()
                .flatten()
                .fold(now + self.timing.t1, Instant::min);
            if self
                .stop
                .run_until_cancelled(tokio::time::sleep_until(next))
                .await
                .is_none()
            {
                break;
            }
        }
        self.connections.close_all();
        self.dialogs.end_all();
        self.clients.fail_all();
        self.servers.clear();
        if let Some(udp) = &self.udp {
            udp.close();
        }
    }

    /// Adds what a request outside a dialog lacks (RFC 3261 §8.1.1), and the flow's path.
    pub(crate) fn complete(&self, request: &mut Request, flow: &Flow) {
        let (tag, call): (u64, u128) = rand::random();
        let headers = &mut request.headers;
        match (request.from.take(), headers.get("From")) {
            (Some(uri), _) => headers.set("From", format_args!("<{uri}>;tag={tag:x}")),
            (None, None) => headers.push(
                "From",
                format_args!("<sip:anonymous@anonymous.invalid>;tag={tag:x}"),
            ),
            (None, Some(from)) if headers.tag("From").is_none() => {
                headers.set("From", format!("{from};tag={tag:x}"))
            }
            (None, Some(_)) => {}
        }
        if headers.get("To").is_none() {
            headers.push("To", format_args!("<{}>", request.uri));
        }
        if headers.call_id().is_none() {
            headers.push("Call-ID", format_args!("{call:x}"));
        }
        if headers.get("CSeq").is_none() {
            headers.push("CSeq", format_args!("1 {}", request.method));
        }
        if (request.method.refreshes_target() || request.method == Method::Register)
            && headers.get("Contact").is_none()
        {
            headers.push_str("Contact", &self.contact(flow, &request.contact));
        }
        if let Some(path) = &flow.path {
            path.routes
                .iter()
                .for_each(|route| headers.push_str("Route", route));
            request.set_uri(&path.contact);
        }
        for (name, value) in flow.beyond.iter().flat_map(|beyond| beyond.headers.iter()) {
            request.headers.push_str(name, value);
        }
    }

    /// A `Contact` at which the peer of `flow` reaches this endpoint.
    pub(crate) fn contact(&self, flow: &Flow, parts: &ContactParts) -> String {
        let local: SocketAddr = self.local.of(flow);
        let transport = match flow.transport {
            Transport::Udp => "",
            Transport::Tcp => ";transport=tcp",
            Transport::Tls => ";transport=tls",
        };
        let at = if parts.user.is_empty() { "" } else { "@" };
        let separator = if parts.params.is_empty() || parts.params.starts_with(';') {
            ""
        } else {
            ";"
        };
        format!(
            "<sip:{}{at}{local}{transport}>{separator}{}",
            parts.user, parts.params
        )
    }
}
