//! MB2-U (TS 29.468 clause 7): the payload of each UDP datagram is one whole IP packet.

mod checksum;
mod flow;
mod packet;

pub use checksum::Checksum;
pub use flow::UdpFlow;
pub use packet::{IpPacket, UdpPacket};

const IPV4_HEADER_LEN: usize = 20;
const IPV6_HEADER_LEN: usize = 40;
const UDP_HEADER_LEN: usize = 8;
const UDP_PROTOCOL: u8 = 17;

/// The bytes before the payload of a UDP packet over IPv4.
pub const IPV4_UDP_HEADER_LEN: usize = IPV4_HEADER_LEN + UDP_HEADER_LEN;
/// The bytes before the payload of a UDP packet over IPv6.
pub const IPV6_UDP_HEADER_LEN: usize = IPV6_HEADER_LEN + UDP_HEADER_LEN;

/// Why an inner packet cannot be written or was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum PacketError {
    /// One address is IPv4 and the other IPv6.
    #[error("source and destination are of different IP versions")]
    MixedFamilies,
    /// The payload overflows the length fields.
    #[error("a payload of {0} bytes does not fit an IP packet")]
    TooLarge(usize),
    /// The buffer or packet ends within the headers.
    #[error("too short for its IP and UDP headers")]
    Truncated,
    /// Neither IPv4 nor IPv6.
    #[error("unknown IP version {0}")]
    Version(u8),
    /// A length field disagrees with the bytes present.
    #[error("a length field does not match the packet")]
    Length,
    /// The IPv4 header is damaged.
    #[error("wrong IPv4 header checksum")]
    IpChecksum,
    /// The UDP header or payload is damaged.
    #[error("wrong UDP checksum")]
    UdpChecksum,
    /// The packet is a part of a larger one.
    #[error("an IP fragment")]
    Fragment,
    /// The packet carries another protocol.
    #[error("IP protocol {0} is not UDP")]
    NotUdp(u8),
}
