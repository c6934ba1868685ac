//! How other threads reach a shard.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use crate::Error;

const CAPACITY: usize = 2048;

/// A lock-free queue with a wake-up, which keeps each sender's order and never blocks a sender.
///
/// Data cannot flood it, since each piece holds part of a window. A burst of control calls that
/// fills the ring goes on in a list behind it: waiting instead could deadlock two shards, or one
/// shard whose event callback makes a call.
pub(crate) struct Mailbox<T> {
    ring: ArrayQueue<T>,
    spill: Mutex<VecDeque<T>>,
    spilling: AtomicBool,
    asleep: AtomicBool,
    closed: AtomicBool,
    bell: OwnedFd,
}

impl<T> Mailbox<T> {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            ring: ArrayQueue::new(CAPACITY),
            spill: Mutex::default(),
            spilling: AtomicBool::new(false),
            asleep: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            bell: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }

    /// Becomes readable anew with each wake-up, so an edge-triggered watcher need not read it.
    pub(crate) fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub(crate) fn send(&self, item: T) -> Result<(), Error> {
        let refused = match self.spilling.load(SeqCst) {
            true => Some(item),
            false => self.ring.push(item).err(),
        };
        if let Some(item) = refused {
            let mut spill = self.spill.lock();
            spill.push_back(item);
            self.spilling.store(true, SeqCst);
        }
        fence(SeqCst);
        if self.closed.load(SeqCst) {
            self.discard();
            return Err(Error::Closed);
        }
        if self.asleep.load(SeqCst) && self.asleep.swap(false, SeqCst) {
            // Only a counter near 2^64 can refuse this.
            let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        }
        Ok(())
    }

    /// Sends something that no longer matters if the shard has stopped.
    pub(crate) fn post(&self, item: T) {
        let _ = self.send(item);
    }

    pub(crate) fn receive(&self) -> Option<T> {
        if let Some(item) = self.ring.pop() {
            return Some(item);
        }
        if !self.spilling.load(SeqCst) {
            return None;
        }
        let mut spill = self.spill.lock();
        // The ring again: its sender may have filled it and spilled since the look above.
        let item = self.ring.pop().or_else(|| spill.pop_front());
        if spill.is_empty() {
            self.spilling.store(false, SeqCst);
        }
        item
    }

    pub(crate) fn len(&self) -> usize {
        match self.spilling.load(SeqCst) {
            true => self.ring.len() + self.spill.lock().len(),
            false => self.ring.len(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ring.is_empty() && !self.spilling.load(SeqCst)
    }

    /// Asks for the bell to be rung at the next send. False if something has come already.
    pub(crate) fn fall_asleep(&self) -> bool {
        self.asleep.store(true, SeqCst);
        fence(SeqCst);
        self.is_empty()
    }

    /// Blocks until something may have come.
    pub(crate) fn wait(&self) {
        if self.fall_asleep() {
            let _ = rustix::event::poll(&mut [PollFd::new(&self.bell, PollFlags::IN)], None);
            let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        }
        self.wake_up();
    }

    pub(crate) fn wake_up(&self) {
        if self.asleep.load(SeqCst) {
            self.asleep.store(false, SeqCst);
        }
    }

    /// Drops what is waiting and whatever is sent later, which releases those who wait on it.
    pub(crate) fn close(&self) {
        self.closed.store(true, SeqCst);
        fence(SeqCst);
        self.discard();
    }

    fn discard(&self) {
        while self.receive().is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sender_keeps_its_order_through_overflow() {
        const EACH: usize = 5 * CAPACITY;
        let mailbox = Mailbox::new().unwrap();
        (0..EACH).for_each(|n| mailbox.post((0, n)));
        std::thread::scope(|scope| {
            for sender in 1..3 {
                let mailbox = &mailbox;
                scope.spawn(move || (0..EACH).for_each(|n| mailbox.post((sender, n))));
            }
            let mut next = [0; 3];
            while next != [EACH; 3] {
                match mailbox.receive() {
                    Some((sender, n)) => {
                        assert_eq!(n, next[sender]);
                        next[sender] += 1;
                    }
                    None => std::thread::yield_now(),
                }
            }
        });
        mailbox.close();
        assert!(matches!(mailbox.send((0, 0)), Err(Error::Closed)));
        assert!(mailbox.is_empty());
    }
}
