//! Reading inner packets.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::checksum::fold;
use super::{
    Checksum, IPV4_HEADER_LEN, IPV6_HEADER_LEN, PacketError, UDP_HEADER_LEN, UDP_PROTOCOL,
};

/// The IPv6 extension headers that share one layout (RFC 8200 4.3, 4.6).
const HOP_BY_HOP: u8 = 0;
const DESTINATION_OPTIONS: u8 = 60;
const IPV6_FRAGMENT: u8 = 44;

/// The header of a well-formed IP packet of any protocol.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IpPacket {
    /// The sender.
    pub source: IpAddr,
    /// The receiver, usually a multicast group.
    pub destination: IpAddr,
    /// What it carries, after any IPv6 option headers.
    pub protocol: u8,
    fragment: bool,
    /// Where the two addresses are, for the pseudo-header.
    addresses: Range<usize>,
    header_len: usize,
}

impl IpPacket {
    /// Checks that `packet` is exactly one IP packet with a sound header. The payload is not read.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, PacketError> {
        match packet.first().ok_or(PacketError::Truncated)? >> 4 {
            4 => Self::parse_v4(packet),
            6 => Self::parse_v6(packet),
            version => Err(PacketError::Version(version)),
        }
    }

    fn parse_v4(packet: &[u8]) -> Result<Self, PacketError> {
        let fixed: &[u8; IPV4_HEADER_LEN] = packet.first_chunk().ok_or(PacketError::Truncated)?;
        let header_len = usize::from(fixed[0] & 0xf) * 4;
        if usize::from(word(fixed, 2)) != packet.len() || header_len < IPV4_HEADER_LEN {
            return Err(PacketError::Length);
        }
        let header = packet.get(..header_len).ok_or(PacketError::Truncated)?;
        if Checksum::of(header).sum() != 0xffff {
            return Err(PacketError::IpChecksum);
        }
        Ok(Self {
            source: octets::<4>(fixed, 12).into(),
            destination: octets::<4>(fixed, 16).into(),
            protocol: fixed[9],
            // RFC 791 3.1: "more fragments", or an offset.
            fragment: word(fixed, 6) & 0x3fff != 0,
            addresses: 12..IPV4_HEADER_LEN,
            header_len,
        })
    }

    fn parse_v6(packet: &[u8]) -> Result<Self, PacketError> {
        let fixed: &[u8; IPV6_HEADER_LEN] = packet.first_chunk().ok_or(PacketError::Truncated)?;
        if IPV6_HEADER_LEN + usize::from(word(fixed, 4)) != packet.len() {
            return Err(PacketError::Length);
        }
        let (mut protocol, mut header_len) = (fixed[6], IPV6_HEADER_LEN);
        while matches!(protocol, HOP_BY_HOP | DESTINATION_OPTIONS) {
            let Some(&[next, units, ..]) = packet.get(header_len..) else {
                return Err(PacketError::Truncated);
            };
            protocol = next;
            header_len += (usize::from(units) + 1) * 8;
        }
        if header_len > packet.len() {
            return Err(PacketError::Truncated);
        }
        Ok(Self {
            source: octets::<16>(fixed, 8).into(),
            destination: octets::<16>(fixed, 24).into(),
            protocol,
            fragment: protocol == IPV6_FRAGMENT,
            addresses: 8..IPV6_HEADER_LEN,
            header_len,
        })
    }
}

/// A UDP packet whose lengths and checksums are right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct UdpPacket<'a> {
    /// The sender.
    pub source: SocketAddr,
    /// The receiver, usually a multicast group.
    pub destination: SocketAddr,
    /// What follows the UDP header.
    pub payload: &'a [u8],
}

impl<'a> UdpPacket<'a> {
    /// Checks that `packet` is exactly one unfragmented, undamaged UDP packet.
    pub fn parse(packet: &'a [u8]) -> Result<Self, PacketError> {
        let ip = IpPacket::parse(packet)?;
        if ip.fragment {
            return Err(PacketError::Fragment);
        }
        if ip.protocol != UDP_PROTOCOL {
            return Err(PacketError::NotUdp(ip.protocol));
        }
        let udp = &packet[ip.header_len..];
        let (header, payload) = udp
            .split_first_chunk::<UDP_HEADER_LEN>()
            .ok_or(PacketError::Truncated)?;
        if usize::from(word(header, 4)) != udp.len() {
            return Err(PacketError::Length);
        }
        let sound = match word(header, 6) {
            // RFC 768 lets the sender leave the checksum out; RFC 8200 8.1 does not.
            0 => ip.source.is_ipv4(),
            _ => {
                let pseudo_header = Checksum::of(&packet[ip.addresses]).sum()
                    + u64::from(UDP_PROTOCOL)
                    + udp.len() as u64;
                fold(pseudo_header + Checksum::of(udp).sum()) == 0xffff
            }
        };
        if !sound {
            return Err(PacketError::UdpChecksum);
        }
        Ok(Self {
            source: SocketAddr::new(ip.source, word(header, 0)),
            destination: SocketAddr::new(ip.destination, word(header, 2)),
            payload,
        })
    }
}

fn octets<const LEN: usize>(header: &[u8], at: usize) -> [u8; LEN] {
    let mut octets = [0; LEN];
    octets.copy_from_slice(&header[at..at + LEN]);
    octets
}

fn word(header: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(octets(header, at))
}
