//! MSRP on one shard (RFC 4975; TS 24.582 6 and 7): listeners, connections, legs and relays.

mod command;
mod connection;
mod incoming;
mod leg;
mod piece;
mod reader;
mod relay;
mod reply;
mod switchboard;

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbcast_net::{ClientAuth, Tls};
use rustc_hash::FxHashMap;
use socket2::Socket;

pub(crate) use command::{Dial, MsrpCommand};
use connection::{Connection, Failure};
pub(crate) use incoming::MAX_LENGTH;
pub(crate) use leg::{LegSetup, LegShared, SessionId};
pub(crate) use piece::{MAX_PIECE, Piece};
pub(crate) use relay::Injection;
pub(crate) use reply::Reply;
use switchboard::Switchboard;

use super::batch::{Batch, StreamSend};
use super::egress::Egress;
use super::{Home, Input, Interest, Request, Token};
use crate::counters::Refused;
use crate::{CloseReason, Config, Priority, sys};

/// How often time limits are checked.
const SWEEP: Duration = Duration::from_millis(100);
const ACCEPTS_PER_TURN: usize = 64;

pub(crate) struct Listener {
    pub(crate) socket: Arc<Socket>,
    pub(crate) tls: Option<Tls>,
}

/// The server's side of a new TLS connection.
fn serve_tls(tls: &Tls) -> Option<rustls::Connection> {
    let config = tls.server_config(ClientAuth::None).ok()?;
    Some(rustls::ServerConnection::new(config).ok()?.into())
}

pub(super) struct Msrp {
    config: Config,
    max_connections: usize,
    listeners: Vec<Listener>,
    /// When to accept next, if connections may be waiting.
    accept_at: Option<Instant>,
    connections: FxHashMap<u64, Box<Connection>>,
    /// The connections that have not named a session yet, oldest first.
    strangers: BTreeSet<u64>,
    last_connection: u64,
    board: Switchboard,
    requests: VecDeque<Request>,
    swept: Instant,
}

impl Msrp {
    pub(super) fn new(
        home: Arc<Home>,
        config: &Config,
        shards: usize,
        listeners: Vec<Listener>,
        now: Instant,
    ) -> Self {
        let watch = |(listener, id): (&Listener, u64)| {
            let token = Token::new(Interest::Connections, id);
            Request::Watch(token, listener.socket.clone())
        };
        Self {
            config: config.clone(),
            max_connections: config.max_connections.div_ceil(shards),
            requests: listeners.iter().zip(0..).map(watch).collect(),
            listeners,
            accept_at: None,
            connections: FxHashMap::default(),
            strangers: BTreeSet::new(),
            last_connection: 0,
            board: Switchboard::new(home, config, shards, now),
            swept: now,
        }
    }

    pub(super) fn set_time(&mut self, now: Instant) {
        self.board.now = now;
    }

    pub(super) fn poll_request(&mut self) -> Option<Request> {
        self.requests.pop_front()
    }

    pub(super) fn handle(&mut self, token: Token, input: Input<'_>, egress: &mut Egress) {
        if token.interest() == Interest::Connections {
            self.accept_at.get_or_insert(self.board.now);
            return;
        }
        let id = token.id();
        let connection = self.connections.get_mut(&id);
        let Some(connection) = connection.filter(|_| token.interest() == Interest::Stream) else {
            return;
        };
        match input {
            Input::Bytes(bytes) => match connection.receive(bytes, &self.board) {
                Ok(()) => self.read(id, false, egress),
                Err(failure) => self.close(id, failure, egress),
            },
            Input::Closed { failed } => {
                let legs = (connection.reader.legs.iter()).filter_map(|id| self.board.legs.get(id));
                let heard = legs.into_iter().any(|leg| leg.connected);
                // A member that closes with responses unread resets the connection.
                connection.ended = Some(match failed && !heard {
                    true => CloseReason::Failed,
                    false => CloseReason::Peer,
                });
                self.read(id, true, egress);
            }
            Input::Writable => {
                connection.handle_writable();
                self.want_write(id);
            }
            Input::Acceptable | Input::Datagrams { .. } => {}
        }
    }

    fn want_write(&mut self, id: u64) {
        if let Some(connection) = self.connections.get(&id) {
            let next = connection.next_leg(&self.board);
            let priority = next.map_or(Priority::Normal, |(priority, _)| priority);
            self.board.agenda.to_write[priority.index()].push_back(id);
        }
    }

    fn read(&mut self, id: u64, eager: bool, egress: &mut Egress) {
        let Some(connection) = self.connections.get_mut(&id) else {
            return;
        };
        let was_bound = connection.bound;
        let read = connection.read(eager, &mut self.board, egress, &mut self.requests);
        if connection.bound && !was_bound {
            self.strangers.remove(&id);
        }
        if let Err(failure) = read {
            self.close(id, failure, egress);
        }
    }

    fn close(&mut self, id: u64, (reason, counted): Failure, egress: &mut Egress) {
        let Some(mut connection) = self.connections.remove(&id) else {
            return;
        };
        self.strangers.remove(&id);
        let counters = &self.board.home.counters;
        counters.connections.set(self.connections.len());
        counted.into_iter().for_each(|why| counters.refuse(why));
        for leg in connection.reader.legs.clone() {
            self.board.fail(leg, reason, egress);
        }
        connection.say_last_words(&mut self.board);
        self.requests.push_back(Request::Forget(connection.token()));
    }

