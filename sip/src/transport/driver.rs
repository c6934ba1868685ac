//! The task that reads and writes one connection.
//!
//! An idle connection owns no buffer: reads go through the stack, and only the start of an
//! unfinished message is kept.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use mbcast_net::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc::error::TrySendError;
use tokio::time::Instant;

use super::{Connection, Link, Origin};
use crate::dispatch::{dispatch, reason_for};
use crate::message::{Frame, Framer};
use crate::stack::Stack;
use crate::{Error, Event, Incoming};

const READ_SIZE: usize = 32 << 10;
/// How long a closing connection waits for its last responses to be made and sent.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Dialled,
    Accepted,
    /// Accepted past the limit, only to be refused.
    Surplus,
}

/// Why reading stopped.
enum Halt {
    /// The event queue has no room for this.
    Full(Incoming),
    /// The peer or the application closed the connection, or it failed.
    Closed,
    /// The connection is dropped for this reason.
    Fault(&'static str),
}

/// When each kind of progress was last noticed. Traffic only sets flags, and the periodic check
/// turns them into times, so no timer is touched for a message.
struct Progress {
    read: (bool, Instant),
    framed: (bool, Instant),
    wrote: (bool, Instant),
    ever_framed: bool,
    pinged: Option<Instant>,
}

/// How long it is since the progress was last made.
fn age((made, noticed): &mut (bool, Instant), now: Instant) -> Duration {
    if std::mem::take(made) {
        *noticed = now;
    }
    now - *noticed
}

pub(super) struct Driver {
    stack: Arc<Stack>,
    connection: Arc<Connection>,
    origin: Arc<Origin>,
    stream: Stream,
    role: Role,
    framer: Framer,
    unread: Vec<u8>,
    /// What the budget has been told that this connection holds of received bytes.
    charged: usize,
    batch: Vec<u8>,
    written: usize,
    progress: Progress,
}

impl Driver {
    pub(super) fn new(
        stack: Arc<Stack>,
        connection: Arc<Connection>,
        stream: Stream,
        role: Role,
    ) -> Box<Self> {
        let peer = stream.peer();
        let port = stack
            .local
            .listener(connection.transport)
            .unwrap_or(peer.local)
            .port();
        let origin = Origin {
            link: Link::Stream(connection.clone()),
            source: peer.addr,
            local: (peer.local.ip().to_canonical(), port).into(),
            names: peer.names.clone(),
            peer: Some(peer.clone()),
        };
        let start = (false, Instant::now());
        Box::new(Self {
            framer: Framer::new(stack.limits.max_message_bytes, stack.limits.max_headers),
            stack,
            connection,
            origin: Arc::new(origin),
            stream,
            role,
            unread: Vec::new(),
            charged: 0,
            batch: Vec::new(),
            written: 0,
            progress: Progress {
                read: start,
                framed: start,
                wrote: start,
                ever_framed: false,
                pinged: None,
            },
        })
    }

    pub(super) fn local(&self) -> std::net::SocketAddr {
        self.origin.local
    }

    pub(super) async fn run(mut self: Box<Self>) {
        self.stack.counters.connections.inc();
        if let Halt::Fault(reason) = self.serve().await {
            tracing::debug!(peer = %self.origin.source, reason, "SIP connection dropped");
            self.stack.counters.fault(reason);
        }
        let (stack, id) = (self.stack.clone(), self.connection.id);
        stack.connections.close(id);
        stack.clients.handle_close(&stack, id, &Error::Closed);
        self.connection
            .take_dialogs()
            .iter()
            .filter_map(|dialog| dialog.upgrade())
            .for_each(|dialog| dialog.end());
        // The connection is lost whether or not the last bytes get out.
        let _ = tokio::time::timeout(LINGER, poll_fn(|cx| self.poll_linger(cx))).await;
        self.connection.finish_close();
        stack.budget.resize(self.charged, 0);
        drop(self);
        stack.counters.connections.dec();
        Box::pin(
            stack
                .stop
                .run_until_cancelled(stack.events.send(Event::Closed(id))),
        )
        .await;
    }

    async fn serve(&mut self) -> Halt {
        let period = (self.stack.timing.timeout() / 4).min(self.stack.keep_alive);
        let mut check = std::pin::pin!(tokio::time::sleep(period));
        loop {
            let mut halt = tokio::select! {
                biased;
                () = &mut check => {
                    let now = Instant::now();
                    check.as_mut().reset(now + period);
                    self.check(now).err()
                }
                halt = poll_fn(|cx| self.poll_traffic(cx)) => Some(halt),
            };
            while let Some(Halt::Full(incoming)) = halt {
                halt = Box::pin(self.deliver_slowly(incoming)).await.err();
            }
            if let Some(halt) = halt {
                return halt;
            }
        }
    }

    /// Waits for room in the event queue, writing but not reading, and then goes on with what was
    /// already read.
    async fn deliver_slowly(&mut self, incoming: Incoming) -> Result<(), Halt> {
        let stack = self.stack.clone();
        let writing = poll_fn(|cx| match self.poll_write(cx) {
            Poll::Ready(Err(halt)) => Poll::Ready(halt),
            _ if self.connection.outlook(cx.waker()).closing => Poll::Ready(Halt::Closed),
            _ => Poll::Pending,
        });
        tokio::select! {
            place = stack.queue_for(&incoming).reserve() => match place {
                Ok(place) => place.send(Event::Request(incoming)),
                Err(_) => incoming.refuse_as_overloaded(),
            },
            halt = writing => {
                incoming.refuse_as_overloaded();
                return Err(halt);
            }
        }
        self.consume(&[])
    }

