//! Writing inner packets.

use std::net::{IpAddr, SocketAddr};

use super::checksum::fold;
use super::{
    Checksum, IPV4_HEADER_LEN, IPV4_UDP_HEADER_LEN, IPV6_HEADER_LEN, IPV6_UDP_HEADER_LEN,
    PacketError, UDP_HEADER_LEN, UDP_PROTOCOL,
};

const DEFAULT_TTL: u8 = 64;

/// Writes the IP and UDP headers of the packets from one address to another.
///
/// Whatever the packets have in common is laid out and summed once, so a packet costs a copy of
/// the headers, two lengths and the sum of its payload.
///
/// ```
/// # use mbcast_mb2::{UdpFlow, UdpPacket};
/// let flow = UdpFlow::new("192.0.2.1:5000".parse()?, "232.1.1.1:5000".parse()?)?;
/// let mut packet = vec![0; flow.header_len()];
/// packet.extend_from_slice(b"hello");
/// flow.write_headers(&mut packet)?;
/// assert_eq!(UdpPacket::parse(&packet)?.payload, b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UdpFlow {
    source: SocketAddr,
    destination: SocketAddr,
    /// Both headers, with zero for lengths and checksums.
    template: [u8; IPV6_UDP_HEADER_LEN],
    /// The sum of the template's IPv4 header.
    ip_sum: u64,
    /// The sum of the addresses, the protocol and the ports.
    udp_sum: u64,
}

impl UdpFlow {
    /// The flow between two addresses of the same IP version.
    pub fn new(source: SocketAddr, destination: SocketAddr) -> Result<Self, PacketError> {
        let mut template = [0; IPV6_UDP_HEADER_LEN];
        let (addresses, udp) = match (source.ip(), destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                template[0] = 0x45;
                // RFC 6864 4.1: with "don't fragment" set, the identification need not vary.
                template[6] = 0x40;
                template[9] = UDP_PROTOCOL;
                template[12..16].copy_from_slice(&from.octets());
                template[16..20].copy_from_slice(&to.octets());
                (12, IPV4_HEADER_LEN)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                template[0] = 0x60;
                template[6] = UDP_PROTOCOL;
                template[8..24].copy_from_slice(&from.octets());
                template[24..40].copy_from_slice(&to.octets());
                (8, IPV6_HEADER_LEN)
            }
            _ => return Err(PacketError::MixedFamilies),
        };
        template[udp..udp + 2].copy_from_slice(&source.port().to_be_bytes());
        template[udp + 2..udp + 4].copy_from_slice(&destination.port().to_be_bytes());
        let flow = Self {
            source,
            destination,
            template,
            ip_sum: 0,
            udp_sum: Checksum::of(&template[addresses..udp + 4]).sum() + u64::from(UDP_PROTOCOL),
        };
        Ok(flow.with_ttl(DEFAULT_TTL))
    }

    /// The same with another time to live, or hop limit. The default is 64.
    #[must_use]
    pub fn with_ttl(mut self, ttl: u8) -> Self {
        self.template[if self.source.is_ipv4() { 8 } else { 7 }] = ttl;
        self.ip_sum = Checksum::of(&self.template[..IPV4_HEADER_LEN]).sum();
        self
    }

    /// Where the packets say they come from.
    pub const fn source(&self) -> SocketAddr {
        self.source
    }

    /// Where the packets are addressed, usually a multicast group.
    pub const fn destination(&self) -> SocketAddr {
        self.destination
    }

    /// The bytes before the payload: 28 for IPv4 and 48 for IPv6.
    #[inline]
    pub const fn header_len(&self) -> usize {
        if self.source.is_ipv4() {
            IPV4_UDP_HEADER_LEN
        } else {
            IPV6_UDP_HEADER_LEN
        }
    }

    /// The largest payload that the length fields can describe. The path's MTU is far smaller.
    #[inline]
    pub const fn max_payload(&self) -> usize {
        let counted = if self.source.is_ipv4() {
            IPV4_UDP_HEADER_LEN
        } else {
            UDP_HEADER_LEN
        };
        u16::MAX as usize - counted
    }

    /// Completes `packet`, which is [`header_len`](Self::header_len) bytes of room followed by
    /// the payload.
    #[inline]
    pub fn write_headers(&self, packet: &mut [u8]) -> Result<(), PacketError> {
        let (header, payload) = packet
            .split_at_mut_checked(self.header_len())
            .ok_or(PacketError::Truncated)?;
        self.write_headers_for(header, Checksum::of(payload))
    }

    /// Writes, at the start of `header`, the headers of a payload that is summed already.
    #[inline]
    pub fn write_headers_for(
        &self,
        header: &mut [u8],
        payload: Checksum,
    ) -> Result<(), PacketError> {
        if payload.len() > self.max_payload() {
            return Err(PacketError::TooLarge(payload.len()));
        }
        let udp_len = (UDP_HEADER_LEN + payload.len()) as u16;
        // RFC 768: the length is in both the pseudo-header and the header, and zero means "none".
        let udp_checksum = match !fold(self.udp_sum + 2 * u64::from(udp_len) + payload.sum()) {
            0 => 0xffff,
            checksum => checksum,
        };
        let udp = if self.source.is_ipv4() {
            let header = self.copy_template::<IPV4_UDP_HEADER_LEN>(header)?;
            let total_len = udp_len + IPV4_HEADER_LEN as u16;
            let ip_checksum = !fold(self.ip_sum + u64::from(total_len));
            header[2..4].copy_from_slice(&total_len.to_be_bytes());
            header[10..12].copy_from_slice(&ip_checksum.to_be_bytes());
            &mut header[IPV4_HEADER_LEN..]
        } else {
            let header = self.copy_template::<IPV6_UDP_HEADER_LEN>(header)?;
            header[4..6].copy_from_slice(&udp_len.to_be_bytes());
            &mut header[IPV6_HEADER_LEN..]
        };
        udp[4..6].copy_from_slice(&udp_len.to_be_bytes());
        udp[6..8].copy_from_slice(&udp_checksum.to_be_bytes());
        Ok(())
    }

    #[inline]
    fn copy_template<'a, const LEN: usize>(
        &self,
        header: &'a mut [u8],
    ) -> Result<&'a mut [u8; LEN], PacketError> {
        let header = header.first_chunk_mut().ok_or(PacketError::Truncated)?;
        header.copy_from_slice(&self.template[..LEN]);
        Ok(header)
    }

    /// The whole packet of `payload`, in a new buffer.
    pub fn encapsulate(&self, payload: &[u8]) -> Result<Vec<u8>, PacketError> {
        let mut packet = [&self.template[..self.header_len()], payload].concat();
        self.write_headers(&mut packet)?;
        Ok(packet)
    }
}
