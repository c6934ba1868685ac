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
const FILE_HEADER: u64 = 24;
const PACKET_HEADER: u64 = 16;
/// Directions of connections, and flows of datagrams, that are remembered.
const MAX_FLOWS: usize = 1 << 18;
const TTL: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Udp,
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Sender,
    Receiver,
}

#[derive(Debug)]
pub(crate) struct Record {
    pub(crate) time: SystemTime,
    pub(crate) kind: Kind,
    pub(crate) seen_by: End,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) payload: Vec<u8>,
}

pub(crate) struct PcapWriter<W: Write> {
    out: BufWriter<W>,
    next_sequence: HashMap<(SocketAddr, SocketAddr), u32>,
    /// Where both ends of a flow share the tap, only the one that was first to report it is heard.
    witnesses: HashMap<(Kind, SocketAddr, SocketAddr), End>,
    /// The bytes that may still be written; `None` once a packet has not fitted.
    room: Option<u64>,
    packet: Vec<u8>,
    packets: u64,
}

impl<W: Write> PcapWriter<W> {
    pub(crate) fn new(out: W, max_bytes: u64) -> io::Result<Self> {
        let mut out = BufWriter::new(out);
        // Magic for microsecond times, version 2.4, no time zone.
        for word in [0xa1b2_c3d4, 0x0004_0002, 0, 0, SNAP_LENGTH, LINKTYPE_RAW] {
            out.write_all(&word.to_le_bytes())?;
        }
        out.flush()?;
        Ok(Self {
            out,
            next_sequence: HashMap::new(),
            witnesses: HashMap::new(),
            room: max_bytes.checked_sub(FILE_HEADER),
            packet: Vec::new(),
            packets: 0,
        })
    }

    pub(crate) fn is_full(&self) -> bool {
        self.room.is_none()
    }

    fn is_repeat(&mut self, record: &Record) -> bool {
        if self.witnesses.len() >= MAX_FLOWS {
            self.witnesses.clear();
        }
        // A socket that is bound to no address reaches its own host from the address that it sends to.
        let mut from = record.from;
        if from.ip().is_unspecified() {
            from.set_ip(record.to.ip());
        }
        let witness = self.witnesses.entry((record.kind, from, record.to));
        *witness.or_insert(record.seen_by) != record.seen_by
    }

    pub(crate) fn write(&mut self, record: &Record) -> io::Result<()> {
        if self.is_full() || self.is_repeat(record) {
            return Ok(());
        }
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
        self.room =
            (self.room).and_then(|room| room.checked_sub(PACKET_HEADER + u64::from(length)));
        if self.is_full() {
            self.packet.clear();
            return Ok(());
        }
        for word in [time.as_secs() as u32, time.subsec_micros(), length, length] {
            self.out.write_all(&word.to_le_bytes())?;
        }
        self.out.write_all(&self.packet)?;
        self.packet.clear();
        self.packets += 1;
        Ok(())
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Each datagram takes 144 bytes: its record's header, IP, UDP and 100 of payload.
    fn capture(max_bytes: u64, datagrams: &[(End, &str, &str)]) -> (u64, usize) {
        let mut file = Vec::new();
        let mut pcap = PcapWriter::new(&mut file, max_bytes).unwrap();
        for &(seen_by, from, to) in datagrams {
            let record = Record {
                time: UNIX_EPOCH,
                kind: Kind::Udp,
                seen_by,
                from: from.parse().unwrap(),
                to: to.parse().unwrap(),
                payload: vec![0; 100],
            };
            pcap.write(&record).unwrap();
        }
        (pcap.finish().unwrap(), file.len())
    }

    #[test]
    fn a_bounded_file_ends_with_a_whole_packet() {
        let datagrams = [(End::Sender, "127.0.0.1:1", "127.0.0.1:2"); 3];
        assert_eq!(capture(24 + 2 * 144, &datagrams), (2, 24 + 2 * 144));
        assert_eq!(capture(23 + 2 * 144, &datagrams), (1, 24 + 144));
    }

    #[test]
    fn what_a_process_sends_itself_is_kept_once() {
        let sent = (End::Sender, "0.0.0.0:1", "127.0.0.1:2");
        let received = (End::Receiver, "127.0.0.1:1", "127.0.0.1:2");
        let from_outside = (End::Receiver, "192.0.2.1:1", "127.0.0.1:2");
        let datagrams = [sent, received, received, sent, from_outside];
        assert_eq!(capture(u64::MAX, &datagrams).0, 3);
    }
}
