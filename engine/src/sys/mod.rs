//! The system-call layer: sockets, and the back ends that move a shard's batches.

#![allow(unsafe_code)]

mod buffer_ring;
mod epoll;
mod message;
mod socket;
mod uring;

use std::time::{Duration, Instant};

pub(crate) use epoll::Epoll;
pub(crate) use socket::{Multicast, Udp, allowed_cpus, dial, listen, pin_thread, tune_stream};
pub(crate) use uring::Uring;

use crate::shard::{Batch, Request, Shard};

/// Moves bytes for a shard, and decides nothing.
pub(crate) trait Driver {
    fn apply(&mut self, request: Request);

    /// Tries each send of the batch without blocking, and notes how it went.
    fn send(&mut self, batch: &mut Batch);

    /// Waits for input, at most for `timeout`, and hands the shard what has come.
    fn wait(&mut self, timeout: Option<Duration>, shard: &mut Shard);
}

/// Runs `shard` until it is told to stop.
pub(crate) fn run(mut driver: impl Driver, mut shard: Shard) {
    loop {
        shard.advance(Instant::now());
        if let Some(batch) = shard.poll_transmit() {
            driver.send(batch);
            shard.handle_sent(Instant::now());
        }
        if shard.is_stopped() {
            return;
        }
        while let Some(request) = shard.poll_request() {
            driver.apply(request);
        }
        driver.wait(shard.poll_timeout(), &mut shard);
    }
}
