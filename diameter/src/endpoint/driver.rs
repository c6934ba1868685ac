//! The task that joins a [`Peer`] to its socket.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use bytes::BytesMut;
use mbcast_net::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt, WriteHalf};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::connection::{Handles, Reply};
use super::{Connection, FAREWELL, Incoming, Shared};
use crate::{
    Avps, Capabilities, CloseReason, Message, Peer, PeerEvent, RequestError, RequestId, ResultCode,
    Violation,
};

/// Requests of one peer that may be unanswered, and requests to it that may be unsent.
const QUEUE_LIMIT: usize = 256;
/// With this much unsent, nothing more is read: the watchdog then ends a peer that does not read.
const BACKLOG_LIMIT: usize = 1 << 20;
const READ_SIZE: usize = 16 << 10;

type Opened = oneshot::Sender<Result<Connection, CloseReason>>;

/// The runtime's clock, which tests can move.
pub(super) fn now() -> std::time::Instant {
    Instant::now().into_std()
}

struct Driver {
    shared: Arc<Shared>,
    peer: Peer,
    transport: mbcast_net::Peer,
    connection: Option<Connection>,
    opened: Option<Opened>,
    replies: HashMap<RequestId, Reply>,
    requests: mpsc::Sender<(Message, Reply)>,
    answers: mpsc::Sender<Message>,
    stop: CancellationToken,
    ended: watch::Sender<Option<CloseReason>>,
}

/// Runs the connection to its end. `opened` is told how the capabilities exchange went.
pub(super) async fn run(shared: Arc<Shared>, stream: Stream, peer: Peer, opened: Option<Opened>) {
    let (request_sender, mut requests) = mpsc::channel(QUEUE_LIMIT);
    let (answer_sender, mut answers) = mpsc::channel(QUEUE_LIMIT);
    let stop = shared.stop.child_token();
    let mut driver = Driver {
        peer,
        transport: stream.peer().clone(),
        connection: None,
        opened,
        replies: HashMap::new(),
        requests: request_sender,
        answers: answer_sender,
        stop: stop.clone(),
        ended: watch::Sender::new(None),
        shared,
    };
    let (mut reader, writer) = tokio::io::split(stream);
    let mut output = Output {
        writer,
        unsent: BytesMut::new(),
        flushed: true,
    };
    let mut input = vec![0; READ_SIZE];
    let mut farewell: Option<Instant> = None;

    let reason = loop {
        let closed = driver.dispatch_events();
        output.queue(driver.peer.poll_transmit());
        if let Some(reason) = closed {
            break reason;
        }
        let has_room = output.unsent.len() < BACKLOG_LIMIT;
        let wake = driver
            .peer
            .poll_timeout()
            .map_or_else(Instant::now, Instant::from_std);
        tokio::select! {
            // In this order, so that answers leave before a disconnection, and what has arrived
            // counts before a timer does.
            biased;
            written = output.write_some(), if !output.flushed => if let Err(error) = written {
                driver.peer.handle_transport_failure(error);
            },
            Some(answer) = answers.recv(), if has_room => driver.peer.send_answer(&answer),
            Some((request, reply)) = requests.recv() => driver.send(request, reply, has_room),
            () = stop.cancelled(), if farewell.is_none() => {
                farewell = Some(Instant::now() + FAREWELL);
                driver.peer.disconnect(now());
            }
            read = reader.read(&mut input), if has_room => match read {
                Ok(0) => driver.peer.handle_transport_failure("the peer closed the connection"),
                Ok(len) => driver.peer.handle_bytes(now(), &input[..len]),
                Err(error) => driver.peer.handle_transport_failure(error),
            },
            () = sleep_until(farewell.map_or(wake, |end| end.min(wake))) => {}
        }
        driver.peer.handle_timeout(now());
        if farewell.is_some_and(|end| end <= Instant::now()) && driver.peer.poll_timeout().is_some()
        {
            break CloseReason::Silent;
        }
    };
    drop(requests);
    driver.finish(reason);
    // The last answer, such as a refusal, is worth a short wait; a failure changes nothing now.
    let _ = timeout(FAREWELL, output.finish()).await;
}

