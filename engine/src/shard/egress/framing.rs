//! The headers that a lane puts before the payloads that it shares with other lanes.

use mbcast_mb2::Checksum;
use mbcast_signalling::rtp;

use crate::Flow;
use crate::shard::batch::Arena;
use crate::srtp::{Protector, TAG_LEN};

/// What a lane does to the packets of its blocks.
pub(crate) enum Framing {
    /// Nothing: they are finished datagrams, and are sent from where they lie.
    Finished,
    /// It makes each the payload of a packet of a flow.
    Flow(Box<Stream>),
}

/// What comes between a flow's UDP header and the payload.
pub(crate) enum Transport {
    None,
    /// RTP, as MSRP travels on a bearer (TS 24.582 6.5), with the header of the next packet.
    Rtp(rtp::Header),
    Srtp(Box<Protector>),
}

pub(crate) struct Stream {
    pub(crate) flow: Flow,
    pub(crate) transport: Transport,
}

impl Stream {
    /// What the transport adds to a payload.
    pub(crate) fn overhead(&self) -> usize {
        match self.transport {
            Transport::None => 0,
            Transport::Rtp(_) => rtp::HEADER_LEN,
            Transport::Srtp(_) => rtp::HEADER_LEN + TAG_LEN,
        }
    }

    /// Adds a datagram to the arena: `inner` bytes of IP and UDP headers, which may be none, and
    /// then the transport with `payload`, whose sum and whose `origin` in a block are given.
    #[inline]
    pub(super) fn write(
        &mut self,
        arena: &mut Arena,
        (inner, millis): (usize, u32),
        origin: (u64, usize),
        (payload, sum): (&[u8], Checksum),
    ) {
        let (datagram, sum) = match &mut self.transport {
            Transport::None => (arena.place(inner, origin, payload), sum),
            Transport::Rtp(header) => {
                let datagram = arena.place(inner + rtp::HEADER_LEN, origin, payload);
                header.timestamp = millis;
                let bytes = header.to_bytes();
                header.sequence = header.sequence.wrapping_add(1);
                datagram[inner..inner + rtp::HEADER_LEN].copy_from_slice(&bytes);
                (datagram, Checksum::of(&bytes).then(sum))
            }
            Transport::Srtp(protector) => {
                let datagram = arena.reserve(inner + rtp::HEADER_LEN + payload.len() + TAG_LEN);
                protector.write(&mut datagram[inner..], millis, payload);
                let sum = Checksum::of(&datagram[inner..]);
                (datagram, sum)
            }
        };
        if inner > 0 {
            let fitted = self.flow.write_headers_for(datagram, sum);
            debug_assert!(fitted.is_ok(), "sources keep payloads within a datagram");
        }
    }
}