    fn poll_traffic(&mut self, cx: &mut Context<'_>) -> Poll<Halt> {
        let mut space = [MaybeUninit::uninit(); READ_SIZE];
        loop {
            if let Poll::Ready(Err(halt)) = self.poll_write(cx) {
                return Poll::Ready(halt);
            }
            let outlook = self.connection.outlook(cx.waker());
            if outlook.closing {
                return Poll::Ready(Halt::Closed);
            }
            if outlook.backlogged {
                return Poll::Pending;
            }
            let mut buffer = ReadBuf::uninit(&mut space);
            let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer));
            if matches!(&read, Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted)
            {
                return Poll::Ready(Halt::Fault("displaced"));
            }
            if read.is_err() || buffer.filled().is_empty() {
                if self.framer.is_within_message() {
                    return Poll::Ready(Halt::Fault("cut_off"));
                }
                return Poll::Ready(Halt::Closed);
            }
            if let Err(halt) = self.consume(buffer.filled()) {
                return Poll::Ready(halt);
            }
        }
    }

    /// Ready once nothing is left to write.
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Halt>> {
        loop {
            if self.written == self.batch.len() {
                self.batch = self
                    .connection
                    .next_batch(std::mem::take(&mut self.written), cx.waker());
                if self.batch.is_empty() {
                    self.progress.wrote.0 = true;
                    return Pin::new(&mut self.stream)
                        .poll_flush(cx)
                        .map_err(|_| Halt::Closed);
                }
            }
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.batch[self.written..])) {
                Ok(0) | Err(_) => return Poll::Ready(Err(Halt::Closed)),
                Ok(count) => self.written += count,
            }
            self.progress.wrote.0 = true;
        }
    }

    /// A peer may close its sending side and still wait for its responses.
    fn poll_linger(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if ready!(self.poll_write(cx)).is_err() {
            return Poll::Ready(());
        }
        let outlook = self.connection.outlook(cx.waker());
        if outlook.unsent > 0 || (outlook.unanswered > 0 && !self.stack.stop.is_cancelled()) {
            return Poll::Pending;
        }
        Pin::new(&mut self.stream).poll_shutdown(cx).map(drop)
    }

    /// Handles every whole message in what was kept followed by `fresh`, and keeps the rest.
    fn consume(&mut self, fresh: &[u8]) -> Result<(), Halt> {
        self.progress.read.0 = true;
        self.progress.pinged = None;
        let mut kept = std::mem::take(&mut self.unread);
        let mut input = fresh;
        if !kept.is_empty() {
            kept.extend_from_slice(fresh);
            input = &kept;
        }
        let mut outcome = Ok(());
        while outcome.is_ok()
            && let Some(frame) = self.framer.next(&mut input)
        {
            outcome = self.handle(frame);
        }
        self.unread = if input.len() == kept.len() && !kept.is_empty() {
            kept
        } else {
            input.to_vec()
        };

        let held = self.unread.len() + self.framer.held_bytes();
        self.stack
            .budget
            .resize(std::mem::replace(&mut self.charged, held), held);
        if outcome.is_ok() && self.stack.budget.is_spent_for(held) {
            return Err(Halt::Fault("buffers_full"));
        }
        outcome
    }

    fn handle(&mut self, frame: Frame) -> Result<(), Halt> {
        let (head, body) = match frame {
            Frame::Message(head, body) => (head, body),
            // What a dialler reads are pongs, which must not be answered in turn.
            Frame::Ping if self.role == Role::Dialled => return Ok(()),
            Frame::Ping => return self.connection.send(b"\r\n").map_err(|_| Halt::Closed),
            Frame::Lost(error, None) => return Err(Halt::Fault(reason_for(error))),
            Frame::Lost(error, Some(mut head)) => {
                head.fault = Some(error);
                dispatch(&self.stack, &self.origin, head, Default::default());
                return Err(Halt::Closed);
            }
        };
        self.progress.framed.0 = true;
        self.progress.ever_framed = true;
        let incoming = dispatch(&self.stack, &self.origin, head, body);
        if self.role == Role::Surplus {
            incoming
                .into_iter()
                .for_each(|incoming| self.stack.reserve.take_surplus(incoming));
            return Err(Halt::Fault("too_many_connections"));
        }
        if let Some(incoming) = incoming {
            match self.stack.queue_for(&incoming).try_reserve() {
                Ok(place) => place.send(Event::Request(incoming)),
                Err(TrySendError::Full(())) => return Err(Halt::Full(incoming)),
                Err(TrySendError::Closed(())) => incoming.refuse_as_overloaded(),
            }
        }
        Ok(())
    }

    /// Drops a connection that makes no progress, and pings one that is quiet.
    fn check(&mut self, now: Instant) -> Result<(), Halt> {
        let (stack, progress) = (&self.stack, &mut self.progress);
        let awaits_message = self.framer.is_within_message()
            || (self.role != Role::Dialled && !progress.ever_framed);
        progress.framed.0 |= !awaits_message;
        progress.wrote.0 |= self.batch.is_empty();
        let silence = age(&mut progress.read, now);
        if age(&mut progress.framed, now) > stack.timing.timeout() {
            return Err(Halt::Fault("slow_message"));
        }
        if age(&mut progress.wrote, now) > stack.timing.timeout() {
            return Err(Halt::Fault("stalled_peer"));
        }
        if silence > stack.limits.max_idle {
            return Err(Halt::Fault("idle"));
        }
        match progress.pinged {
            Some(sent) if now - sent >= stack.keep_alive => Err(Halt::Fault("no_pong")),
            None if self.role == Role::Dialled && silence >= stack.keep_alive => {
                progress.pinged = Some(now);
                self.connection.send(b"\r\n\r\n").map_err(|_| Halt::Closed)
            }
            _ => Ok(()),
        }
    }
}
