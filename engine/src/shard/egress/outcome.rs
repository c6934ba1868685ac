//! What becomes of datagrams once the kernel has answered: counted, tried again, or dropped.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::bearer::Bearer;
use super::scheduler::Scheduler;
use crate::counters::Dropped;
use crate::shard::Home;
use crate::shard::batch::{Batch, DatagramSend, Run};

/// How soon a send is tried again when the socket's buffer is full, and for how long.
const RETRY_PAUSE: Duration = Duration::from_micros(200);
const RETRY_LIMIT: Duration = Duration::from_secs(2);
const LOG_PAUSE: Duration = Duration::from_secs(10);

/// Settles the sends of each batch. Those to be tried again stay in it, and no new datagram is
/// added until they have gone, which keeps the order and pushes back on the sources.
#[derive(Default)]
pub(super) struct Outcomes {
    again: Vec<DatagramSend>,
    congested_since: Option<Instant>,
    logged: Option<Instant>,
}

impl Outcomes {
    /// When the sends that are left in a batch are to be tried again.
    pub(super) fn retry_at(&self, now: Instant) -> Instant {
        now + self.congested_since.map_or(Duration::ZERO, |_| RETRY_PAUSE)
    }

    /// Drops the waiting sends whose bearer or socket has gone since they were made.
    pub(super) fn weed(&self, scheduler: &Scheduler, batch: &mut Batch) {
        batch.datagrams.retain(|send| {
            let bearer = scheduler.bearers.get(&send.bearer);
            let outlet = bearer.and_then(|bearer| bearer.outlets.get(send.outlet));
            let open = outlet.is_some_and(|o| o.socket.socket.as_raw_fd() == send.socket);
            if !open {
                (scheduler.home.counters).drop_packets(Dropped::Closed, send.run.packets);
            }
            open
        });
    }

    pub(super) fn settle(&mut self, scheduler: &mut Scheduler, batch: &mut Batch) {
        let (now, home) = (scheduler.now, &*scheduler.home);
        let patient = self.congested_since.is_none_or(|at| now - at < RETRY_LIMIT);
        let (mut congested, mut progress) = (false, false);
        for send in &batch.datagrams {
            let Some(bearer) = scheduler.bearers.get_mut(&send.bearer) else {
                continue;
            };
            let packets = send.run.packets;
            match send.result {
                Ok(_) => {
                    progress = true;
                    count_sent(send, bearer, batch, home, now);
                }
                Err(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) if patient => {
                    congested = true;
                    self.again.push(send.clone());
                }
                Err(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) => {
                    bearer.count_dropped(&home.counters, Dropped::Congested, packets);
                }
                // EIO comes from a device or tunnel without checksum offload, and the other two
                // from a route whose MTU is below the segment size.
                Err(code @ (libc::EIO | libc::EINVAL | libc::EMSGSIZE)) if packets > 1 => {
                    if std::mem::take(&mut bearer.offload) {
                        home.counters.offload_failures.add(1);
                        self.warn(now, send, code, "offload failed; sending single datagrams");
                    }
                    self.again.extend(singles(send));
                }
                Err(code) => {
                    bearer.count_dropped(&home.counters, Dropped::SendFailed, packets);
                    self.warn(now, send, code, "cannot send on a bearer");
                }
            }
        }
        let since = self.congested_since.filter(|_| !progress);
        self.congested_since = congested.then(|| since.unwrap_or(now));
        batch.datagrams.clear();
        batch.datagrams.append(&mut self.again);
        if batch.datagrams.is_empty() {
            batch.finish_datagrams();
        }
    }

    fn warn(&mut self, now: Instant, send: &DatagramSend, code: i32, what: &str) {
        if self.logged.is_none_or(|at| now - at >= LOG_PAUSE) {
            self.logged = Some(now);
            tracing::warn!(to = %send.to, error = %io::Error::from_raw_os_error(code), "{what}");
        }
    }
}

#[inline]
fn count_sent(send: &DatagramSend, bearer: &Bearer, batch: &Batch, home: &Home, now: Instant) {
    let (run, counters) = (&send.run, &home.counters);
    counters.sends.add(1);
    counters.packets_sent.add(run.packets);
    counters.bytes_sent.add(run.range.len());
    // The addresses of a tunnel are one transmission.
    if send.outlet == 0 || !bearer.shape.is_tunnel() {
        bearer.count_sent(run);
        if let Some(arrived) = run.arrived {
            counters.record_latency(now.saturating_duration_since(arrived));
        }
    }
    if home.tap.is_on() {
        let from = bearer.outlets[send.outlet].socket.local;
        for datagram in batch.bytes_of(run).chunks(run.segment.max(1)) {
            home.tap.udp_sent(from, send.to, datagram);
        }
    }
}

fn singles(send: &DatagramSend) -> impl Iterator<Item = DatagramSend> {
    let run = &send.run;
    let starts = run.range.clone().step_by(run.segment);
    starts.map(|start| DatagramSend {
        run: Run {
            range: start..run.range.end.min(start + run.segment),
            packets: 1,
            ..run.clone()
        },
        ..*send
    })
}
