//! The RTP header around each MSRP frame on a bearer (RFC 3550 §5.1; TS 24.582 6.5).

use crate::Error;

/// The length of a header without contributing sources or an extension.
pub const HEADER_LEN: usize = 12;

/// No payload format is registered for MSRP, so the first dynamic type stands for it.
pub(crate) const PAYLOAD_TYPE: u8 = 96;

/// The fixed fields of an RTP header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The payload type, of which 7 bits are used.
    pub payload_type: u8,
    /// The marker bit.
    pub marker: bool,
    /// One more for each packet.
    pub sequence: u16,
    /// Milliseconds, from any origin.
    pub timestamp: u32,
    /// The source: one for each subchannel.
    pub ssrc: u32,
}

impl Header {
    /// A header of payload type 96 with no marker.
    pub fn new(sequence: u16, timestamp: u32, ssrc: u32) -> Self {
        Self {
            payload_type: PAYLOAD_TYPE,
            marker: false,
            sequence,
            timestamp,
            ssrc,
        }
    }

    /// The header as it is sent.
    pub fn to_bytes(&self) -> [u8; HEADER_LEN] {
        let [s0, s1] = self.sequence.to_be_bytes();
        let [t0, t1, t2, t3] = self.timestamp.to_be_bytes();
        let [c0, c1, c2, c3] = self.ssrc.to_be_bytes();
        let kind = u8::from(self.marker) << 7 | self.payload_type & 0x7f;
        [0x80, kind, s0, s1, t0, t1, t2, t3, c0, c1, c2, c3]
    }

    /// Splits a packet into header and payload, less contributing sources, extension and padding.
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), Error> {
        let short = || Error::Truncated("the RTP header");
        let (fixed, rest) = packet.split_first_chunk().ok_or_else(short)?;
        let [first, kind, s0, s1, t0, t1, t2, t3, c0, c1, c2, c3] = *fixed;
        if first >> 6 != 2 {
            return Err(Error::Malformed("the RTP version"));
        }
        let mut payload = rest
            .get(4 * usize::from(first & 0x0f)..)
            .ok_or_else(short)?;
        if first & 0x10 != 0 {
            let (&[_, _, high, low], rest) = payload.split_first_chunk().ok_or_else(short)?;
            let words = usize::from(u16::from_be_bytes([high, low]));
            payload = rest.get(4 * words..).ok_or_else(short)?;
        }
        if first & 0x20 != 0 {
            let padding = payload.last().filter(|count| **count > 0);
            let length = padding.and_then(|count| payload.len().checked_sub(usize::from(*count)));
            payload = &payload[..length.ok_or(Error::Malformed("the RTP padding"))?];
        }
        let header = Self {
            payload_type: kind & 0x7f,
            marker: kind & 0x80 != 0,
            sequence: u16::from_be_bytes([s0, s1]),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: u32::from_be_bytes([c0, c1, c2, c3]),
        };
        Ok((header, payload))
    }
}
