//! The back end for hosts that deny io_uring: epoll, `sendmmsg` and plain reads.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use socket2::Socket;

use super::Driver;
use super::message::{self, CONTROL_LEN, NAME_LEN, Parts, SEND_FLAGS, SENDS_PER_CALL};
use crate::shard::{Batch, Home, Input, Interest, Request, Shard, Token};

const EVENTS: usize = 256;
const BUFFER: usize = 64 << 10;
/// How often one socket is read in a turn before the others have theirs.
const STREAM_READS: usize = 2;
const DATAGRAM_READS: usize = 64;
/// Tokens start above this.
const BELL: u64 = 0;

struct Watched {
    socket: Arc<Socket>,
    reading: bool,
    writing: bool,
    registered: bool,
}

pub(crate) struct Epoll {
    epoll: OwnedFd,
    events: Vec<Event>,
    buffer: Box<[u8]>,
    parts: Vec<Parts>,
    headers: Vec<libc::mmsghdr>,
    watched: FxHashMap<Token, Watched>,
    /// Sockets that epoll had no room for, of which the shard is told at the next wait.
    unwatchable: Vec<Token>,
}

impl Epoll {
    pub(crate) fn new(home: &Home) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let (bell, data) = (home.mailbox.bell(), EventData::new_u64(BELL));
        epoll::add(&epoll, bell, data, EventFlags::IN | EventFlags::ET)?;
        // The default slack of 50 µs would show in pacing.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1000));
        Ok(Self {
            epoll,
            events: Vec::with_capacity(EVENTS),
            buffer: vec![0; BUFFER].into(),
            parts: Parts::for_one_call(),
            headers: Vec::with_capacity(SENDS_PER_CALL),
            watched: FxHashMap::default(),
            unwatchable: Vec::new(),
        })
    }

    fn update(&mut self, token: Token, change: impl FnOnce(&mut Watched)) {
        let Some(watched) = self.watched.get_mut(&token) else {
            return;
        };
        change(watched);
        let mut flags = EventFlags::empty();
        flags.set(EventFlags::IN, watched.reading);
        flags.set(EventFlags::OUT, watched.writing);
        let (socket, data) = (&*watched.socket, EventData::new_u64(token.0));
        // A socket with nothing wanted leaves the set, which would still report its hang-up.
        let (was, is) = (watched.registered, !flags.is_empty());
        flags.set(EventFlags::ET, token.interest() == Interest::Connections);
        watched.registered = is;
        let updated = match (was, is) {
            (false, true) => epoll::add(&self.epoll, socket, data, flags),
            (true, true) => epoll::modify(&self.epoll, socket, data, flags),
            (true, false) => epoll::delete(&self.epoll, socket),
            (false, false) => Ok(()),
        };
        if let Err(error) = updated {
            tracing::warn!(%error, "cannot watch a socket");
            self.unwatchable.push(token);
        }
    }

    fn poll(&mut self, timeout: Option<Duration>) {
        let timespec = |duration| Timespec::try_from(duration).ok();
        let mut limit = timeout.and_then(timespec);
        if timeout.is_some_and(|timeout| !timeout.is_zero()) {
            // epoll_wait counts in milliseconds and its successor is often filtered; ppoll is exact.
            let mut set = [PollFd::new(&self.epoll, PollFlags::IN)];
            if rustix::event::poll(&mut set, limit.as_ref()) == Ok(0) {
                return;
            }
            limit = timespec(Duration::ZERO);
        }
        // It fails only when a signal interrupts it, and then no events are added.
        let _ = epoll::wait(
            &self.epoll,
            spare_capacity(&mut self.events),
            limit.as_ref(),
        );
    }

    fn read_stream(&mut self, token: Token, now: Instant, shard: &mut Shard) {
        for _ in 0..STREAM_READS {
            let Some(watched) = self.watched.get(&token) else {
                return;
            };
            match rustix::io::read(&*watched.socket, &mut *self.buffer) {
                Err(Errno::AGAIN | Errno::INTR) => return,
                Ok(len @ 1..) => {
                    shard.handle(now, token, Input::Bytes(&self.buffer[..len]));
                    if len < BUFFER {
                        return;
                    }
                }
                ended => {
                    self.update(token, |watched| watched.reading = false);
                    let failed = ended.is_err();
                    return shard.handle(now, token, Input::Closed { failed });
                }
            }
        }
    }

    fn read_datagrams(&mut self, token: Token, now: Instant, shard: &mut Shard) {
        let Some(watched) = self.watched.get(&token) else {
            return;
        };
        for _ in 0..DATAGRAM_READS {
            let (mut name, mut control) = ([0u8; NAME_LEN], [0u8; CONTROL_LEN]);
            let mut data = libc::iovec {
                iov_base: self.buffer.as_mut_ptr().cast(),
                iov_len: BUFFER,
            };
            let mut header = message::empty_header();
            (header.msg_iov, header.msg_iovlen) = (&raw mut data, 1);
            (header.msg_name, header.msg_namelen) = (name.as_mut_ptr().cast(), NAME_LEN as _);
            header.msg_control = control.as_mut_ptr().cast();
            header.msg_controllen = CONTROL_LEN as _;
            // SAFETY: each pointer in the header is to a live buffer of the length beside it.
            let len = unsafe { libc::recvmsg(watched.socket.as_raw_fd(), &raw mut header, 0) };
            let (Ok(len), Some(from)) = (usize::try_from(len), message::read_address(&name)) else {
                return;
            };
            let input = Input::Datagrams {
                from,
                bytes: &self.buffer[..len],
                segment: message::read_segment(&control),
            };
            shard.handle(now, token, input);
        }
    }
}

