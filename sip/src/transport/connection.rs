//! The side of a connection that other tasks write to.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::task::Waker;

use parking_lot::{Mutex, MutexGuard};

use crate::dialog::DialogState;
use crate::reserve::Reserve;
use crate::{ConnectionId, Error, Limits, Request, Transport};

/// What any connection may hold when the budget is spent, so that stalled peers starve nobody.
const ALLOWANCE: usize = 16 << 10;

/// Bounds the bytes that connections hold, singly and together.
#[derive(Debug)]
pub(crate) struct Budget {
    used: AtomicUsize,
    total: usize,
    queue: usize,
}

impl Budget {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self {
            used: AtomicUsize::new(0),
            total: limits.max_buffered_bytes,
            queue: limits.max_queued_bytes,
        }
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// Notes that a buffer has gone from `old` to `new` bytes.
    pub(super) fn resize(&self, old: usize, new: usize) {
        if old != new {
            // Addition wraps, so this subtracts when the buffer shrank.
            self.used
                .fetch_add(new.wrapping_sub(old), Ordering::Relaxed);
        }
    }

    /// Whether a connection that holds this much must take no more.
    pub(super) fn is_spent_for(&self, held: usize) -> bool {
        held > ALLOWANCE && self.used() > self.total
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    /// No new requests, but responses still go out.
    Closing,
    Closed,
}

#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    pub(crate) transport: Transport,
    budget: Arc<Budget>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    phase: Phase,
    /// Messages that the driver has not taken yet. All of them go out in one write.
    queue: Vec<u8>,
    /// The queue, and what the driver is still writing.
    unsent: usize,
    unanswered: usize,
    driver: Option<Waker>,
    /// The dialogs that end with this connection.
    dialogs: Vec<Weak<DialogState>>,
}

/// What the driver needs to know each time it runs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outlook {
    pub(super) closing: bool,
    /// The peer is not taking its responses, so no more requests should be read from it.
    pub(super) backlogged: bool,
    pub(super) unsent: usize,
    pub(super) unanswered: usize,
}

impl Connection {
    pub(super) fn new(id: ConnectionId, transport: Transport, budget: Arc<Budget>) -> Self {
        let state = State {
            phase: Phase::Open,
            queue: Vec::new(),
            unsent: 0,
            unanswered: 0,
            driver: None,
            dialogs: Vec::new(),
        };
        Self {
            id,
            transport,
            budget,
            state: Mutex::new(state),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state.lock().phase == Phase::Open
    }

    /// Queues a request, unless too much is unsent.
    pub(crate) fn send_request(
        &self,
        request: &Request,
        via: &str,
        reserve: &Reserve,
    ) -> Result<(), Error> {
        let state = self.state.lock();
        if state.phase != Phase::Open {
            return Err(Error::Closed);
        }
        let (budget, unsent) = (&self.budget, state.unsent);
        let fits = reserve.admits(request, unsent, budget.queue)
            && (unsent <= ALLOWANCE || reserve.admits(request, budget.used(), budget.total));
        if !fits {
            return Err(Error::Overloaded);
        }
        self.append(state, |queue| request.write(via, queue));
        Ok(())
    }

    /// Queues something that the peer's own messages called for. Not reading the peer bounds these.
    pub(super) fn send(&self, bytes: &[u8]) -> Result<(), Error> {
        let state = self.state.lock();
        if state.phase == Phase::Closed {
            return Err(Error::Closed);
        }
        self.append(state, |queue| queue.extend_from_slice(bytes));
        Ok(())
    }

    fn append(&self, mut state: MutexGuard<'_, State>, write: impl FnOnce(&mut Vec<u8>)) {
        let before = state.queue.len();
        write(&mut state.queue);
        self.budget.resize(before, state.queue.len());
        state.unsent += state.queue.len() - before;
        wake(state);
    }

    /// Frees `written`, the batch that the driver has finished, and gives it the next.
    pub(super) fn next_batch(&self, written: usize, driver: &Waker) -> Vec<u8> {
        let mut state = self.state.lock();
        self.budget.resize(written, 0);
        state.unsent -= written;
        state.driver.get_or_insert_with(|| driver.clone());
        std::mem::take(&mut state.queue)
    }

    pub(super) fn outlook(&self, driver: &Waker) -> Outlook {
        let mut state = self.state.lock();
        state.driver.get_or_insert_with(|| driver.clone());
        Outlook {
            closing: state.phase != Phase::Open,
            // Requests stop well before this, so two busy endpoints never both stop reading.
            backlogged: state.unsent / 2 > self.budget.queue
                || self.budget.is_spent_for(state.unsent),
            unsent: state.unsent,
            unanswered: state.unanswered,
        }
    }

    /// Keeps a closing connection until [`release`](Self::release), so that a response can be sent.
    pub(crate) fn hold(&self) {
        self.state.lock().unanswered += 1;
    }

    pub(crate) fn release(&self) {
        let mut state = self.state.lock();
        state.unanswered -= 1;
        if state.phase == Phase::Closing {
            wake(state);
        }
    }

    /// Ends `dialog` when this connection closes. False if it already has.
    pub(crate) fn attach(&self, dialog: Weak<DialogState>) -> bool {
        let mut state = self.state.lock();
        if state.dialogs.len() == state.dialogs.capacity() {
            state.dialogs.retain(|dialog| dialog.strong_count() > 0);
        }
        state.dialogs.push(dialog);
        state.phase == Phase::Open
    }

    pub(super) fn take_dialogs(&self) -> Vec<Weak<DialogState>> {
        std::mem::take(&mut self.state.lock().dialogs)
    }

    pub(super) fn begin_close(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Open {
            state.phase = Phase::Closing;
        }
        wake(state);
    }

    pub(super) fn finish_close(&self) {
        let mut state = self.state.lock();
        self.budget.resize(std::mem::take(&mut state.unsent), 0);
        state.phase = Phase::Closed;
        state.queue = Vec::new();
        state.driver = None;
    }
}

fn wake(mut state: MutexGuard<'_, State>) {
    let driver = state.driver.take();
    drop(state);
    if let Some(driver) = driver {
        driver.wake();
    }
}
