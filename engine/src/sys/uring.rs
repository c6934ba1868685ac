//! The io_uring back end: batched sends, and multishot receives into provided buffers.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use io_uring::types::{CancelBuilder, Fd, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use rustc_hash::FxHashMap;
use rustix::process::{Resource, getrlimit};
use socket2::Socket;

use super::Driver;
use super::buffer_ring::BufferRing;
use super::message::{self, CONTROL_LEN, NAME_LEN, Parts, SEND_FLAGS, SENDS_PER_CALL};
use crate::shard::{Batch, Home, Input, Interest, Request, Shard, Token};

/// Small enough that the rings, which some kernels count as locked memory, fit a limit of 64 KiB.
const SUBMISSIONS: u32 = 128;
const COMPLETIONS: u32 = 1024;
const LOCKED_KIB: u64 = 40;

const STREAM_GROUP: u16 = 0;
const STREAM_BUFFERS: (u16, usize) = (64, 32 << 10);
const DATAGRAM_GROUP: u16 = 1;
/// A buffer holds the largest run of datagrams, after its address and control data.
const DATAGRAM_BUFFERS: (u16, usize) = (64, (64 << 10) + 128);

/// What a completion is for: the low bits of its user data, below a token or a send's index.
const RECEIVE: u64 = 0;
const SEND: u64 = 1;
const WRITABLE: u64 = 2;
const BELL: u64 = 3;
const CANCEL: u64 = 4;
const KIND_BITS: u32 = 3;

const fn tag(kind: u64, value: u64) -> u64 {
    value << KIND_BITS | kind
}

const fn untag(user_data: u64) -> (u64, u64) {
    (user_data & ((1 << KIND_BITS) - 1), user_data >> KIND_BITS)
}

struct Watched {
    socket: Arc<Socket>,
    /// Whether the shard wants input, and whether a request for it is in the kernel.
    wanted: bool,
    armed: bool,
}

pub(crate) struct Uring {
    ring: IoUring,
    home: Arc<Home>,
    /// For streams and for datagrams. Freed only once the kernel has let go of them.
    buffers: ManuallyDrop<[BufferRing; 2]>,
    /// Tells multishot `recvmsg` how much room to leave for address and control data.
    receive_layout: Box<libc::msghdr>,
    parts: Vec<Parts>,
    headers: Vec<libc::msghdr>,
    watched: FxHashMap<Token, Watched>,
    /// Kept open until the queue is submitted, lest an entry in it name a reused descriptor.
    forgotten: Vec<Arc<Socket>>,
    /// Completions taken from the ring and not yet handled.
    completed: Vec<cqueue::Entry>,
}

impl Uring {
    /// Sets up a ring for the calling thread, or says why not and what to do about it.
    pub(crate) fn new(home: Arc<Home>) -> Result<Self, String> {
        let limit = || getrlimit(Resource::Memlock).current;
        Self::open(home).map_err(|error| explain(&error, limit()))
    }

    fn open(home: Arc<Home>) -> io::Result<Self> {
        // Deferred task work needs Linux 6.1, which has every other feature used here too.
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        let register = |group, (count, size)| {
            // SAFETY: `drop` cancels every request before it frees the buffers.
            unsafe { BufferRing::register(&ring, group, count, size) }
        };
        let buffers = [
            register(STREAM_GROUP, STREAM_BUFFERS)?,
            register(DATAGRAM_GROUP, DATAGRAM_BUFFERS)?,
        ];
        let mut receive_layout = Box::new(message::empty_header());
        receive_layout.msg_namelen = NAME_LEN as _;
        receive_layout.msg_controllen = CONTROL_LEN as _;
        let mut uring = Self {
            ring,
            home,
            buffers: ManuallyDrop::new(buffers),
            receive_layout,
            parts: Parts::for_one_call(),
            headers: vec![message::empty_header(); SENDS_PER_CALL],
            watched: FxHashMap::default(),
            forgotten: Vec::new(),
            completed: Vec::with_capacity(COMPLETIONS as usize),
        };
        uring.watch_bell();
        // A filter may allow the set-up and deny the use.
        uring.ring.submit()?;
        Ok(uring)
    }