    /// Takes on a connection. At the limit the oldest stranger makes room, so that idle
    /// connections cannot keep a member out.
    fn adopt(
        &mut self,
        socket: Socket,
        peer: SocketAddr,
        tls: Option<rustls::Connection>,
        egress: &mut Egress,
    ) -> Option<u64> {
        if self.connections.len() >= self.max_connections {
            self.board.home.counters.refuse(Refused::TooManyConnections);
            let oldest = *self.strangers.first()?;
            self.close(oldest, (CloseReason::Idle, None), egress);
        }
        let local = sys::tune_stream(&socket).ok()?;
        self.last_connection += 1;
        let id = self.last_connection;
        let connection = Connection::new(id, socket, (local, peer), tls, self.board.now);
        let watch = Request::Watch(connection.token(), connection.socket.clone());
        self.requests.push_back(watch);
        self.connections.insert(id, Box::new(connection));
        let counters = &self.board.home.counters;
        counters.connections.set(self.connections.len());
        Some(id)
    }

    fn accept(&mut self, index: usize, egress: &mut Egress) {
        for _ in 0..ACCEPTS_PER_TURN {
            let listener = &self.listeners[index];
            let flags = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
            let (socket, peer) = match listener.socket.accept4(flags) {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                // Most likely out of descriptors, which trying again at once would not mend.
                Err(_) => {
                    self.board.home.counters.refuse(Refused::AcceptFailed);
                    self.accept_at.get_or_insert(self.board.now + SWEEP);
                    return;
                }
            };
            let tls = listener.tls.as_ref().map(serve_tls);
            if let Some(None) = tls {
                self.board.home.counters.refuse(Refused::Tls);
            } else if let Some(peer) = peer.as_socket() {
                let id = self.adopt(socket, peer, tls.flatten(), egress);
                self.strangers.extend(id);
            }
        }
        self.accept_at = Some(self.board.now);
    }

    pub(super) fn advance(&mut self, egress: &mut Egress) {
        let now = self.board.now;
        if self.accept_at.take_if(|at| *at <= now).is_some() {
            (0..self.listeners.len()).for_each(|index| self.accept(index, egress));
        }
        if now - self.swept >= SWEEP {
            self.sweep(egress);
        }
        while let Some(relay) = self.board.agenda.to_resume.pop_front() {
            self.board.resume(relay, egress);
        }
        while let Some(id) = self.board.agenda.to_read.pop_front() {
            self.read(id, false, egress);
        }
    }

    fn sweep(&mut self, egress: &mut Egress) {
        let now = self.board.now;
        self.swept = now;
        let (mut failed, mut partial) = (Vec::new(), smallvec::SmallVec::<[u64; 16]>::new());
        for (id, connection) in &mut self.connections {
            match connection.check(now, &self.config) {
                Err(failure) => failed.push((*id, failure)),
                Ok(()) if connection.holds_part() => partial.push(*id),
                Ok(()) => {}
            }
        }
        for (id, failure) in failed {
            self.close(id, failure, egress);
        }
        for id in partial {
            self.read(id, true, egress);
        }
        // A late sweep counts as one, since a leg is not to blame for a shard that did not run.
        self.board.sweep(SWEEP, &self.config, egress);
    }

    pub(super) fn fill(&mut self, batch: &mut Batch) {
        while batch.takes_streams()
            && let Some(id) = (self.board.agenda.to_write.iter_mut()).find_map(VecDeque::pop_front)
        {
            let start = batch.stream_bytes.len();
            if let Some(connection) = self.connections.get_mut(&id)
                && connection.write(&mut batch.stream_bytes, &mut self.board)
            {
                batch.streams.push(StreamSend {
                    connection: id,
                    socket: connection.socket.as_raw_fd(),
                    range: start..batch.stream_bytes.len(),
                    result: Err(libc::ECANCELED),
                });
            }
        }
    }

    pub(super) fn handle_sent(&mut self, batch: &mut Batch, egress: &mut Egress) {
        for send in batch.streams.drain(..) {
            let id = send.connection;
            let Some(connection) = self.connections.get_mut(&id) else {
                continue;
            };
            if connection.is_blocked() {
                // It may have been waiting for its responses to be written.
                self.board.agenda.to_read.push_back(id);
            }
            let bytes = &batch.stream_bytes[send.range];
            match connection.written(bytes, send.result, self.board.now) {
                Ok(true) => (self.requests).push_back(Request::AwaitWritable(connection.token())),
                Ok(false) => self.want_write(id),
                Err((CloseReason::Peer, _)) => connection.shut(),
                Err(failure) => self.close(id, failure, egress),
            }
        }
        batch.stream_bytes.clear();
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let agenda = &self.board.agenda;
        let mut lists = (agenda.to_write.iter()).chain([&agenda.to_read, &agenda.to_resume]);
        if lists.any(|list| !list.is_empty()) {
            return Some(self.board.now);
        }
        let watching = !(self.connections.is_empty() && self.board.legs.is_empty());
        let sweep = watching.then(|| self.swept + SWEEP);
        sweep.into_iter().chain(self.accept_at).min()
    }
}
