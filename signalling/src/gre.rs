//! GRE in UDP without a key (RFC 8086), the tunnel of IP connectivity (TS 24.582 13).

use crate::Error;

/// The length of the header before each IP packet.
pub const HEADER_LEN: usize = 4;

/// The header for `ip_packet`, unless that is neither IPv4 nor IPv6.
pub fn header(ip_packet: &[u8]) -> Option<[u8; HEADER_LEN]> {
    match ip_packet.first()? >> 4 {
        4 => Some([0, 0, 0x08, 0x00]),
        6 => Some([0, 0, 0x86, 0xdd]),
        _ => None,
    }
}

/// The IP packet in a tunnel datagram.
pub fn payload(datagram: &[u8]) -> Result<&[u8], Error> {
    let (found, packet) = datagram
        .split_first_chunk()
        .ok_or(Error::Truncated("the GRE header"))?;
    match header(packet) {
        Some(expected) if expected == *found => Ok(packet),
        _ => Err(Error::Malformed("the GRE header")),
    }
}