    /// Queues a request that points to no memory but the buffer rings and `receive_layout`.
    fn queue(&mut self, entry: squeue::Entry) {
        // SAFETY: those live until every request has been cancelled.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(0, None);
        }
    }

    fn enter(&mut self, want: usize, timeout: Option<Duration>) {
        let timeout = timeout.map(Timespec::from);
        let entered = match &timeout {
            Some(timeout) => {
                let args = SubmitArgs::new().timespec(timeout);
                self.ring.submitter().submit_with_args(want, &args)
            }
            None => self.ring.submit_and_wait(want),
        };
        if let Err(error) = entered {
            use libc::{EAGAIN, EBADR, EBUSY, EINTR, ENOMEM, ETIME};
            let passing = [ETIME, EINTR, EAGAIN, EBUSY, ENOMEM, EBADR].map(Some);
            assert!(passing.contains(&error.raw_os_error()), "io_uring: {error}");
        }
        self.completed.extend(self.ring.completion());
        if self.ring.submission().is_empty() {
            self.forgotten.clear();
        }
    }

    fn watch_bell(&mut self) {
        let bell = Fd(self.home.mailbox.bell().as_raw_fd());
        let poll = opcode::PollAdd::new(bell, libc::POLLIN as _).multi(true);
        self.queue(poll.build().user_data(BELL));
    }

    fn arm(&mut self, token: Token) {
        let Some(watched) = self.watched.get_mut(&token) else {
            return;
        };
        if watched.armed || !watched.wanted {
            return;
        }
        watched.armed = true;
        let fd = Fd(watched.socket.as_raw_fd());
        let layout = &raw const *self.receive_layout;
        let entry = match token.interest() {
            Interest::Connections => opcode::PollAdd::new(fd, libc::POLLIN as _)
                .multi(true)
                .build(),
            Interest::Stream => opcode::RecvMulti::new(fd, STREAM_GROUP).build(),
            Interest::Datagrams => opcode::RecvMsgMulti::new(fd, layout, DATAGRAM_GROUP).build(),
        };
        self.queue(entry.user_data(tag(RECEIVE, token.0)));
    }

    fn cancel(&mut self, kind: u64, token: Token) {
        let cancel = opcode::AsyncCancel::new(tag(kind, token.0));
        self.queue(cancel.build().user_data(CANCEL));
    }

    fn handle_receive(
        &mut self,
        token: Token,
        entry: &cqueue::Entry,
        now: Instant,
        to: &mut Shard,
    ) {
        let (result, flags) = (entry.result(), entry.flags());
        let kind = token.interest();
        if let Some(id) = cqueue::buffer_select(flags) {
            let layout = &*self.receive_layout;
            let (group, len) = (usize::from(kind == Interest::Datagrams), result.max(0));
            let read = |bytes: &[u8]| match kind {
                Interest::Datagrams => hand_over_datagrams(bytes, layout, token, now, to),
                _ => to.handle(now, token, Input::Bytes(bytes)),
            };
            // SAFETY: this completion names the buffer, and is handled once.
            unsafe { self.buffers[group].consume(id, len as usize, read) };
        } else if kind == Interest::Connections && result >= 0 {
            to.handle(now, token, Input::Acceptable);
        }
        if cqueue::more(flags) {
            return;
        }
        let Some(watched) = self.watched.get_mut(&token) else {
            return;
        };
        watched.armed = false;
        match -result {
            // The new request is submitted after this turn has given every buffer back.
            libc::ENOBUFS => self.home.counters.receive_renewals.add(1),
            libc::ECANCELED | libc::EINTR | ..0 => {}
            error if kind == Interest::Stream => {
                watched.wanted = false;
                to.handle(now, token, Input::Closed { failed: error != 0 });
            }
            // An error on a datagram socket is reported once, and the socket goes on working.
            _ => {}
        }
        self.arm(token);
    }
}

fn hand_over_datagrams(
    buffer: &[u8],
    layout: &libc::msghdr,
    token: Token,
    now: Instant,
    shard: &mut Shard,
) {
    let Ok(received) = RecvMsgOut::parse(buffer, layout) else {
        return;
    };
    if let Some(from) = message::read_address(received.name_data()) {
        let input = Input::Datagrams {
            from,
            bytes: received.payload_data(),
            segment: message::read_segment(received.control_data()),
        };
        shard.handle(now, token, input);
    }
}

impl Driver for Uring {
    fn apply(&mut self, request: Request) {
        match request {
            Request::Watch(token, socket) => {
                let watched = Watched {
                    socket,
                    wanted: true,
                    armed: false,
                };
                self.watched.insert(token, watched);
                self.arm(token);
            }
            Request::Read(token, wanted) => {
                if let Some(watched) = self.watched.get_mut(&token) {
                    watched.wanted = wanted;
                    match watched.armed && !wanted {
                        true => self.cancel(RECEIVE, token),
                        false => self.arm(token),
                    }
                }
            }
            Request::AwaitWritable(token) => {
                if let Some(watched) = self.watched.get(&token) {
                    let fd = Fd(watched.socket.as_raw_fd());
                    let poll = opcode::PollAdd::new(fd, libc::POLLOUT as _);
                    self.queue(poll.build().user_data(tag(WRITABLE, token.0)));
                }
            }
            Request::Forget(token) => {
                if let Some(watched) = self.watched.remove(&token) {
                    self.cancel(RECEIVE, token);
                    self.cancel(WRITABLE, token);
                    self.forgotten.push(watched.socket);
                }
            }
        }
    }

