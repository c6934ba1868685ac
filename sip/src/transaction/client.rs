//! Client transactions (RFC 3261 §17.1). Each is an entry in one table, not a task.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::branch::Branch;
use super::invite::{Cancel, Invite};
use super::transmit::{send_oversize, transmit};
use crate::stack::Stack;
use crate::transport::Link;
use crate::{ConnectionId, Error, Flow, Method, Request, Response, Transport};

/// How long a callee may ring, in transaction time-outs: just over timer C's three minutes.
const RINGING_TIMEOUTS: u32 = 6;

pub(crate) type Done = Box<dyn FnOnce(Result<Response, Error>) + Send>;

/// A request that failed. Report it once no lock is held.
pub(crate) struct Failed(pub(crate) Done, pub(crate) Error);

impl Failed {
    pub(crate) fn report(self) {
        (self.0)(Err(self.1));
    }
}

/// A CANCEL has the branch of its INVITE, but is a transaction of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId {
    serial: u64,
    is_cancel: bool,
}

struct Transaction {
    branch: Branch,
    link: Link,
    local: SocketAddr,
    /// The datagram to repeat. On a connection, the one to send should the dial fail.
    datagram: Option<(Link, Vec<u8>)>,
    interval: Duration,
    /// The next retransmission, or else the deadline.
    due: Instant,
    deadline: Instant,
    proceeding: bool,
    /// Gone once the outcome is known. An INVITE then stays to acknowledge repeats.
    done: Option<Done>,
    invite: Option<Box<Invite>>,
}

impl Transaction {
    fn schedule(&mut self, now: Instant) {
        let repeats = self.datagram.is_some() && self.link.transport() == Transport::Udp;
        self.due = if repeats {
            self.deadline.min(now + self.interval)
        } else {
            self.deadline
        };
    }

    fn fail(self, error: Error) -> Option<Failed> {
        self.done.map(|done| Failed(done, error))
    }

    fn via(&self) -> String {
        self.branch.via(self.link.transport(), self.local)
    }
}

#[derive(Default)]
pub(crate) struct Clients(Mutex<Table>);

#[derive(Default)]
struct Table {
    last_serial: u64,
    entries: HashMap<ClientId, Box<Transaction>>,
    timers: BTreeSet<(Instant, ClientId)>,
    by_connection: BTreeSet<(ConnectionId, ClientId)>,
}

impl Table {
    fn insert(&mut self, id: ClientId, transaction: Box<Transaction>) {
        self.timers.insert((transaction.due, id));
        if let Some(connection) = transaction.link.connection_id() {
            self.by_connection.insert((connection, id));
        }
        self.entries.insert(id, transaction);
    }

    fn remove(&mut self, id: ClientId) -> Option<Box<Transaction>> {
        let transaction = self.entries.remove(&id)?;
        self.timers.remove(&(transaction.due, id));
        if let Some(connection) = transaction.link.connection_id() {
            self.by_connection.remove(&(connection, id));
        }
        Some(transaction)
    }

    /// Sends the CANCEL for `transaction` if one is wanted and allowed by now.
    fn cancel_if_due(&mut self, stack: &Stack, transaction: &mut Transaction, now: Instant) {
        let via = transaction.via();
        let Some(invite) = &mut transaction.invite else {
            return;
        };
        if invite.cancel != Cancel::Wanted || !transaction.proceeding || transaction.done.is_none()
        {
            return;
        }
        invite.cancel = Cancel::Sent;
        let mut bytes = Vec::new();
        invite.cancel_request().write(&via, &mut bytes);
        // If the link has failed, the INVITE fails with it.
        let _ = transaction.link.send(&bytes);
        transaction.deadline = now + stack.timing.timeout();
        transaction.schedule(now);
        let mut cancel = Box::new(Transaction {
            link: transaction.link.clone(),
            datagram: Some((transaction.link.clone(), bytes)),
            interval: stack.timing.t1,
            proceeding: false,
            done: None,
            invite: None,
            ..*transaction
        });
        cancel.schedule(now);
        self.insert(
            ClientId {
                serial: cancel.branch.serial,
                is_cancel: true,
            },
            cancel,
        );
    }
}

