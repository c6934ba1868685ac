//! Packets that wait for the FDT that describes them.

use std::collections::VecDeque;

use super::ObjectId;

/// Seconds that a packet waits, at most. At 8 kbit/s, copies of our FDT are six minutes apart.
const MAX_AGE: u64 = 600;
/// What keeping a packet costs besides its bytes.
const OVERHEAD: usize = 80;

pub(super) struct EarlyPacket {
    id: ObjectId,
    pub(super) bytes: Box<[u8]>,
    arrived: u64,
}

#[derive(Default)]
pub(super) struct EarlyPackets {
    packets: VecDeque<EarlyPacket>,
    weight: usize,
}

impl EarlyPackets {
    pub(super) fn push(&mut self, now: u64, id: ObjectId, bytes: &[u8]) {
        self.weight += bytes.len() + OVERHEAD;
        self.packets.push_back(EarlyPacket {
            id,
            bytes: bytes.into(),
            arrived: now,
        });
    }

    /// Drops the oldest packets until the rest are fresh and within `limit`, and counts them.
    pub(super) fn trim(&mut self, now: u64, limit: usize) -> u64 {
        let mut dropped = 0;
        while let Some(old) = self
            .packets
            .pop_front_if(|p| self.weight > limit || p.arrived + MAX_AGE < now)
        {
            self.weight -= old.bytes.len() + OVERHEAD;
            dropped += 1;
        }
        dropped
    }

    /// Removes the packets of the objects that are `wanted`.
    pub(super) fn take(&mut self, wanted: impl Fn(ObjectId) -> bool) -> VecDeque<EarlyPacket> {
        let taken: VecDeque<_>;
        (taken, self.packets) = self.packets.drain(..).partition(|p| wanted(p.id));
        self.weight -= taken
            .iter()
            .map(|p| p.bytes.len() + OVERHEAD)
            .sum::<usize>();
        taken
    }
}
