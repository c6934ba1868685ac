//! The fan-out load: MSRP into a relay, and a count of what comes out on its bearers.
//!
//! One thread sends and receives, and never sleeps. So the relay is not charged for waking it, and
//! all other CPU time of the process is the relay's.

mod receiver;
mod remote;
mod rig;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use mbcast_signalling::msrp::{ByteRange, FailureReport, Flag, Head, Kind};

pub use receiver::Receiver;
use receiver::{STAMP_LEN, stamp};
pub use remote::serve_sink;
pub use rig::Rig;

use crate::affinity::on_cpu;
use crate::{Latencies, allowed_cpus, process_cpu, thread_cpu};

/// Inner IPv4, UDP and RTP.
const PACKET_HEADERS: usize = 40;
const TRANSACTION: &str = "0123456789abcdef";
/// As long as the path that the engine puts in a SEND on a bearer.
const BEARER_PATH: &str = "msrp://load.invalid:9/0;tcp";
/// How much is written at once, and about what the socket holds; more would only lengthen the end
/// of a run.
const WRITE_BYTES: usize = 128 << 10;

/// A stream of messages, each of which becomes one packet on each bearer.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Load {
    /// The length of each inner IP packet.
    pub size: usize,
    /// How many packets each message is to become.
    pub bearers: usize,
    /// Messages a second, whether or not the relay keeps up; with none, as many as it takes.
    pub rate: Option<f64>,
    /// How long to send.
    pub duration: Duration,
}

/// What a run gave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// Messages that the relay was given.
    pub messages: u64,
    /// Packets that the sink counted.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The share of the packets that the sink did not count, from 0 to 1.
    pub loss: f64,
    /// From the first message to the last packet.
    pub elapsed: Duration,
    /// The CPU time of the process without that of the load and the sink.
    pub cpu: Duration,
    /// For each packet, from when its message was due until the sink had it. Empty without a rate.
    pub latencies: Latencies,
}

impl Outcome {
    /// Packets counted for each second that passed.
    pub fn packets_per_second(&self) -> f64 {
        self.packets as f64 / self.elapsed.as_secs_f64()
    }

    /// Packets counted for each second of CPU time.
    pub fn packets_per_cpu_second(&self) -> f64 {
        self.packets as f64 / self.cpu.as_secs_f64()
    }
}

fn head(path: &str, body: usize) -> Head<'_> {
    let mut head = Head::new(TRANSACTION, Kind::Send, path, BEARER_PATH);
    head.message_id = Some("load");
    head.content_type = Some("application/octet-stream");
    head.byte_range = Some(ByteRange {
        start: 1,
        end: Some(body as u64),
        total: Some(body as u64),
    });
    head
}

impl Load {
    /// The packet sizes that can be asked for.
    pub const SIZES: std::ops::RangeInclusive<usize> = 300..=9000;

    /// A saturating load of 1400-byte packets.
    pub fn new(bearers: usize, duration: Duration) -> Self {
        Self {
            size: 1400,
            bearers,
            rate: None,
            duration,
        }
    }

    /// A SEND to `path` that asks for no response, and whose packet has the size wanted.
    fn message(&self, path: &str) -> io::Result<Vec<u8>> {
        let packet = |body: usize| {
            let head = head(BEARER_PATH, body);
            PACKET_HEADERS + head.encoded_len() + body + head.end_len()
        };
        let body = (STAMP_LEN..self.size).rfind(|body| packet(*body) <= self.size);
        let body = body.ok_or_else(|| io::Error::other("the packets are too small"))?;
        let (mut head, mut message) = (head(path, body), Vec::new());
        head.failure_report = FailureReport::No;
        head.write_frame(&vec![b'x'; body], Flag::Last, &mut message);
        Ok(message)
    }

    /// Sends to the MSRP session `path` at `relay`, whose bearers must lead to `receiver`.
    pub fn run(
        &self,
        relay: SocketAddr,
        path: &str,
        receiver: &mut Receiver,
    ) -> io::Result<Outcome> {
        // On the lowest CPU, since shards take the highest.
        let lowest = allowed_cpus().first().copied();
        on_cpu(lowest, || self.generate(relay, path, receiver))
    }

    fn generate(
        &self,
        relay: SocketAddr,
        path: &str,
        receiver: &mut Receiver,
    ) -> io::Result<Outcome> {
        let mut stream = TcpStream::connect(relay)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        socket2::SockRef::from(&stream).set_send_buffer_size(WRITE_BYTES)?;
        let message = self.message(path)?;
        let (mut waiting, mut messages) = (Vec::with_capacity(WRITE_BYTES + message.len()), 0);

        let mut run = receiver.begin(self.rate.is_some())?;
        let (start, own_cpu, all_cpu) = (Instant::now(), thread_cpu(), process_cpu());
        while start.elapsed() < self.duration || !waiting.is_empty() {
            let now = start.elapsed();
            while now < self.duration && waiting.len() < WRITE_BYTES {
                let due = self.rate.map_or(0.0, |rate| messages as f64 / rate);
                if due > now.as_secs_f64() {
                    break;
                }
                waiting.extend_from_slice(&message);
                // Stamped with when it was due, however late a slow relay has made it.
                stamp(
                    &mut waiting,
                    run.clock(start + Duration::from_secs_f64(due)),
                );
                messages += 1;
            }
            if !waiting.is_empty() {
                match stream.write(&waiting) {
                    Ok(written) => drop(waiting.drain(..written)),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    Err(error) => return Err(error),
                }
            }
            run.poll()?;
        }
        let expected = messages * self.bearers as u64;
        let (tally, end) = run.finish(expected)?;
        Ok(Outcome {
            messages,
            packets: tally.packets,
            bytes: tally.bytes,
            loss: expected.saturating_sub(tally.packets) as f64 / expected.max(1) as f64,
            elapsed: (end - start).max(self.duration),
            cpu: (process_cpu() - all_cpu).saturating_sub(thread_cpu() - own_cpu),
            latencies: tally.latencies,
        })
    }
}