impl Driver {
    /// Acts on the peer's events, and returns the reason if it has closed.
    fn dispatch_events(&mut self) -> Option<CloseReason> {
        while let Some(event) = self.peer.poll_event() {
            match event {
                PeerEvent::Opened(remote) => self.open(remote),
                PeerEvent::Request(request) => self.deliver(request),
                PeerEvent::Answer(id, result) => {
                    match result {
                        Ok(_) => {}
                        Err(RequestError::Timeout) => self.shared.metrics.error("timeout"),
                        Err(RequestError::Closed) => self.shared.metrics.error("closed"),
                        Err(_) => self.shared.metrics.error("malformed_answer"),
                    }
                    if let Some(reply) = self.replies.remove(&id) {
                        // The caller may have stopped waiting.
                        let _ = reply.send(result);
                    }
                }
                PeerEvent::Rejected(violation) => self.shared.metrics.refused(&violation),
                PeerEvent::StrayAnswer => self.shared.metrics.error("stray_answer"),
                PeerEvent::Closed(reason) => return Some(reason),
            }
        }
        None
    }

    fn open(&mut self, remote: Capabilities) {
        tracing::info!(peer = %remote.identity, address = %self.transport.addr, "Diameter peer is up");
        self.transport.keep();
        let connection = Connection(Arc::new(Handles {
            remote,
            transport: self.transport.clone(),
            requests: self.requests.clone(),
            queue_timeout: self.shared.node.timers.request_timeout,
            stop: self.stop.clone(),
            ended: self.ended.subscribe(),
        }));
        self.shared.open.lock().push(connection.clone());
        self.shared.metrics.open.inc();
        if let Some(opened) = self.opened.take()
            && opened.send(Ok(connection.clone())).is_err()
        {
            // Whoever dialled has given up.
            self.stop.cancel();
        }
        self.connection = Some(connection);
    }

    fn send(&mut self, request: Message, reply: Reply, has_room: bool) {
        let sent = match has_room {
            true => self.peer.send_request(now(), request),
            false => Err(RequestError::Busy),
        };
        match sent {
            Ok(id) => drop(self.replies.insert(id, reply)),
            Err(error) => drop(reply.send(Err(error))),
        }
    }

    fn deliver(&mut self, request: Message) {
        let place = self.shared.incoming.try_reserve();
        match (
            place,
            self.answers.clone().try_reserve_owned(),
            &self.connection,
        ) {
            (Ok(place), Ok(room), Some(connection)) => place.send(Incoming {
                request,
                connection: connection.clone(),
                room,
            }),
            _ => {
                self.shared.metrics.error("busy");
                let busy = Violation::new(ResultCode::TOO_BUSY, "too many requests are waiting");
                self.peer
                    .send_answer(&self.shared.node.refusal(&request, &busy, Avps::new()));
            }
        }
    }

    fn finish(self, reason: CloseReason) {
        let address = self.transport.addr;
        self.shared.metrics.closed(reason.label());
        match (&self.connection, &reason) {
            (Some(connection), _) => {
                tracing::info!(peer = %connection.remote().identity, %reason, "Diameter connection ended");
                self.shared.open.lock().retain(|open| open != connection);
                self.shared.metrics.open.dec();
            }
            (None, CloseReason::NotAccepted(_)) if self.opened.is_none() => {
                tracing::warn!(%address, %reason, "Diameter connection refused");
            }
            (None, _) => tracing::debug!(%address, %reason, "Diameter connection did not open"),
        }
        for reply in self.replies.into_values() {
            let _ = reply.send(Err(RequestError::Closed));
        }
        if let Some(opened) = self.opened {
            let _ = opened.send(Err(reason.clone()));
        }
        self.ended.send_replace(Some(reason));
    }
}

struct Output {
    writer: WriteHalf<Stream>,
    unsent: BytesMut,
    flushed: bool,
}

impl Output {
    fn queue(&mut self, bytes: Option<bytes::Bytes>) {
        if let Some(bytes) = bytes {
            self.unsent.extend_from_slice(&bytes);
            self.flushed = false;
        }
    }

    /// Safe to cancel.
    async fn write_some(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            self.writer.flush().await?;
            self.flushed = true;
        } else if self.writer.write_buf(&mut self.unsent).await? == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        Ok(())
    }

    async fn finish(mut self) -> io::Result<()> {
        self.writer.write_all(&self.unsent).await?;
        self.writer.shutdown().await
    }
}
