//! Counting and timing the load's packets, on this host or on another.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::remote::Remote;
use crate::{Latencies, Sink};

/// A body ends with this and the time at which it was due, in nanoseconds of the sink's clock.
const MARK: &[u8; 8] = b"due-time";
pub(super) const STAMP_LEN: usize = MARK.len() + 8;
/// What follows a body: a line break, seven dashes, a transaction of 16, a flag and a line break.
const END_LINE_LEN: usize = 28;
/// A run is over when packets are missing and none has come for this long.
const SILENCE: Duration = Duration::from_millis(300);
/// Before the first packet, the relay may just be slow to start.
const FIRST_SILENCE: Duration = Duration::from_secs(10);

/// Stamps the last message in `messages`.
pub(super) fn stamp(messages: &mut [u8], due: u64) {
    let at = messages.len() - END_LINE_LEN - STAMP_LEN;
    messages[at..][..MARK.len()].copy_from_slice(MARK);
    messages[at + MARK.len()..][..8].copy_from_slice(&due.to_be_bytes());
}

fn read_stamp(packet: &[u8]) -> Option<Duration> {
    let at = packet.len().checked_sub(END_LINE_LEN + STAMP_LEN)?;
    let due = packet[at..].strip_prefix(MARK)?.first_chunk()?;
    Some(Duration::from_nanos(u64::from_be_bytes(*due)))
}

/// What a sink has counted in one run. Packets that are not the load's are left out.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) packets: u64,
    pub(super) bytes: u64,
    pub(super) latencies: Latencies,
}

/// A sink in a run, whose clock starts with that.
pub(super) struct Counter<'a> {
    sink: &'a mut Sink,
    timed: bool,
    pub(super) epoch: Instant,
    last: Instant,
    tally: Tally,
}

impl<'a> Counter<'a> {
    pub(super) fn new(sink: &'a mut Sink, timed: bool) -> io::Result<Self> {
        // What an earlier run left. Bounded, as other traffic may never pause.
        let start = Instant::now();
        while sink.try_receive(|_| {})? > 0 && start.elapsed() < SILENCE {}
        let (tally, epoch) = (Tally::default(), Instant::now());
        Ok(Self {
            sink,
            timed,
            epoch,
            last: epoch,
            tally,
        })
    }

    pub(super) fn poll(&mut self) -> io::Result<()> {
        let (tally, mut now) = (&mut self.tally, None);
        self.sink.try_receive(|packet| {
            if let Some(due) = read_stamp(packet) {
                let now = *now.get_or_insert_with(Instant::now);
                tally.packets += 1;
                tally.bytes += packet.len() as u64;
                if self.timed {
                    tally
                        .latencies
                        .record((now - self.epoch).saturating_sub(due));
                }
            }
        })?;
        self.last = now.unwrap_or(self.last);
        Ok(())
    }

    /// Receives until all `expected` have come or no more do. Also gives when the last one came.
    pub(super) fn finish(mut self, expected: u64) -> io::Result<(Tally, Instant)> {
        let asked = Instant::now();
        let patience = |packets| if packets == 0 { FIRST_SILENCE } else { SILENCE };
        while self.tally.packets < expected {
            let late = self.last.max(asked).elapsed() > patience(self.tally.packets);
            let before = self.tally.packets;
            self.poll()?;
            if late && self.tally.packets == before {
                break;
            }
        }
        Ok((self.tally, self.last))
    }
}

/// Where a load's packets are counted.
#[derive(Debug)]
pub struct Receiver(Place);

#[derive(Debug)]
enum Place {
    Here(Sink),
    Elsewhere(SocketAddr),
}

impl Receiver {
    /// A sink on loopback, read by the thread that sends the load.
    pub fn local(gro: bool) -> io::Result<Self> {
        let sink = Sink::open((Ipv4Addr::LOCALHOST, 0).into(), gro)?;
        Ok(Self(Place::Here(sink)))
    }

    /// The sink that [`serve_sink`](crate::serve_sink) runs at `address`.
    pub fn remote(address: SocketAddr) -> Self {
        Self(Place::Elsewhere(address))
    }

    /// Where the bearers are to send.
    pub fn address(&self) -> SocketAddr {
        match &self.0 {
            Place::Here(sink) => sink.local_addr(),
            Place::Elsewhere(address) => *address,
        }
    }

    pub(super) fn begin(&mut self, timed: bool) -> io::Result<Run<'_>> {
        Ok(match &mut self.0 {
            Place::Here(sink) => Run::Here(Counter::new(sink, timed)?),
            Place::Elsewhere(address) => Run::Elsewhere(Remote::begin(*address, timed)?),
        })
    }
}

pub(super) enum Run<'a> {
    Here(Counter<'a>),
    Elsewhere(Remote),
}

impl Run<'_> {
    /// What the sink's clock shows at `time`.
    pub(super) fn clock(&self, time: Instant) -> u64 {
        let epoch = match self {
            Self::Here(counter) => counter.epoch,
            Self::Elsewhere(remote) => remote.epoch,
        };
        (time - epoch).as_nanos() as u64
    }

    pub(super) fn poll(&mut self) -> io::Result<()> {
        match self {
            Self::Here(counter) => counter.poll(),
            Self::Elsewhere(_) => Ok(()),
        }
    }

    pub(super) fn finish(self, expected: u64) -> io::Result<(Tally, Instant)> {
        match self {
            Self::Here(counter) => counter.finish(expected),
            Self::Elsewhere(remote) => remote.finish(expected),
        }
    }
}