    fn send(&mut self, batch: &mut Batch) {
        for first in (0..batch.len()).step_by(SENDS_PER_CALL) {
            let count = SENDS_PER_CALL.min(batch.len() - first);
            for slot in 0..count {
                let transmit = batch.get(first + slot);
                let header = &mut self.headers[slot];
                *header = self.parts[slot].describe(&transmit);
                let (fd, bytes) = (Fd(transmit.socket), transmit.bytes);
                let entry = match transmit.segment {
                    Some(_) => opcode::SendMsg::new(fd, header)
                        .flags(SEND_FLAGS as u32)
                        .build(),
                    None => opcode::Send::new(fd, bytes.as_ptr(), bytes.len() as u32)
                        .dest_addr(header.msg_name.cast())
                        .dest_addr_len(header.msg_namelen)
                        .flags(SEND_FLAGS)
                        .build(),
                };
                let entry = entry.user_data(tag(SEND, (first + slot) as u64));
                // SAFETY: the header, its parts and the bytes stay as they are until the loop
                // below has seen this send complete.
                while unsafe { self.ring.submission().push(&entry) }.is_err() {
                    self.enter(0, None);
                }
            }
            // Sends that may not block complete as they are submitted, so this is one call.
            let mut outstanding = count;
            while outstanding > 0 {
                self.enter(usize::from(outstanding < count), None);
                self.completed.retain(|entry| {
                    let (kind, index) = untag(entry.user_data());
                    if kind == SEND {
                        let sent = usize::try_from(entry.result());
                        batch.set_result(index as usize, sent.map_err(|_| -entry.result()));
                        outstanding -= 1;
                    }
                    kind != SEND
                });
            }
        }
    }

    fn wait(&mut self, timeout: Option<Duration>, shard: &mut Shard) {
        if self.completed.is_empty() && timeout != Some(Duration::ZERO) {
            self.enter(1, timeout);
        } else {
            let queue = self.ring.submission();
            let kernel_has_work = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
            drop(queue);
            if kernel_has_work {
                self.enter(0, None);
            }
        }
        if self.completed.is_empty() {
            return;
        }
        let now = Instant::now();
        // By index, as renewing a request can add to the list.
        let mut next = 0;
        while let Some(entry) = self.completed.get(next).cloned() {
            next += 1;
            match untag(entry.user_data()) {
                (RECEIVE, token) => self.handle_receive(Token(token), &entry, now, shard),
                (WRITABLE, token) => shard.handle(now, Token(token), Input::Writable),
                (BELL, _) if !cqueue::more(entry.flags()) => self.watch_bell(),
                _ => {}
            }
        }
        self.completed.clear();
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        let _ = self.ring.submit();
        // Also frees the listeners' ports now; closing the ring would do so some time later.
        let submitter = self.ring.submitter();
        let cancelled = submitter.register_sync_cancel(None, CancelBuilder::any());
        let _ = self.ring.submit();
        if cancelled.is_ok() || cancelled.is_err_and(|e| e.kind() == io::ErrorKind::NotFound) {
            // SAFETY: no request is left that could use the buffers, and they are not used again.
            unsafe { ManuallyDrop::drop(&mut self.buffers) };
        }
    }
}

/// Why io_uring cannot be used, with the remedy. `memlock` is the limit on locked bytes.
fn explain(error: &io::Error, memlock: Option<u64>) -> String {
    match (error.raw_os_error(), memlock) {
        (Some(libc::EPERM | libc::EACCES | libc::ENOSYS), _) => format!(
            "io_uring is denied: {error}; to use it, allow io_uring_setup, io_uring_enter and \
             io_uring_register in the seccomp profile and set kernel.io_uring_disabled to 0"
        ),
        (Some(libc::ENOMEM), Some(limit)) => format!(
            "io_uring needs {LOCKED_KIB} KiB of locked memory for each shard, and the limit, \
             shared by this user's processes, is {} KiB; raise it with `ulimit -l` or LimitMEMLOCK",
            limit >> 10
        ),
        (Some(libc::EINVAL), _) => "io_uring needs Linux 6.1 or later".into(),
        _ => format!("io_uring cannot be set up: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_locked_memory_failure_names_the_limit_and_the_need() {
        let text = explain(&io::Error::from_raw_os_error(libc::ENOMEM), Some(16 << 10));
        assert!(
            text.contains("40 KiB") && text.contains("is 16 KiB"),
            "{text}"
        );
    }
}
