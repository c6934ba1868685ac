//! Bearers: paced ways out for packets.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::oneshot;

use super::check_rate;
use crate::block::{Packet, Pool};
use crate::engine::{Place, Tenant};
use crate::path::Shape;
use crate::shard::{BearerCommand, BearerSetup, BearerShared, Command};
use crate::window::{Hold, Window};
use crate::{Destination, Engine, Error, Flow, Priority};

/// From what every IPv4 host must take (RFC 791) to the largest IP packet.
const MTUS: std::ops::RangeInclusive<usize> = 576..=65_535;
/// What may wait of the datagrams sent through a handle, at each priority.
const SEND_BYTES: usize = 256 << 10;

/// The settings of a [`Bearer`].
#[derive(Clone, Debug)]
#[must_use]
pub struct BearerConfig {
    destination: Destination,
    rate: Option<u64>,
    burst: Option<usize>,
    mtu: usize,
}

impl BearerConfig {
    /// An unpaced bearer with an MTU of 1500.
    pub fn new(destination: Destination) -> Self {
        Self {
            destination,
            rate: None,
            burst: None,
            mtu: 1500,
        }
    }

    /// Paces the bearer. The rate counts whole IP packets as they go on air, without any tunnel.
    pub fn rate(mut self, bits_per_second: u64) -> Self {
        self.rate = Some(bits_per_second);
        self
    }

    /// The most that is sent at once to make up for a delay; one packet always may be. The default
    /// is 20 ms at the rate, and two packets at least.
    pub fn burst(mut self, bytes: usize) -> Self {
        self.burst = Some(bytes);
        self
    }

    /// The MTU of the path, which a tunnel's outer headers count against.
    pub fn mtu(mut self, bytes: usize) -> Self {
        self.mtu = bytes;
        self
    }
}

/// What a bearer has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BearerStats {
    /// Packets sent, each counted once however many addresses a tunnel has.
    pub packets: u64,
    /// Their length as IP packets on air.
    pub bytes: u64,
    /// Packets that were queued and not sent.
    pub dropped: u64,
}

pub(super) struct Inner {
    pub(super) place: Place,
    /// The numbers after this are those of the lanes of [`Bearer::send`].
    pub(super) id: u64,
    pub(super) shape: Shape,
    pub(super) shared: Arc<BearerShared>,
    windows: [Arc<Window>; Priority::COUNT],
}

impl Inner {
    pub(super) fn post(&self, command: BearerCommand) {
        self.place.post(Command::Bearer(self.id, command));
    }

    pub(super) fn check_open(&self) -> Result<(), Error> {
        match self.shared.closed.load(SeqCst) {
            true => Err(Error::Closed),
            false => Ok(()),
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.post(BearerCommand::Close);
    }
}

/// A way out for packets, on one shard, with a rate and four priorities.
///
/// It closes when its last clone is dropped; attachments, ingresses and file sessions each hold one.
#[derive(Clone)]
pub struct Bearer(pub(super) Arc<Inner>);

impl Engine {
    /// Opens a bearer on the next shard in turn.
    pub fn bearer(&self, config: BearerConfig) -> Result<Bearer, Error> {
        check_rate(config.rate)?;
        let mtu = config.mtu;
        if !MTUS.contains(&mtu) {
            let (low, high) = MTUS.into_inner();
            let fault = format!("an MTU of {mtu} is not between {low} and {high}");
            return Err(Error::Invalid(fault));
        }
        let place = self.place(Tenant::Bearer);
        let (wrapping, outlets) = (place.site().sockets).open(&config.destination)?;
        let inner = Inner {
            place,
            id: self.new_ids(1 + Priority::COUNT as u64),
            shape: Shape { wrapping, mtu },
            shared: Arc::default(),
            windows: std::array::from_fn(|_| Window::new(SEND_BYTES)),
        };
        inner.shared.rate.store(config.rate.unwrap_or(0), SeqCst);
        let open = BearerCommand::Open(Box::new(BearerSetup {
            shape: inner.shape,
            outlets,
            rate: config.rate,
            burst: config.burst,
            shared: inner.shared.clone(),
        }));
        inner.place.send(Command::Bearer(inner.id, open))?;
        Ok(Bearer(Arc::new(inner)))
    }
}

impl Bearer {
    /// The longest UDP payload on `flow` that fits the MTU with every header.
    pub fn max_payload(&self, flow: &Flow) -> usize {
        self.0.shape.max_payload(flow)
    }

