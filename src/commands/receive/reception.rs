//! The receiving loop: from datagrams to files, and when to stop.

use std::collections::HashSet;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use mbcast_client::SharedReceiver;
use mbcast_flute::{FileEntry, ObjectId, Progress, Receiver, ReceiverEvent};
use mbcast_mb2::UdpPacket;
use serde_json::json;

use super::Args;
use super::procedures::Procedures;
use super::socket::{Batch, Downlink};
use crate::failure::Failure;
use crate::progress::{self, Bar};
use crate::units::format_size;

/// How often timers are looked at.
const TICK: Duration = Duration::from_millis(50);
/// Packets between two polls of the receiver, which decodes only then.
const POLL_EVERY: usize = 64;
/// Bad packets that are logged; the rest are only counted.
const LOGGED_FAULTS: u64 = 5;

/// What ends the command with success.
pub(super) enum Goal {
    /// This many more files.
    Count(u64),
    /// The files with these locations.
    Files(HashSet<String>),
    Endless,
}

impl Goal {
    fn files_left(&self) -> Option<u64> {
        match self {
            Self::Count(count) => Some(*count),
            Self::Files(files) => Some(files.len() as u64),
            Self::Endless => None,
        }
    }
}

pub(super) struct Reception {
    receiver: SharedReceiver,
    procedures: Option<Procedures>,
    goal: Goal,
    /// In a tunnel, the only inner destination that is read.
    flow: Option<SocketAddr>,
    timeout: Duration,
    loss: f64,
    json: bool,
    dropped: u64,
    /// Datagrams of a tunnel that are damaged or of another flow.
    bad_ip_packets: u64,
    other_flows: u64,
    faults: u64,
}

impl Reception {
    pub(super) fn new(
        args: &Args,
        receiver: Receiver,
        goal: Goal,
        flow: Option<SocketAddr>,
        procedures: Option<Procedures>,
    ) -> Self {
        Self {
            receiver: SharedReceiver::new(receiver),
            procedures,
            goal,
            flow,
            timeout: args.timeout,
            loss: args.loss / 100.0,
            json: args.json,
            dropped: 0,
            bad_ip_packets: 0,
            other_flows: 0,
            faults: 0,
        }
    }

    /// Blocks until the goal is met, the time-out passes or `stop` is set. Needs a tokio context.
    pub(super) fn run(mut self, downlink: &Downlink, stop: &AtomicBool) -> Result<(), Failure> {
        let outcome = self.receive(downlink, stop);
        if let Some(procedures) = &mut self.procedures {
            procedures.finish(&self.receiver, self.timeout, stop);
        }
        self.print_totals(downlink.overflows())?;
        self.receiver.lock().save()?;
        outcome
    }

    fn receive(&mut self, downlink: &Downlink, stop: &AtomicBool) -> Result<(), Failure> {
        let mut batch = Batch::default();
        let (mut news, mut last_news, mut last_tick) = (0, Instant::now(), Instant::now());
        let (mut bar, mut last_drawn) = (None, Instant::now());
        while self.goal.files_left() != Some(0) {
            if stop.load(Ordering::Relaxed) {
                return self
                    .goal
                    .files_left()
                    .map_or(Ok(()), |_| Err(self.give_up("interrupted")));
            }
            if !self.timeout.is_zero() && last_news.elapsed() >= self.timeout {
                let waited = humantime::format_duration(self.timeout);
                return Err(self.give_up(&format!("timed out: nothing new for {waited}")));
            }
            downlink.take(&mut batch, TICK)?;
            let stats = self.handle(&batch)?;
            let mut waiting = false;
            if let Some(procedures) = self
                .procedures
                .as_mut()
                .filter(|_| last_tick.elapsed() >= TICK)
            {
                last_tick = Instant::now();
                waiting = procedures.tick(&self.receiver);
            }
            if progress::is_shown() && last_drawn.elapsed() >= progress::TICK {
                (bar, last_drawn) = (self.draw(bar), Instant::now());
            }
            if std::mem::replace(&mut news, stats) != stats || waiting {
                last_news = Instant::now();
            }
        }
        Ok(())
    }

    /// One bar for all the files that are on their way, and none while there are none.
    fn draw(&self, bar: Option<Bar>) -> Option<Bar> {
        let receiver = self.receiver.lock();
        let (done, total) = (receiver.unfinished().into_iter())
            .filter_map(|id| receiver.progress(id))
            .map(|file| (file.received(), file.length))
            .reduce(|a, b| (a.0.saturating_add(b.0), a.1.saturating_add(b.1)))?;
        let bar = bar.unwrap_or_else(|| Bar::bytes("receiving", total));
        bar.set_total(total);
        bar.set(done);
        Some(bar)
    }

    /// Returns a number that grows whenever something new has come.
    fn handle(&mut self, batch: &Batch) -> io::Result<u64> {
        let shared = self.receiver.clone();
        let (mut receiver, now) = (shared.lock(), SystemTime::now());
        for (index, datagram) in batch.datagrams().enumerate() {
            if self.loss > 0.0 && rand::random_bool(self.loss) {
                self.dropped += 1;
            } else if let Some(Err(error)) = self
                .alc_packet(datagram)
                .map(|packet| receiver.handle_packet(now, packet))
            {
                self.log_fault(&error);
            }
            if index % POLL_EVERY == POLL_EVERY - 1 {
                self.poll(&mut receiver)?;
            }
        }
        self.poll(&mut receiver)?;
        Ok(receiver.stats().new_symbols + receiver.stats().files_completed)
    }

