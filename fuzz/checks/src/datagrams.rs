//! What a bearer or a tunnel carries: IP and UDP, GRE, RTP and MCDM.

use etherparse::{SlicedPacket, TransportSlice};
use mbcast_mb2::{IpPacket, UdpFlow, UdpPacket};
use mbcast_signalling::{Mcdm, Subchannel, Tmgi, gre, rtp};

/// Each comes back as it was read, and a UDP packet is read as `etherparse` reads it.
pub(crate) fn check(data: &[u8]) {
    if let Ok((header, payload)) = rtp::Header::parse(data) {
        let wire = [&header.to_bytes(), payload].concat();
        assert!(wire.len() <= data.len());
        assert_eq!(rtp::Header::parse(&wire), Ok((header, payload)));
    }
    for message in Mcdm::decode_all(data).flatten() {
        let wire = message.encode(1).expect("what was read fits its fields");
        assert_eq!(Vec::from_iter(Mcdm::decode_all(&wire)), [Ok(message)]);
    }
    if let Ok(packet) = gre::payload(data) {
        let header = gre::header(packet).expect("it is IP");
        assert_eq!([&header, packet].concat(), data);
    }
    check_ip(data);
    check_ip(&mended(data));
}

fn check_ip(data: &[u8]) {
    let Ok(packet) = UdpPacket::parse(data) else {
        return;
    };
    let ip = IpPacket::parse(data).expect("UDP is in IP");
    assert_eq!(
        (ip.source, ip.destination),
        (packet.source.ip(), packet.destination.ip())
    );
    // It is stricter about the order of IPv6 options.
    if let Ok(theirs) = SlicedPacket::from_ip(data) {
        let Some(TransportSlice::Udp(udp)) = theirs.transport else {
            panic!("{theirs:?} is not UDP");
        };
        assert_eq!(
            (udp.source_port(), udp.destination_port(), udp.payload()),
            (
                packet.source.port(),
                packet.destination.port(),
                packet.payload
            )
        );
    }
    let wire = UdpFlow::new(packet.source, packet.destination)
        .and_then(|flow| flow.encapsulate(packet.payload))
        .expect("it fitted before");
    assert_eq!(UdpPacket::parse(&wire), Ok(packet));
}

/// The same with the IP header's length and checksum made right, which mutation rarely manages.
fn mended(data: &[u8]) -> Vec<u8> {
    let (mut packet, len) = (data.to_vec(), data.len() as u16);
    match *data {
        [first @ 0x45..=0x4f, ..] if data.len() >= usize::from(first & 15) * 4 => {
            packet[2..4].copy_from_slice(&len.to_be_bytes());
            packet[10..12].fill(0);
            let sum = etherparse::checksum::Sum16BitWords::new()
                .add_slice(&packet[..usize::from(first & 15) * 4]);
            packet[10..12].copy_from_slice(&sum.ones_complement().to_ne_bytes());
        }
        [0x60..=0x6f, ..] if len >= 40 => packet[4..6].copy_from_slice(&(len - 40).to_be_bytes()),
        _ => {}
    }
    packet
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let tmgi = Tmgi::from([0, 0, 1, 0, 0xf1, 0x10]);
    let mut seeds = vec![
        [
            &rtp::Header::new(1, 2, 3).to_bytes()[..],
            b"\0\0\0\x01abcd\x01",
        ]
        .concat(),
    ];
    for address in ["232.0.0.1:5000", "[ff3e::1]:5000"] {
        let address = address.parse().expect("it is an address");
        let packet = UdpFlow::new(address, address)
            .and_then(|flow| flow.encapsulate(b"hello"))
            .expect("it is short");
        let (group, subchannel) = ("sip:g@x".to_owned(), Subchannel::new(tmgi, 1, address));
        let messages = [
            Mcdm::map(group.clone(), subchannel),
            Mcdm::unmap(group, None),
            Mcdm::bearer_announcement(vec![tmgi], true),
        ];
        seeds.push(
            messages
                .map(|message| message.encode(1).expect("it is short"))
                .concat(),
        );
        seeds.push([&gre::header(&packet).expect("it is IP")[..], &packet].concat());
        seeds.push(packet);
    }
    seeds
}
