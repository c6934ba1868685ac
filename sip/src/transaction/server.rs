//! Server transactions (RFC 3261 §17.2).
//!
//! Only INVITEs and requests over UDP have an entry. The others are never repeated, so they need none.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::dialog::DialogState;
use crate::message::Via;
use crate::stack::Stack;
use crate::transport::Link;
use crate::{Error, Headers, Method, Request, Response, Transport};

/// Names a server transaction.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ServerKey(Arc<str>);

impl ServerKey {
    /// An INVITE's key leaves out the branch, so that the ACK for a 2xx, which has another, finds
    /// it too. With the dialog's identifiers in it, the key also serves peers that send no branch.
    pub(crate) fn of(request: &Request) -> Self {
        let headers = &request.headers;
        let call = headers.call_id().unwrap_or_default();
        let from = headers.tag("From").unwrap_or_default();
        let (number, method) = headers.cseq().unwrap_or_default();
        Self(Arc::from(match request.method {
            Method::Invite | Method::Ack | Method::Cancel => format!("{number}\n{call}\n{from}"),
            _ => format!("{number}\n{call}\n{from}\n{method}\n{}", branch(headers)),
        }))
    }
}

fn branch(headers: &Headers) -> &str {
    headers
        .top_via()
        .as_ref()
        .map(Via::branch)
        .unwrap_or_default()
}

/// What a request turned out to be.
pub(crate) enum Opened {
    /// New. An INVITE has a token that its CANCEL sets.
    New(Option<CancellationToken>),
    Repeat,
    /// The same INVITE by another path (RFC 3261 §8.2.2.2).
    Merged,
}

struct Transaction {
    link: Link,
    last_response: Option<Bytes>,
    is_final: bool,
    invite: Option<Box<Invite>>,
}

struct Invite {
    branch: String,
    /// What a 487 is made from, until a final response is sent.
    headers: Headers,
    source: SocketAddr,
    tag: u64,
    cancelled: CancellationToken,
    /// Until the ACK: the pause before the next repeat, and when to give up.
    repeat: Option<(Duration, Instant)>,
    /// The dialog that a 2xx was sent in.
    dialog: Weak<DialogState>,
}

#[derive(Default)]
pub(crate) struct Servers(Mutex<Table>);

#[derive(Default)]
struct Table {
    entries: HashMap<ServerKey, Transaction>,
    timers: BTreeSet<(Instant, ServerKey)>,
    /// Answered transactions, oldest first, with when each may be forgotten.
    answered: VecDeque<(Instant, ServerKey)>,
    answered_bytes: usize,
}

impl Table {
    fn answer(
        &mut self,
        stack: &Stack,
        key: &ServerKey,
        status: u16,
        bytes: Bytes,
        dialog: Weak<DialogState>,
    ) -> Result<(), Error> {
        let transaction = self
            .entries
            .get_mut(key)
            .filter(|found| !found.is_final)
            .ok_or(Error::DialogEnded)?;
        let sent = transaction.link.send(&bytes);
        let size = bytes.len() + key.0.len();
        transaction.last_response = Some(bytes);
        if status < 200 {
            return sent;
        }
        transaction.is_final = true;
        if let Some(invite) = &mut transaction.invite {
            invite.headers = Headers::default();
        }
        let now = Instant::now();
        let end = now + stack.timing.timeout();
        // A 2xx is repeated on any transport, as a later hop may be UDP (RFC 3261 §13.3.1.4).
        if let Some(invite) = &mut transaction.invite
            && (status < 300 || transaction.link.transport() == Transport::Udp)
        {
            invite.repeat = Some((stack.timing.t1, end));
            invite.dialog = dialog;
            self.timers.insert((now + stack.timing.t1, key.clone()));
        }
        self.answered.push_back((end, key.clone()));
        self.answered_bytes += size;
        sent
    }

    /// Forgets the oldest answered transaction. Gives its dialog if the ACK never came.
    fn forget_oldest(&mut self) -> Option<Arc<DialogState>> {
        let (_, key) = self.answered.pop_front()?;
        let transaction = self.entries.remove(&key)?;
        self.answered_bytes -=
            transaction.last_response.map_or(0, |bytes| bytes.len()) + key.0.len();
        let invite = transaction.invite?;
        invite.repeat.and_then(|_| invite.dialog.upgrade())
    }

    /// Under a flood, repeats are recognised for a shorter time rather than requests refused.
    fn is_crowded(&self, stack: &Stack) -> bool {
        self.answered.len() > stack.limits.max_transactions
            || self.answered_bytes > stack.limits.max_buffered_bytes
    }
}

