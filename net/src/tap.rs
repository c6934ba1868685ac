//! The point at which services hand over their traffic to be recorded.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::SystemTime;

use crossbeam_channel::Sender;
use parking_lot::RwLock;

use crate::pcap::{End, Kind, PcapWriter, Record};

/// What may wait for the disk before records are dropped and counted.
const QUEUE_BYTES: usize = 64 << 20;
const QUEUE_RECORDS: usize = 1 << 16;

/// Which traffic a capture keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Directions {
    /// Only what is sent, which is all when both ends share the tap.
    Sent,
    /// What is sent and what is received. What the process sends to itself is kept once.
    Both,
}

/// A shared handle that records traffic, in clear, while a [`Capture`] runs.
///
/// With no capture running, each call costs one relaxed load.
#[derive(Clone, Debug, Default)]
pub struct Tap(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    sent: AtomicBool,
    received: AtomicBool,
    queue: RwLock<Option<Sender<Record>>>,
    queued_bytes: AtomicUsize,
    dropped: AtomicU64,
}

impl Tap {
    /// Starts writing a pcap file to `out`. Fails if a capture is already running.
    pub fn start(
        &self,
        out: impl Write + Send + 'static,
        directions: Directions,
    ) -> io::Result<Capture> {
        self.start_within(out, directions, u64::MAX)
    }

    /// As [`start`](Self::start), and the file ends with the last packet that fits in `max_bytes`.
    pub fn start_within(
        &self,
        out: impl Write + Send + 'static,
        directions: Directions,
        max_bytes: u64,
    ) -> io::Result<Capture> {
        let mut queue = self.0.queue.write();
        if queue.is_some() {
            return Err(io::Error::new(
                io::ErrorKind::ResourceBusy,
                "a capture is already running",
            ));
        }
        let (sender, records) = crossbeam_channel::bounded::<Record>(QUEUE_RECORDS);
        let (shared, over) = (self.0.clone(), Arc::new(AtomicBool::new(false)));
        let ended = over.clone();
        let writer = std::thread::Builder::new()
            .name("capture".into())
            .spawn(move || {
                // After a write error the queue is still drained, to keep its byte count true.
                let mut pcap = PcapWriter::new(out, max_bytes);
                for record in &records {
                    shared.queued_bytes.fetch_sub(record.payload.len(), Relaxed);
                    pcap = pcap.and_then(|mut pcap| {
                        pcap.write(&record)?;
                        // Whoever reads the file as it grows sees each packet at once.
                        if records.is_empty() {
                            pcap.flush()?;
                        }
                        Ok(pcap)
                    });
                    ended.store(pcap.as_ref().map_or(true, PcapWriter::is_full), Relaxed);
                }
                pcap?.finish()
            })?;
        *queue = Some(sender);
        self.0.dropped.store(0, Relaxed);
        self.0.sent.store(true, Relaxed);
        self.0
            .received
            .store(directions == Directions::Both, Relaxed);
        Ok(Capture {
            tap: self.clone(),
            over,
            writer: Some(writer),
        })
    }

    /// Whether a capture is running.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.0.sent.load(Relaxed)
    }

    /// Records a datagram that this process sent.
    #[inline]
    pub fn udp_sent(&self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        if self.is_on() {
            self.record(Kind::Udp, End::Sender, from, to, payload);
        }
    }

    /// Records a datagram that this process received, if the capture keeps those.
    #[inline]
    pub fn udp_received(&self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        if self.0.received.load(Relaxed) {
            self.record(Kind::Udp, End::Receiver, from, to, payload);
        }
    }

    /// Records the next bytes that this process wrote to a connection.
    #[inline]
    pub fn tcp_sent(&self, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        if self.is_on() {
            self.record(Kind::Tcp, End::Sender, from, to, bytes);
        }
    }

    /// Records the next bytes that this process read from a connection, if the capture keeps those.
    #[inline]
    pub fn tcp_received(&self, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        if self.0.received.load(Relaxed) {
            self.record(Kind::Tcp, End::Receiver, from, to, bytes);
        }
    }

    #[cold]
    fn record(&self, kind: Kind, seen_by: End, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        let queue = self.0.queue.read();
        let Some(queue) = queue.as_ref() else { return };
        let queued = self.0.queued_bytes.fetch_add(payload.len(), Relaxed);
        let record = || Record {
            time: SystemTime::now(),
            kind,
            seen_by,
            from,
            to,
            payload: payload.to_vec(),
        };
        if queued > QUEUE_BYTES || queue.try_send(record()).is_err() {
            self.0.queued_bytes.fetch_sub(payload.len(), Relaxed);
            self.0.dropped.fetch_add(1, Relaxed);
        }
    }

    fn stop(&self) {
        let mut queue = self.0.queue.write();
        self.0.sent.store(false, Relaxed);
        self.0.received.store(false, Relaxed);
        *queue = None;
    }
}

/// A running capture. Dropping it stops the recording.
#[derive(Debug)]
pub struct Capture {
    tap: Tap,
    over: Arc<AtomicBool>,
    writer: Option<JoinHandle<io::Result<u64>>>,
}

/// What a finished capture holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CaptureSummary {
    /// Packets in the file.
    pub packets: u64,
    /// Datagrams and writes left out because the output could not keep up.
    pub dropped: u64,
}

impl Capture {
    /// Whether the file takes no more, for its size or because it cannot be written.
    pub fn is_full(&self) -> bool {
        self.over.load(Relaxed)
    }

    /// Stops recording and blocks until everything is written.
    pub fn finish(mut self) -> io::Result<CaptureSummary> {
        self.tap.stop();
        let dropped = self.tap.0.dropped.load(Relaxed);
        match self.writer.take().map(JoinHandle::join) {
            Some(Ok(packets)) => Ok(CaptureSummary {
                packets: packets?,
                dropped,
            }),
            _ => Err(io::Error::other("the capture's writer stopped")),
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        if self.writer.is_some() {
            self.tap.stop();
        }
    }
}