impl Clients {
    pub(crate) fn len(&self) -> usize {
        self.0.lock().entries.len()
    }

    /// Sends a request that has all its headers but `Via` and `Max-Forwards`.
    pub(crate) fn start(
        &self,
        stack: &Arc<Stack>,
        mut request: Request,
        flow: &Flow,
        done: Done,
    ) -> Result<ClientId, Failed> {
        if request.headers.get("Max-Forwards").is_none() {
            request.headers.push_str("Max-Forwards", "70");
        }
        let local = stack.local.of(flow);
        // Held while sending, so that neither the response nor a close can miss the entry.
        let mut table = self.0.lock();
        table.last_serial += 1;
        let branch = Branch::new(table.last_serial);
        let sent = if stack.stop.is_cancelled() {
            Err(Error::Closed)
        } else if flow.beyond.is_some() && !request.is_within(&stack.limits) {
            Err(Error::TooLarge)
        } else if !(stack.reserve).admits(
            &request,
            table.entries.len(),
            stack.limits.max_transactions,
        ) {
            Err(Error::Overloaded)
        } else {
            transmit(stack, &request, flow, |transport| {
                branch.via(transport, local)
            })
        };
        let (link, datagram) = match sent {
            Ok(sent) => sent,
            Err(error) => {
                stack.counters.fault(if matches!(error, Error::Overloaded) {
                    "send_overloaded"
                } else {
                    "send_failed"
                });
                return Err(Failed(done, error));
            }
        };
        stack.counters.requests_sent.inc();
        let now = Instant::now();
        let mut transaction = Box::new(Transaction {
            branch,
            link,
            local,
            datagram,
            interval: stack.timing.t1,
            due: now,
            deadline: now + stack.timing.timeout(),
            proceeding: false,
            done: Some(done),
            invite: (request.method == Method::Invite)
                .then(|| Box::new(Invite::new(request, flow))),
        });
        transaction.schedule(now);
        let id = ClientId {
            serial: branch.serial,
            is_cancel: false,
        };
        table.insert(id, transaction);
        Ok(id)
    }

    /// Cancels an INVITE that has no final response yet.
    pub(crate) fn cancel(&self, stack: &Stack, id: ClientId) {
        let mut table = self.0.lock();
        let Some(mut transaction) = table.remove(id) else {
            return;
        };
        if let Some(invite) = transaction
            .invite
            .as_mut()
            .filter(|invite| invite.cancel == Cancel::No)
        {
            invite.cancel = Cancel::Wanted;
            table.cancel_if_due(stack, &mut transaction, Instant::now());
        }
        table.insert(id, transaction);
    }

    /// RFC 3261 §17.1.3. False if the response belongs to no transaction.
    pub(crate) fn handle_response(&self, stack: &Arc<Stack>, response: Response) -> bool {
        let branch = response
            .headers
            .top_via()
            .and_then(|via| Branch::parse(via.branch()));
        let (Some(branch), Some((_, method))) = (branch, response.headers.cseq()) else {
            return false;
        };
        let id = ClientId {
            serial: branch.serial,
            is_cancel: method == "CANCEL",
        };
        let mut table = self.0.lock();
        let is_ours = table
            .entries
            .get(&id)
            .is_some_and(|transaction| transaction.branch == branch);
        let Some(mut transaction) = is_ours.then(|| table.remove(id)).flatten() else {
            return false;
        };
        if response.status < 200 {
            proceed(stack, &mut table, &mut transaction);
            table.insert(id, transaction);
            return true;
        }
        let done = transaction.done.take();
        let mut hang_up = None;
        if let Some(mut invite) = transaction.invite.take() {
            let bye = invite.acknowledge(stack, &response, &transaction.link, &transaction.via());
            hang_up = bye.map(|bye| (bye, invite.flow.clone()));
            if done.is_some() {
                // Timers D and M.
                transaction.deadline = Instant::now() + stack.timing.timeout();
                transaction.due = transaction.deadline;
            }
            transaction.datagram = None;
            transaction.invite = Some(invite);
            table.insert(id, transaction);
        }
        drop(table);
        if let Some(done) = done {
            done(Ok(response));
        }
        if let Some((bye, flow)) = hang_up {
            drop(self.start(stack, bye, &flow, Box::new(drop)));
        }
        true
    }