    /// The first four bits tell an IP packet (version 4 or 6) from an ALC packet (version 1).
    fn alc_packet<'a>(&mut self, datagram: &'a [u8]) -> Option<&'a [u8]> {
        if !matches!(datagram.first().map(|byte| byte >> 4), Some(4 | 6)) {
            return Some(datagram);
        }
        match UdpPacket::parse(datagram) {
            Ok(packet) if self.flow.is_none_or(|flow| flow == packet.destination) => {
                return Some(packet.payload);
            }
            Ok(_) => self.other_flows += 1,
            Err(error) => {
                self.bad_ip_packets += 1;
                self.log_fault(&error);
            }
        }
        None
    }

    fn log_fault(&mut self, error: &dyn std::error::Error) {
        self.faults += 1;
        if self.faults <= LOGGED_FAULTS {
            tracing::warn!("discarded a packet: {}", error.to_string().escape_debug());
        }
    }

    fn poll(&mut self, receiver: &mut Receiver) -> io::Result<()> {
        while self.goal.files_left() != Some(0)
            && let Some(event) = receiver.poll_event()
        {
            if let Some(procedures) = &mut self.procedures {
                procedures.note(&event);
            }
            match event {
                ReceiverEvent::Announced { entry, .. } => {
                    tracing::debug!("announced: {:?}", entry.location)
                }
                ReceiverEvent::Completed {
                    id,
                    entry,
                    path,
                    progress,
                    ..
                } => {
                    match &mut self.goal {
                        Goal::Count(count) => *count -= 1,
                        Goal::Files(files) => drop(files.remove(&entry.location)),
                        Goal::Endless => {}
                    }
                    self.print_file(id, &entry, &path, progress)?;
                }
                ReceiverEvent::Failed { entry, error, .. } => {
                    tracing::warn!("{:?}: {error}", entry.location)
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn print_file(
        &self,
        id: ObjectId,
        entry: &FileEntry,
        path: &Path,
        progress: Progress,
    ) -> io::Result<()> {
        let line = if self.json {
            let file = json!({
                "event": "file",
                "path": path.to_string_lossy(),
                "location": entry.location,
                "tsi": id.tsi,
                "toi": id.toi.to_string(),
                "md5": entry.md5.map(hex::encode),
                "size": progress.length,
                "broadcast-bytes": progress.broadcast_bytes,
                "recovered-bytes": progress.fec_bytes,
                "repaired-bytes": progress.repair_bytes,
            });
            file.to_string()
        } else {
            let [size, broadcast, fec, repair] = [
                progress.length,
                progress.broadcast_bytes,
                progress.fec_bytes,
                progress.repair_bytes,
            ]
            .map(format_size);
            let digest = if entry.md5.is_some() {
                "MD5 ok"
            } else {
                "no MD5"
            };
            format!(
                "{}  {size}: broadcast {broadcast}, FEC {fec}, HTTP {repair}; {digest}",
                path.display()
            )
        };
        progress::aside(|| writeln!(io::stdout(), "{line}"))
    }

    fn print_totals(&self, overflows: u32) -> io::Result<()> {
        let stats = *self.receiver.lock().stats();
        let counters = [
            ("packets", stats.packets),
            ("files-completed", stats.files_completed),
            ("files-failed", stats.files_failed),
            (
                "malformed-packets",
                stats.malformed_packets + self.bad_ip_packets,
            ),
            ("foreign-packets", stats.foreign_packets + self.other_flows),
            ("bad-fdts", stats.bad_fdts),
            ("expired-fdts", stats.expired_fdts),
            ("early-packets", stats.early_packets),
            ("early-packets-dropped", stats.early_packets_dropped),
            ("dropped-on-purpose", self.dropped),
            ("socket-overflows", overflows.into()),
        ];
        if self.json {
            let mut totals: serde_json::Value = counters.into_iter().collect();
            totals["event"] = "totals".into();
            return writeln!(io::stdout(), "{totals}");
        }
        let shown = counters
            .iter()
            .filter(|(name, count)| *count > 0 || *name == "packets");
        let shown: Vec<_> = shown
            .map(|(name, count)| format!("{}: {count}", name.replace('-', " ")))
            .collect();
        tracing::info!("{}", shown.join(", "));
        Ok(())
    }

    /// Says what is lacking.
    fn give_up(&self, reason: &str) -> Failure {
        const LISTED: usize = 20;
        let receiver = self.receiver.lock();
        let mut message = format!(
            "{reason}; files received: {}",
            receiver.stats().files_completed
        );
        if let Some(left) = self.goal.files_left() {
            message += &format!(", still expected: {left}");
        }
        for id in receiver.unfinished().into_iter().take(LISTED) {
            if let Some((entry, progress)) = receiver.entry(id).zip(receiver.progress(id)) {
                let lacking = progress.length - progress.received();
                message += &format!(
                    "\n  {:?} lacks {lacking} of {} bytes",
                    entry.location, progress.length
                );
            }
        }
        if receiver.stats().expired_fdts > 0 {
            message +=
                "\n  FDTs had expired on arrival: compare this host's clock with the sender's";
        }
        Failure::job(message)
    }
}