impl Servers {
    /// Starts a transaction whose responses take `link`, or answers a repeat.
    pub(crate) fn open(
        &self,
        stack: &Stack,
        key: &ServerKey,
        request: &Request,
        link: &Link,
        source: SocketAddr,
        tag: u64,
    ) -> Opened {
        let mut table = self.0.lock();
        if let Some(known) = table.entries.get(key) {
            if known
                .invite
                .as_ref()
                .is_some_and(|invite| invite.branch != branch(&request.headers))
            {
                return Opened::Merged;
            }
            if let Some(response) = &known.last_response {
                stack.counters.retransmissions.inc();
                // The peer asks again if this is lost too.
                let _ = known.link.send(response);
            }
            return Opened::Repeat;
        }
        let cancelled = (request.method == Method::Invite).then(CancellationToken::new);
        let invite = cancelled.clone().map(|cancelled| {
            Box::new(Invite {
                branch: branch(&request.headers).into(),
                headers: request.headers.clone(),
                source,
                tag,
                cancelled,
                repeat: None,
                dialog: Weak::new(),
            })
        });
        table.entries.insert(
            key.clone(),
            Transaction {
                link: link.clone(),
                last_response: None,
                is_final: false,
                invite,
            },
        );
        Opened::New(cancelled)
    }

    /// Sends a response, unless a final one has been sent.
    pub(crate) fn respond(
        &self,
        stack: &Stack,
        key: &ServerKey,
        status: u16,
        bytes: Bytes,
        dialog: Weak<DialogState>,
    ) -> Result<(), Error> {
        self.0.lock().answer(stack, key, status, bytes, dialog)
    }

    /// Stops repeating the response that `ack` confirms.
    pub(crate) fn handle_ack(&self, ack: &Request) {
        let mut table = self.0.lock();
        let invite = table
            .entries
            .get_mut(&ServerKey::of(ack))
            .and_then(|found| found.invite.as_mut());
        let dialog =
            invite.and_then(|invite| invite.repeat.take().and_then(|_| invite.dialog.upgrade()));
        drop(table);
        if let Some(dialog) = dialog {
            dialog.handle_ack();
        }
    }

    /// RFC 3261 §9.2. `confirm` gets the INVITE's `To` tag and sends the 200. False if there is
    /// no such INVITE.
    pub(crate) fn handle_cancel(
        &self,
        stack: &Stack,
        cancel: &Request,
        confirm: impl FnOnce(u64),
    ) -> bool {
        let key = ServerKey::of(cancel);
        let mut table = self.0.lock();
        let invite = table
            .entries
            .get(&key)
            .and_then(|found| found.invite.as_ref());
        let Some(invite) = invite.filter(|invite| invite.branch == branch(&cancel.headers)) else {
            return false;
        };
        confirm(invite.tag);
        let cancelled = invite.cancelled.clone();
        let terminated = Response::new(487).encode(&invite.headers, invite.source, invite.tag);
        if !matches!(
            table.answer(stack, &key, 487, terminated, Weak::new()),
            Err(Error::DialogEnded)
        ) {
            cancelled.cancel();
        }
        true
    }

    /// Repeats unconfirmed responses and forgets old transactions. Gives the time of the next timer.
    pub(crate) fn handle_timeouts(&self, stack: &Stack, now: Instant) -> Option<Instant> {
        let mut table = self.0.lock();
        while table.timers.first().is_some_and(|(due, _)| *due <= now)
            && let Some((_, key)) = table.timers.pop_first()
        {
            if let Some(Transaction {
                link,
                last_response: Some(response),
                invite: Some(invite),
                ..
            }) = table.entries.get_mut(&key)
                && let Some((interval, end)) = &mut invite.repeat
                && now < *end
            {
                stack.counters.retransmissions.inc();
                // A failure here is loss, which ends in the time-out.
                let _ = link.send(response);
                *interval = stack.timing.t2().min(*interval * 2);
                let due = now + *interval;
                table.timers.insert((due, key));
            }
        }
        let mut unconfirmed = Vec::new();
        while table.is_crowded(stack) || table.answered.front().is_some_and(|(end, _)| *end <= now)
        {
            unconfirmed.extend(table.forget_oldest());
        }
        let next = table.timers.first().map(|(due, _)| *due);
        drop(table);
        for dialog in unconfirmed {
            // RFC 3261 §13.3.1.4.
            stack.counters.fault("no_ack");
            dialog.hang_up();
            dialog.handle_ack();
        }
        next
    }

    pub(crate) fn clear(&self) {
        *self.0.lock() = Table::default();
    }
}
