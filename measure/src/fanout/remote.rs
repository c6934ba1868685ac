//! A sink on another host, directed over TCP on the port where it takes the packets.
//!
//! A run is one connection, on which all numbers are 64 bits, big-endian. The sender greets the
//! sink and says whether to time packets; reads the sink's clock a few times; and after the load
//! says how many packets to expect. The sink answers with its counts and its histogram. No packet
//! is sent before the greeting is returned, so a mistyped address gets no load.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use super::receiver::{Counter, Tally};
use crate::{Latencies, Sink};

const GREETING: u64 = u64::from_be_bytes(*b"mbcast/1");
const CLOCK_READINGS: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(10);
/// How often a sink looks up from the packets to see whether the load has ended.
const GLANCE: Duration = Duration::from_millis(5);
/// Room for any histogram that a sink makes.
const MAX_HISTOGRAM: u64 = 1 << 20;

fn put(stream: &mut TcpStream, number: u64) -> io::Result<()> {
    stream.write_all(&number.to_be_bytes())
}

fn get(stream: &mut TcpStream) -> io::Result<u64> {
    let mut number = [0; 8];
    stream.read_exact(&mut number)?;
    Ok(u64::from_be_bytes(number))
}

fn greet(stream: &mut TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    put(stream, GREETING)?;
    match get(stream)? {
        GREETING => Ok(()),
        _ => Err(io::Error::other("the peer is not `mbcast bench fanout`")),
    }
}

/// The sender's side of a run.
pub(super) struct Remote {
    stream: TcpStream,
    /// When the sink's clock started, by ours. It is out by half the quickest round trip at most.
    pub(super) epoch: Instant,
}

impl Remote {
    pub(super) fn begin(address: SocketAddr, timed: bool) -> io::Result<Self> {
        let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
        greet(&mut stream)?;
        put(&mut stream, timed.into())?;
        let mut best = (Duration::MAX, Instant::now());
        for _ in 0..CLOCK_READINGS {
            let asked = Instant::now();
            put(&mut stream, 0)?;
            let shown = Duration::from_nanos(get(&mut stream)?);
            let trip = asked.elapsed();
            best = best.min((trip, (asked + trip / 2).checked_sub(shown).unwrap_or(asked)));
        }
        let epoch = best.1;
        Ok(Self { stream, epoch })
    }

    pub(super) fn finish(mut self, expected: u64) -> io::Result<(Tally, Instant)> {
        // The relay may have many seconds of packets still to send.
        self.stream.set_read_timeout(Some(60 * TIMEOUT))?;
        put(&mut self.stream, expected)?;
        let end = self.epoch + Duration::from_nanos(get(&mut self.stream)?);
        let tally = Tally {
            packets: get(&mut self.stream)?,
            bytes: get(&mut self.stream)?,
            latencies: Latencies::read(&mut self.stream.take(MAX_HISTOGRAM))?,
        };
        Ok((tally, end))
    }
}

/// Counts one run for the next sender that connects to `control`, and gives the packets counted.
pub fn serve_sink(control: &TcpListener, sink: &mut Sink) -> io::Result<u64> {
    let (mut stream, _) = control.accept()?;
    greet(&mut stream)?;
    let mut counter = Counter::new(sink, get(&mut stream)? != 0)?;
    let epoch = counter.epoch;
    let clock = |time: Instant| (time - epoch).as_nanos() as u64;
    for _ in 0..CLOCK_READINGS {
        get(&mut stream)?;
        put(&mut stream, clock(Instant::now()))?;
    }
    stream.set_nonblocking(true)?;
    while matches!(stream.peek(&mut [0]), Err(error) if error.kind() == io::ErrorKind::WouldBlock) {
        let looked = Instant::now();
        while looked.elapsed() < GLANCE {
            counter.poll()?;
        }
    }
    stream.set_nonblocking(false)?;
    let (tally, end) = counter.finish(get(&mut stream)?)?;
    for number in [clock(end), tally.packets, tally.bytes] {
        put(&mut stream, number)?;
    }
    tally.latencies.write(&mut stream)?;
    Ok(tally.packets)
}
