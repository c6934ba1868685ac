//! One TCP connection: its buffers, its TLS, and when it is read, written and given up.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::Socket;

use super::reader::{Reader, Stop};
use super::switchboard::Switchboard;
use crate::counters::Refused;
use crate::shard::egress::Egress;
use crate::shard::{Interest, Request, Token};
use crate::{CloseReason, Config, Priority};

/// No further SEND is added to a write once it is this long.
const WRITE_BYTES: usize = 48 << 10;
/// A blocked connection is still read until this much waits, which spares most pauses.
const READ_AHEAD: usize = 128 << 10;
/// After this long without traffic, a connection gives back its buffers.
const QUIET: Duration = Duration::from_secs(5);
/// How long a member has to close its side once ours is. Closing first could reset the
/// connection and destroy what the member has not read yet.
const LINGER: Duration = Duration::from_secs(10);

/// Why a connection is given up: what its legs are told, and what is counted.
pub(super) type Failure = (CloseReason, Option<Refused>);

pub(super) struct Connection {
    token: Token,
    pub(super) socket: Arc<Socket>,
    local: SocketAddr,
    peer: SocketAddr,
    tls: Option<Box<rustls::Connection>>,
    pub(super) reader: Reader,
    /// Plain text that has come, of which `taken` bytes are dealt with.
    input: Vec<u8>,
    taken: usize,
    stop: Stop,
    paused: bool,
    /// Why no more input will come, once that is so.
    pub(super) ended: Option<CloseReason>,
    /// What the socket did not take of the last write.
    unsent: Vec<u8>,
    /// Whether a write is in the batch, and since when the socket has been full.
    writing: bool,
    full_since: Option<Instant>,
    /// Whether it has ever had a leg, and whether our side is closed or about to be.
    pub(super) bound: bool,
    said_goodbye: bool,
    shut: bool,
    opened: Instant,
    heard: Instant,
}

impl Connection {
    pub(super) fn new(
        id: u64,
        socket: Socket,
        (local, peer): (SocketAddr, SocketAddr),
        tls: Option<rustls::Connection>,
        now: Instant,
    ) -> Self {
        let mut tls = tls.map(Box::new);
        // Writes are bounded here already, and must be taken whole.
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        Self {
            token: Token::new(Interest::Stream, id),
            socket: Arc::new(socket),
            local,
            peer,
            reader: Reader::new(id, peer, tls.is_some()),
            tls,
            input: Vec::new(),
            taken: 0,
            stop: Stop::Hungry,
            paused: false,
            ended: None,
            unsent: Vec::new(),
            writing: false,
            full_since: None,
            bound: false,
            said_goodbye: false,
            shut: false,
            opened: now,
            heard: now,
        }
    }

    pub(super) fn token(&self) -> Token {
        self.token
    }

    /// Stores bytes from the socket.
    pub(super) fn receive(&mut self, mut bytes: &[u8], board: &Switchboard) -> Result<(), Failure> {
        self.heard = board.now;
        if self.said_goodbye {
            return Ok(());
        }
        if self.taken >= self.input.len() / 2 {
            self.input.drain(..std::mem::take(&mut self.taken));
        }
        let start = self.input.len();
        match &mut self.tls {
            None => self.input.extend_from_slice(bytes),
            Some(tls) => {
                const BROKEN: Failure = (CloseReason::Malformed, Some(Refused::Tls));
                while !bytes.is_empty() && tls.read_tls(&mut bytes).map_err(|_| BROKEN)? > 0 {
                    let state = tls.process_new_packets().map_err(|_| BROKEN)?;
                    let at = self.input.len();
                    self.input.resize(at + state.plaintext_bytes_to_read(), 0);
                    let plain = &mut self.input[at..];
                    tls.reader().read_exact(plain).map_err(|_| BROKEN)?;
                    if state.peer_has_closed() {
                        self.ended = Some(CloseReason::Peer);
                    }
                }
            }
        }
        let (home, new) = (&board.home, &self.input[start..]);
        home.counters.msrp_bytes_received.add(new.len());
        if !new.is_empty() {
            home.tap.tcp_received(self.peer, self.local, new);
        }
        Ok(())
    }

    /// Deals with as much of the input as the relays take, and pauses or resumes the socket.
    pub(super) fn read(
        &mut self,
        eager: bool,
        board: &mut Switchboard,
        egress: &mut Egress,
        requests: &mut VecDeque<Request>,
    ) -> Result<(), Failure> {
        self.reader.mute = self.shut || self.said_goodbye;
        let (mut rest, had_replies) = (&self.input[self.taken..], !self.reader.replies.is_empty());
        let stop = self.reader.read(&mut rest, eager, board, egress);
        self.bound |= !self.reader.legs.is_empty();
        let waiting = rest.len();
        self.taken = self.input.len() - waiting;
        if self.stop == Stop::Blocked {
            // The time that it was kept waiting is not the member's idleness.
            self.heard = board.now;
        }
        self.stop = stop.map_err(|_| (CloseReason::Malformed, Some(Refused::Malformed)))?;
        if let (Stop::Hungry, Some(reason)) = (self.stop, self.ended) {
            return Err((reason, None));
        }
        let handshake = self.tls.as_ref().is_some_and(|tls| tls.wants_write());
        if handshake || !had_replies && !self.reader.replies.is_empty() {
            board.agenda.to_write[Priority::Normal.index()].push_back(self.token.id());
        }
        let pause = self.stop == Stop::Blocked && waiting >= READ_AHEAD;
        if pause != self.paused && self.ended.is_none() {
            self.paused = pause;
            requests.push_back(Request::Read(self.token, !pause));
        }
        Ok(())
    }