impl Driver for Epoll {
    fn apply(&mut self, request: Request) {
        match request {
            Request::Watch(token, socket) => {
                let watched = Watched {
                    socket,
                    reading: true,
                    writing: false,
                    registered: false,
                };
                self.watched.insert(token, watched);
                self.update(token, |_| {});
            }
            Request::Read(token, wanted) => self.update(token, |watched| watched.reading = wanted),
            Request::AwaitWritable(token) => self.update(token, |watched| watched.writing = true),
            Request::Forget(token) => {
                self.update(token, |w| (w.reading, w.writing) = (false, false));
                self.watched.remove(&token);
            }
        }
    }

    fn send(&mut self, batch: &mut Batch) {
        let mut next = 0;
        while next < batch.len() {
            let socket = batch.get(next).socket;
            let alike = (next..batch.len())
                .map(|index| batch.get(index))
                .take_while(|transmit| transmit.socket == socket);
            self.headers.clear();
            for (parts, transmit) in self.parts.iter_mut().zip(alike) {
                self.headers.push(libc::mmsghdr {
                    msg_hdr: parts.describe(&transmit),
                    msg_len: 0,
                });
            }
            let (headers, count) = (self.headers.as_mut_ptr(), self.headers.len() as _);
            // SAFETY: the headers point into `parts` and the batch, which outlive the call.
            let sent = unsafe { libc::sendmmsg(socket, headers, count, SEND_FLAGS as _) };
            // It stops at the first failure, and reports that only when it is the first send.
            let Ok(sent @ 1..) = usize::try_from(sent) else {
                let error = io::Error::last_os_error().raw_os_error();
                batch.set_result(next, Err(error.unwrap_or(libc::EIO)));
                next += 1;
                continue;
            };
            for header in &self.headers[..sent] {
                batch.set_result(next, Ok(header.msg_len as usize));
                next += 1;
            }
        }
    }

    fn wait(&mut self, timeout: Option<Duration>, shard: &mut Shard) {
        self.events.clear();
        if self.unwatchable.is_empty() {
            self.poll(timeout);
        }
        let now = Instant::now();
        for token in self.unwatchable.drain(..) {
            shard.handle(now, token, Input::Closed { failed: true });
        }
        for index in 0..self.events.len() {
            let Event { flags, data, .. } = self.events[index];
            let token = Token(data.u64());
            let Some(watched) = self.watched.get(&token) else {
                continue;
            };
            let fired = |flag| flags.intersects(flag | EventFlags::ERR | EventFlags::HUP);
            let readable = watched.reading && fired(EventFlags::IN);
            if watched.writing && fired(EventFlags::OUT) {
                self.update(token, |watched| watched.writing = false);
                shard.handle(now, token, Input::Writable);
            }
            match token.interest() {
                _ if !readable => {}
                Interest::Connections => shard.handle(now, token, Input::Acceptable),
                Interest::Stream => self.read_stream(token, now, shard),
                Interest::Datagrams => self.read_datagrams(token, now, shard),
            }
        }
    }
}