    /// Retransmits and times out. Gives the time of the next timer.
    pub(crate) fn handle_timeouts(&self, stack: &Stack, now: Instant) -> Option<Instant> {
        let mut failed = Vec::new();
        let mut table = self.0.lock();
        while let Some(&(due, id)) = table.timers.first()
            && due <= now
            && let Some(mut transaction) = table.remove(id)
        {
            if now < transaction.deadline {
                if let Some((link, bytes)) = &transaction.datagram {
                    stack.counters.retransmissions.inc();
                    // A failure here is loss, which ends in the time-out.
                    let _ = link.send(bytes);
                }
                // Timer A doubles for ever, timer E only up to T2.
                transaction.interval *= 2;
                if transaction.invite.is_none() {
                    transaction.interval = transaction.interval.min(stack.timing.t2());
                }
                transaction.schedule(now);
                table.insert(id, transaction);
                continue;
            }
            let ringing = transaction.proceeding && transaction.done.is_some();
            match &mut transaction.invite {
                Some(invite) if ringing && invite.cancel != Cancel::Sent => {
                    invite.cancel = Cancel::Wanted;
                    table.cancel_if_due(stack, &mut transaction, now);
                    table.insert(id, transaction);
                }
                _ => failed.extend(transaction.fail(Error::Timeout)),
            }
        }
        let next = table.timers.first().map(|(due, _)| *due);
        drop(table);
        for failed in failed {
            stack.counters.fault("timeout");
            failed.report();
        }
        next
    }

    /// Fails the requests on a connection that is lost. If it never opened, those that were only
    /// moved to it for their size go by UDP after all (RFC 3261 §18.1.1).
    pub(crate) fn handle_close(&self, stack: &Stack, connection: ConnectionId, error: &Error) {
        let mut failed = Vec::new();
        let mut table = self.0.lock();
        while let Some(&(found, id)) = table
            .by_connection
            .range((connection, ClientId::default())..)
            .next()
            && found == connection
            && let Some(mut transaction) = table.remove(id)
        {
            let sent = match (&transaction.datagram, error) {
                (Some((link, bytes)), Error::Connect(_)) => {
                    send_oversize(stack, link, bytes).map(|()| link.clone())
                }
                _ => Err(error.clone()),
            };
            match sent {
                Ok(link) => {
                    transaction.link = link;
                    transaction.schedule(Instant::now());
                    table.insert(id, transaction);
                }
                Err(error) => failed.extend(transaction.fail(error)),
            }
        }
        drop(table);
        for failed in failed {
            stack.counters.fault("send_failed");
            failed.report();
        }
    }

    pub(crate) fn fail_all(&self) {
        let table = std::mem::take(&mut *self.0.lock());
        table
            .entries
            .into_values()
            .filter_map(|transaction| transaction.fail(Error::Closed))
            .for_each(Failed::report);
    }
}

/// Takes a provisional response (RFC 3261 §17.1.1.2, §17.1.2.2).
fn proceed(stack: &Stack, table: &mut Table, transaction: &mut Transaction) {
    if std::mem::replace(&mut transaction.proceeding, true) {
        return;
    }
    transaction.interval = stack.timing.t2();
    if transaction.invite.is_some() && transaction.done.is_some() {
        let now = Instant::now();
        transaction.datagram = None;
        transaction.deadline = now + stack.timing.timeout() * RINGING_TIMEOUTS;
        transaction.schedule(now);
        table.cancel_if_due(stack, transaction, now);
    }
}
