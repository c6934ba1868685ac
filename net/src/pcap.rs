//! Turns tapped payloads into a pcap file of raw IP packets.
//!
//! The payloads and addresses are real. The IP, UDP and TCP headers are made here, which is why
//! capturing needs no privilege and shows TLS connections in clear.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{SystemTime, UNIX_EPOCH};

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};

const LINKTYPE_RAW: u32 = 101;
const SNAP_LENGTH: u32 = 1 << 18;
/// Small enough for any header in an IP packet's 16-bit length.
const SEGMENT: usize = 60_000;
/// Directions of connections whose sequence numbers are remembered.
const MAX_FLOWS: usize = 1 << 18;
const TTL: u8 = 64;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Udp,
    Tcp,
}

#[derive(Debug)]
pub(crate) struct Record {
    pub(crate) time: SystemTime,
    pub(crate) kind: Kind,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) payload: Vec<u8>,
}

pub(crate) struct PcapWriter<W: Write> {
    out: BufWriter<W>,
    next_sequence: HashMap<(SocketAddr, SocketAddr), u32>,
    packet: Vec<u8>,
    packets: u64,
}

impl<W: Write> PcapWriter<W> {
    pub(crate) fn new(out: W) -> io::Result<Self> {
        let mut out = BufWriter::new(out);
        // Magic for microsecond times, version 2.4, no time zone.
        for word in [0xa1b2_c3d4, 0x0004_0002, 0, 0, SNAP_LENGTH, LINKTYPE_RAW] {
            out.write_all(&word.to_le_bytes())?;
        }
        Ok(Self {
            out,
            next_sequence: HashMap::new(),
            packet: Vec::new(),
            packets: 0,
        })
    }

    pub(crate) fn write(&mut self, record: &Record) -> io::Result<()> {
        let Record { from, to, .. } = *record;
        match record.kind {
            Kind::Udp => {
                ip(from, to)
                    .udp(from.port(), to.port())
                    .write(&mut self.packet, &record.payload)
                    .map_err(io::Error::other)?;
                self.flush_packet(record.time)
            }
            Kind::Tcp => record.payload.chunks(SEGMENT).try_for_each(|segment| {
                if self.next_sequence.len() >= MAX_FLOWS {
                    self.next_sequence.clear();
                }
                let ack = self.next_sequence.get(&(to, from)).copied().unwrap_or(1);
                let next = self.next_sequence.entry((from, to)).or_insert(1);
                let sequence = std::mem::replace(next, next.wrapping_add(segment.len() as u32));
                ip(from, to)
                    .tcp(from.port(), to.port(), sequence, u16::MAX)
                    .ack(ack)
                    .psh()
                    .write(&mut self.packet, segment)
                    .map_err(io::Error::other)?;
                self.flush_packet(record.time)
            }),
        }
    }

    fn flush_packet(&mut self, time: SystemTime) -> io::Result<()> {
        let time = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let length = self.packet.len() as u32;
        for word in [time.as_secs() as u32, time.subsec_micros(), length, length] {
            self.out.write_all(&word.to_le_bytes())?;
        }
        self.out.write_all(&self.packet)?;
        self.packet.clear();
        self.packets += 1;
        Ok(())
    }

    /// Returns the number of packets written.
    pub(crate) fn finish(mut self) -> io::Result<u64> {
        self.out.flush()?;
        Ok(self.packets)
    }
}

fn ip(from: SocketAddr, to: SocketAddr) -> PacketBuilderStep<IpHeaders> {
    fn v6(address: IpAddr) -> Ipv6Addr {
        match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        }
    }
    match (from.ip().to_canonical(), to.ip().to_canonical()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), TTL),
        (from, to) => PacketBuilder::ipv6(v6(from).octets(), v6(to).octets(), TTL),
    }
}
