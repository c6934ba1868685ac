//! One source's queue on one bearer, and how runs of packets are taken from it.

use std::collections::VecDeque;

use super::framing::{Framing, Stream};
use crate::Priority;
use crate::block::Shared;
use crate::path::Shape;
use crate::shard::batch::{Batch, Run};

/// The kernel's `UDP_MAX_SEGMENTS` before Linux 6.9.
pub(crate) const RUN_PACKETS: usize = 64;
/// A run passes through the stack as one UDP datagram, and this is the largest over IPv4.
pub(crate) const RUN_BYTES: usize = 65_507;

/// What the bearer allows the next run.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    pub(super) shape: Shape,
    pub(super) packets: usize,
    /// The bytes of IP packets that may go before the last one.
    pub(super) bytes: usize,
    /// The RTP timestamp.
    pub(super) millis: u32,
}

/// Measures a run as it grows.
struct Gauge {
    allowance: Allowance,
    /// The headers that the kernel adds to each packet, and those of them that the rate counts.
    outer: usize,
    counted: usize,
    segment: usize,
    packets: usize,
    bytes: usize,
}

impl Gauge {
    fn new(allowance: Allowance, group: Option<std::net::SocketAddr>) -> Self {
        Self {
            allowance,
            outer: allowance.shape.outer(group),
            counted: allowance.shape.counted(group),
            segment: 0,
            packets: 0,
            bytes: 0,
        }
    }

    /// Counts a datagram of `size` bytes if it may join the run.
    #[inline]
    fn admit(&mut self, size: usize) -> bool {
        if self.packets == 0 {
            self.segment = size;
            // Offload does not fragment, so a datagram above the MTU goes alone.
            if size + self.outer > self.allowance.shape.mtu {
                self.allowance.packets = 1;
            }
        } else if self.packets >= self.allowance.packets
            || !(1..=self.segment).contains(&size)
            || self.bytes + size > RUN_BYTES
            || self.bytes + self.packets * self.counted > self.allowance.bytes
        {
            return false;
        }
        if size < self.segment {
            self.allowance.packets = 0;
        }
        self.packets += 1;
        self.bytes += size;
        true
    }
}

/// Blocks in order, and the place reached in the first. That one always has a packet left.
#[derive(Default)]
struct Queue {
    blocks: VecDeque<Shared>,
    packet: usize,
    offset: usize,
}

impl Queue {
    /// Moves past the blocks that have no packet left.
    fn retire(&mut self, retired: &mut Vec<Shared>) {
        while let Some(block) = (self.blocks).pop_front_if(|b| b.packets.len() == self.packet) {
            retired.push(block);
            (self.packet, self.offset) = (0, 0);
        }
    }
}

pub(super) struct Lane {
    pub(super) bearer: u64,
    pub(super) priority: Priority,
    /// Whether the lane goes once it is empty.
    pub(super) ending: bool,
    pub(super) framing: Framing,
    queue: Queue,
}

impl Lane {
    pub(super) fn new(bearer: u64, priority: Priority, framing: Framing) -> Self {
        Self {
            bearer,
            priority,
            ending: false,
            framing,
            queue: Queue::default(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.blocks.is_empty()
    }

    pub(super) fn queued_packets(&self) -> usize {
        let packets = self.queue.blocks.iter().map(|block| block.packets.len());
        packets.sum::<usize>() - self.queue.packet
    }

    /// Queues a block. A marker with nothing before it has been passed already.
    pub(super) fn push(&mut self, block: Shared) {
        if !(block.packets.is_empty() && self.is_empty()) {
            self.queue.blocks.push_back(block);
        }
    }

    /// Takes the next run, of one packet at least.
    pub(super) fn take(&mut self, allowance: Allowance, batch: &mut Batch) -> Option<Run> {
        match &mut self.framing {
            Framing::Finished => take_finished(&mut self.queue, allowance, batch),
            Framing::Flow(stream) => take_framed(&mut self.queue, stream, allowance, batch),
        }
    }
}

fn take_finished(queue: &mut Queue, allowance: Allowance, batch: &mut Batch) -> Option<Run> {
    let block = queue.blocks.front()?.clone();
    let mut gauge = Gauge::new(allowance, block.label.to);
    for packet in &block.packets[queue.packet..] {
        if !gauge.admit(packet.len) {
            break;
        }
    }
    let range = queue.offset..queue.offset + gauge.bytes;
    (queue.packet, queue.offset) = (queue.packet + gauge.packets, range.end);
    queue.retire(&mut batch.retired);
    Some(Run {
        group: block.label.to,
        arrived: None,
        block: Some(block),
        range,
        segment: gauge.segment,
        packets: gauge.packets,
    })
}

fn take_framed(
    queue: &mut Queue,
    stream: &mut Stream,
    allowance: Allowance,
    batch: &mut Batch,
) -> Option<Run> {
    let arrived = queue.blocks.front()?.label.arrived;
    let group = Some(stream.flow.destination());
    let inner = allowance.shape.inner(&stream.flow);
    let overhead = inner + stream.overhead();
    let mut gauge = Gauge::new(allowance, group);
    let start = batch.arena.position();
    'run: while let Some(block) = queue.blocks.front() {
        for packet in &block.packets[queue.packet..] {
            if !gauge.admit(overhead + packet.len) {
                break 'run;
            }
            let payload = &block.bytes[queue.offset..][..packet.len];
            let (headers, origin) = ((inner, allowance.millis), (block.serial, queue.packet));
            stream.write(&mut batch.arena, headers, origin, (payload, packet.sum));
            queue.packet += 1;
            queue.offset += packet.len;
        }
        queue.retire(&mut batch.retired);
    }
    Some(Run {
        block: None,
        range: start..start + gauge.bytes,
        segment: gauge.segment,
        packets: gauge.packets,
        group,
        arrived,
    })
}
