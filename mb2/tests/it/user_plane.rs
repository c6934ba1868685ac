//! Inner packets, against `etherparse` as the independent writer.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, Ipv4Header, PacketBuilder};
use mbcast_mb2::{Checksum, IpPacket, PacketError, UdpFlow, UdpPacket};
use proptest::collection::vec;
use proptest::prelude::*;

fn independent(flow: &UdpFlow, ttl: u8, payload: &[u8]) -> Vec<u8> {
    let (source, destination) = (flow.source(), flow.destination());
    let ip = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), ttl),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), ttl),
        _ => unreachable!("a flow has one IP version"),
    };
    let mut packet = Vec::new();
    ip.udp(source.port(), destination.port())
        .write(&mut packet, payload)
        .unwrap();
    packet
}

fn any_flow() -> impl Strategy<Value = UdpFlow> {
    let v4 = any::<[[u8; 4]; 2]>().prop_map(|pair| pair.map(IpAddr::from));
    let v6 = any::<[[u8; 16]; 2]>().prop_map(|pair| pair.map(IpAddr::from));
    (prop_oneof![v4, v6], any::<[u16; 2]>()).prop_map(|([from, to], [a, b])| {
        UdpFlow::new(SocketAddr::new(from, a), SocketAddr::new(to, b)).unwrap()
    })
}

fn flows() -> [UdpFlow; 2] {
    [
        ("192.0.2.1:1", "232.0.0.1:2"),
        ("[2001:db8::1]:1", "[ff3e::8000:1]:2"),
    ]
    .map(|(from, to)| UdpFlow::new(from.parse().unwrap(), to.parse().unwrap()).unwrap())
}

proptest! {
    #[test]
    fn packets_equal_those_of_etherparse(
        flow in any_flow(), ttl: u8, payload in vec(any::<u8>(), 0..1500), cut: prop::sample::Index,
    ) {
        let flow = flow.with_ttl(ttl);
        let expected = independent(&flow, ttl, &payload);
        prop_assert_eq!(&flow.encapsulate(&payload).unwrap(), &expected);

        let (head, tail) = payload.split_at(cut.index(payload.len() + 1));
        let mut header = vec![0xee; flow.header_len()];
        flow.write_headers_for(&mut header, Checksum::of(head).then(Checksum::of(tail))).unwrap();
        prop_assert_eq!(&header[..], &expected[..flow.header_len()]);

        let parsed = UdpPacket::parse(&expected).unwrap();
        prop_assert_eq!(parsed.source, flow.source());
        prop_assert_eq!(parsed.destination, flow.destination());
        prop_assert_eq!(parsed.payload, &payload[..]);
    }

    #[test]
    fn mangled_headers_never_yield_another_payload(
        flow in any_flow(), edits in vec((0..28usize, any::<u8>()), 1..4),
    ) {
        let mut packet = flow.encapsulate(b"the payload").unwrap();
        for (at, byte) in edits {
            packet[at] = byte;
        }
        if let Ok(parsed) = UdpPacket::parse(&packet) {
            prop_assert_eq!(parsed.payload, b"the payload");
        }
    }
}

#[test]
fn the_largest_payload_fits_and_one_byte_more_does_not() {
    for flow in flows() {
        let mut payload = vec![0xff; flow.max_payload()];
        assert!(flow.encapsulate(&payload).unwrap() == independent(&flow, 64, &payload));
        payload.push(0);
        assert_eq!(
            flow.encapsulate(&payload),
            Err(PacketError::TooLarge(payload.len()))
        );
        assert_eq!(
            flow.write_headers(&mut [0; 27]),
            Err(PacketError::Truncated)
        );
    }
}

/// RFC 768: a checksum that comes to zero is sent as all ones.
#[test]
fn a_zero_checksum_is_sent_as_ones() {
    for flow in flows() {
        let field = flow.header_len() - 2..flow.header_len();
        let cancelling = flow.encapsulate(&[0, 0]).unwrap()[field.clone()].to_vec();
        let mut packet = flow.encapsulate(&cancelling).unwrap();
        assert_eq!(packet[field.clone()], [0xff, 0xff]);
        assert!(UdpPacket::parse(&packet).is_ok());

        packet[field].fill(0);
        assert_eq!(UdpPacket::parse(&packet).is_ok(), flow.source().is_ipv4());
    }
}

#[test]
fn damage_is_named() {
    for flow in flows() {
        let packet = flow.encapsulate(b"payload").unwrap();
        for len in 0..packet.len() {
            assert!(IpPacket::parse(&packet[..len]).is_err());
        }
        let flipped = |at: usize, bits: u8| {
            let mut packet = packet.clone();
            packet[at] ^= bits;
            UdpPacket::parse(&packet).unwrap_err()
        };
        assert!(matches!(flipped(0, 0x10), PacketError::Version(_)));
        assert_eq!(flipped(packet.len() - 1, 1), PacketError::UdpChecksum);
        assert_eq!(flipped(flow.header_len() - 3, 1), PacketError::Length);
        if flow.source().is_ipv4() {
            assert_eq!(flipped(8, 1), PacketError::IpChecksum);
        } else {
            assert_eq!(flipped(6, 17 ^ 6), PacketError::NotUdp(6));
            assert_eq!(flipped(6, 17 ^ 44), PacketError::Fragment);
            assert_eq!(flipped(6, 17), PacketError::Truncated);
        }
    }
}

#[test]
fn ipv4_options_are_skipped_and_fragments_refused() {
    let packet = |more_fragments| {
        let header = Ipv4Header {
            more_fragments,
            options: [1, 1, 1, 0].into(),
            ..Ipv4Header::default()
        };
        let mut packet = Vec::new();
        PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default()))
            .udp(1, 2)
            .write(&mut packet, b"data")
            .unwrap();
        packet
    };
    assert_eq!(UdpPacket::parse(&packet(false)).unwrap().payload, b"data");
    assert_eq!(UdpPacket::parse(&packet(true)), Err(PacketError::Fragment));
    assert!(IpPacket::parse(&packet(true)).is_ok());
}