    /// What the bearer has done so far.
    pub fn stats(&self) -> BearerStats {
        let shared = &self.0.shared;
        BearerStats {
            packets: shared.packets.get(),
            bytes: shared.bytes.get(),
            dropped: shared.dropped.get(),
        }
    }

    /// Changes the rate; `None` stops pacing.
    pub fn set_rate(&self, bits_per_second: Option<u64>) -> Result<(), Error> {
        check_rate(bits_per_second)?;
        (self.0.shared.rate).store(bits_per_second.unwrap_or(0), SeqCst);
        self.0.post(BearerCommand::SetRate(bits_per_second));
        Ok(())
    }

    /// Sends elsewhere from now on, what is queued too. The destination must be of the same kind,
    /// and may not need longer headers than the first one did.
    pub fn set_destination(&self, destination: Destination) -> Result<(), Error> {
        let sockets = &self.0.place.site().sockets;
        let (wrapping, outlets) = sockets.open(&destination)?;
        if !self.0.shape.wrapping.admits(wrapping) {
            return Err(Error::invalid(
                "a bearer cannot change the kind or IP version of its destination",
            ));
        }
        self.0.post(BearerCommand::SetOutlets(outlets));
        Ok(())
    }

    /// Drops this share of the packets at random, from 0 to 1, to test receivers.
    pub fn set_loss(&self, fraction: f64) {
        let loss = if fraction > 0.0 {
            fraction.min(1.0)
        } else {
            0.0
        };
        self.0.post(BearerCommand::SetLoss(loss));
    }

    /// Closes the bearer for all who hold it. What is queued is dropped and counted.
    pub fn close(&self) {
        self.0.shared.closed.store(true, SeqCst);
        self.0.post(BearerCommand::Close);
    }

    /// Queues one datagram, or fails with [`Error::Full`] if 256 KiB wait at its priority.
    pub fn try_send(&self, flow: &Flow, priority: Priority, payload: &[u8]) -> Result<(), Error> {
        let (cost, window) = (self.cost(flow, payload)?, &self.0.windows[priority.index()]);
        match window.is_full() {
            true => Err(Error::Full),
            false => self.inject(flow, priority, payload, window.hold(cost)),
        }
    }

    /// Queues one datagram, waiting for room if need be.
    pub async fn send(&self, flow: &Flow, priority: Priority, payload: &[u8]) -> Result<(), Error> {
        let cost = self.cost(flow, payload)?;
        let hold = self.0.windows[priority.index()].acquire(cost).await;
        self.inject(flow, priority, payload, hold)
    }

    /// Waits until all that is queued now has been sent, or dropped with the bearer.
    pub async fn flush(&self) {
        let (signal, passed) = oneshot::channel();
        let marker = self.0.place.site().home.pool.marker(signal);
        self.0.post(BearerCommand::Mark(marker));
        let _ = passed.await;
    }

    fn cost(&self, flow: &Flow, payload: &[u8]) -> Result<usize, Error> {
        self.0.shape.check(flow)?;
        let (size, room) = (payload.len(), self.max_payload(flow));
        match size <= room {
            true => Ok(Pool::size_for(self.0.shape.inner(flow) + size)),
            false => Err(Error::TooLarge { size, room }),
        }
    }

    fn inject(
        &self,
        flow: &Flow,
        priority: Priority,
        data: &[u8],
        hold: Hold,
    ) -> Result<(), Error> {
        let Inner {
            place, id, shape, ..
        } = &*self.0;
        self.0.check_open()?;
        let inner = shape.inner(flow);
        let len = inner + data.len();
        let block = place.site().home.pool.make(len, |block| {
            block.bytes[inner..len].copy_from_slice(data);
            shape.finish(flow, &mut block.bytes[..len]);
            block.packets.push(Packet::finished(len));
            block.label.to = Some(flow.destination());
            block.label.hold = Some(hold);
        });
        let lane = id + 1 + priority.index() as u64;
        let inject = BearerCommand::Inject(lane, priority, block);
        place.send(Command::Bearer(*id, inject))
    }
}

impl std::fmt::Debug for Bearer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Bearer({})", self.0.id)
    }
}
