//! A shard driven by the test, with a clock that jumps and a kernel that the test plays.

use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use mbcast_engine::driver::{Shard, Transmit};
use mbcast_engine::*;

/// A datagram that the kernel took.
pub(crate) struct Sent {
    pub(crate) at: Duration,
    pub(crate) to: SocketAddr,
    pub(crate) bytes: Vec<u8>,
}

type Kernel = Box<dyn FnMut(&Transmit<'_>) -> Option<i32>>;

pub(crate) struct Simulation {
    pub(crate) engine: Engine,
    shard: Shard,
    start: Instant,
    pub(crate) now: Duration,
    pub(crate) sent: Vec<Sent>,
    /// The length and segment size of each send that was tried.
    pub(crate) tried: Vec<(usize, Option<u16>)>,
    /// The error, if any, that a send meets.
    pub(crate) kernel: Kernel,
}

impl Simulation {
    pub(crate) fn new() -> Self {
        let (hand_over, shard) = mpsc::channel();
        let engine = Engine::builder(Config::unpinned())
            .driver(move |shard| hand_over.send(shard).unwrap())
            .start();
        Self {
            engine: engine.unwrap(),
            shard: shard.recv().unwrap(),
            start: Instant::now(),
            now: Duration::ZERO,
            sent: Vec::new(),
            tried: Vec::new(),
            kernel: Box::new(|_| None),
        }
    }

    /// A tunnel to an address that nothing is really sent to.
    pub(crate) fn tunnel() -> BearerConfig {
        BearerConfig::new(Destination::Tunnel(vec!["127.0.0.1:9".parse().unwrap()]))
    }

    /// Runs one turn, and gives the time until the next.
    pub(crate) fn turn(&mut self) -> Option<Duration> {
        self.shard.advance(self.start + self.now);
        if let Some(batch) = self.shard.poll_transmit() {
            for index in 0..batch.len() {
                let transmit = batch.get(index);
                let len = transmit.bytes.len();
                self.tried.push((len, transmit.segment));
                let error = (self.kernel)(&transmit);
                let datagrams = transmit
                    .bytes
                    .chunks(transmit.segment.map_or(len, usize::from));
                let taken = datagrams.filter(|_| error.is_none()).map(|bytes| Sent {
                    at: self.now,
                    to: transmit.to.unwrap(),
                    bytes: bytes.to_vec(),
                });
                self.sent.extend(taken);
                batch.set_result(index, error.map_or(Ok(len), Err));
            }
            self.shard.handle_sent(self.start + self.now);
        }
        self.shard.poll_timeout()
    }

    pub(crate) fn run_until_idle(&mut self) {
        while let Some(timeout) = self.turn() {
            self.now += timeout;
        }
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            let timeout = self.turn();
            self.now = timeout.map_or(end, |timeout| end.min(self.now + timeout));
        }
    }
}