    /// Whether part of a chunk's body waits for the rest of it.
    pub(super) fn holds_part(&self) -> bool {
        self.stop == Stop::Hungry && self.reader.in_frame && self.taken < self.input.len()
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.stop == Stop::Blocked
    }

    /// The leg whose SEND goes next: of the most urgent, the one that has waited longest.
    pub(super) fn next_leg(&self, board: &Switchboard) -> Option<(Priority, usize)> {
        let waiting = self.reader.legs.iter().enumerate().filter_map(|(at, id)| {
            let leg = board.legs.get(id).filter(|leg| !leg.is_empty())?;
            Some((board.priority_of(leg), at))
        });
        waiting.min()
    }

    /// Appends the next write to `out`, and says whether there is one.
    pub(super) fn write(&mut self, out: &mut Vec<u8>, board: &mut Switchboard) -> bool {
        if self.writing || self.full_since.is_some() || self.shut {
            return false;
        }
        let start = out.len();
        out.append(&mut self.unsent);
        if out.len() == start {
            self.compose(out, board);
        }
        self.writing = out.len() > start;
        if self.said_goodbye && !self.writing {
            (self.shut, self.heard) = (true, board.now);
            let _ = self.socket.shutdown(Shutdown::Write);
        }
        self.writing
    }

    fn compose(&mut self, out: &mut Vec<u8>, board: &mut Switchboard) {
        let start = out.len();
        if !self.said_goodbye && self.tls.as_ref().is_none_or(|tls| !tls.is_handshaking()) {
            out.append(&mut self.reader.replies);
            while out.len() - start < WRITE_BYTES
                && let Some((_, at)) = self.next_leg(board)
            {
                board.write_next(self.reader.legs[at], out);
                self.reader.legs[at..].rotate_left(1);
            }
        }
        let plain = &out[start..];
        if !plain.is_empty() {
            board.home.counters.msrp_bytes_sent.add(plain.len());
            board.home.tap.tcp_sent(self.local, self.peer, plain);
        }
        self.reader.legs.retain(|id| board.legs.contains_key(id));
        self.said_goodbye |= self.bound && self.reader.legs.is_empty();
        if let Some(tls) = &mut self.tls {
            // Neither of these can fail: the first has no limit, and the second writes to memory.
            let _ = tls.writer().write_all(plain);
            out.truncate(start);
            if self.said_goodbye {
                tls.send_close_notify();
            }
            while tls.wants_write() && tls.write_tls(out).is_ok() {}
        }
    }

    /// Takes the result of writing `bytes`, and says whether the socket is full.
    pub(super) fn written(
        &mut self,
        bytes: &[u8],
        result: Result<usize, i32>,
        now: Instant,
    ) -> Result<bool, Failure> {
        self.writing = false;
        let taken = match result {
            Ok(taken) => taken,
            Err(libc::EAGAIN | libc::EINTR | libc::ENOBUFS | libc::ENOMEM) => 0,
            Err(libc::EPIPE | libc::ECONNRESET) => return Err((CloseReason::Peer, None)),
            Err(_) => return Err((CloseReason::Failed, None)),
        };
        self.unsent.extend_from_slice(&bytes[taken..]);
        self.full_since = (taken < bytes.len()).then_some(now);
        Ok(self.full_since.is_some())
    }

    pub(super) fn handle_writable(&mut self) {
        self.full_since = None;
    }

    /// Stops writing after an error. What has come, and still comes, is read to its end.
    pub(super) fn shut(&mut self) {
        self.shut = true;
    }

    /// Writes what can be said at once before the connection is dropped: responses, or an alert.
    pub(super) fn say_last_words(&mut self, board: &mut Switchboard) {
        if self.unsent.is_empty() && !self.shut {
            let mut words = Vec::new();
            self.compose(&mut words, board);
            let _ = self.socket.send_with_flags(&words, libc::MSG_NOSIGNAL);
        }
    }

    /// Applies the time limits, and frees the buffers of a quiet connection.
    pub(super) fn check(&mut self, now: Instant, config: &Config) -> Result<(), Failure> {
        let silence = now - self.heard;
        let unfinished = self.reader.in_frame || self.taken < self.input.len();
        if (self.full_since).is_some_and(|since| now - since > config.stall_timeout) {
            return Err((CloseReason::Stalled, Some(Refused::Stalled)));
        } else if self.shut && !self.is_blocked() && silence > LINGER {
            return Err((CloseReason::Peer, None));
        } else if !self.bound && now - self.opened > config.bind_timeout
            || unfinished && !self.is_blocked() && silence > config.stall_timeout
        {
            return Err((CloseReason::Idle, Some(Refused::Idle)));
        }
        if silence > QUIET && !unfinished && self.unsent.is_empty() {
            (self.input, self.taken, self.unsent) = (Vec::new(), 0, Vec::new());
            self.reader.replies.shrink_to_fit();
        }
        Ok(())
    }
}
