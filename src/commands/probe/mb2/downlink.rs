//! The probe's ear on the BM-SC's downlink, and the packets that it listens for.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mbcast_mb2::{UdpFlow, UdpPacket};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

/// Inner addresses for a tunnel: a documentation host, and a group of local scope (RFC 2365).
const SOURCE_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const SOURCE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);
const GROUP: (Ipv4Addr, u16) = (Ipv4Addr::new(239, 255, 29, 46), 29_468);
const RECEIVE_BUFFER: usize = 1 << 20;
/// The bytes at the start of a payload that tell which packet it is.
pub(super) const MARK_LEN: usize = 8;

pub(super) struct Downlink {
    socket: UdpSocket,
    flow: UdpFlow,
    /// Whether packets come as native multicast, rather than whole inside a tunnel.
    native: bool,
}

/// A packet of the probe's, as it came out.
pub(super) struct Heard {
    pub(super) mark: u64,
    /// Whether its addresses, checksums and payload are as they were sent.
    pub(super) intact: bool,
    pub(super) len: usize,
}

impl Downlink {
    pub(super) fn listen(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        let native = address.ip().is_multicast();
        socket.set_reuse_address(native)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        let (source, group): (IpAddr, SocketAddr) = match address.ip() {
            IpAddr::V4(ip) if native => {
                socket.join_multicast_v4(&ip, &Ipv4Addr::UNSPECIFIED)?;
                (SOURCE_V4.into(), address)
            }
            IpAddr::V6(ip) if native => {
                socket.join_multicast_v6(&ip, 0)?;
                (SOURCE_V6.into(), address)
            }
            _ => (SOURCE_V4.into(), GROUP.into()),
        };
        Ok(Self {
            socket: UdpSocket::from_std(socket.into())?,
            flow: UdpFlow::new((source, group.port()).into(), group).map_err(io::Error::other)?,
            native,
        })
    }

    /// The IP packet with `len` bytes of payload, all of which follow from `mark`.
    pub(super) fn packet(&self, mark: u64, len: usize) -> io::Result<Vec<u8>> {
        self.flow
            .encapsulate(&payload(mark, len))
            .map_err(io::Error::other)
    }

    /// The next packet whose mark is in `marks`, or none by `deadline`. Other traffic is passed over.
    pub(super) async fn hear(
        &self,
        marks: &std::ops::Range<u64>,
        deadline: Instant,
    ) -> io::Result<Option<Heard>> {
        let mut buffer = [0; 2048];
        while let Ok(received) = timeout_at(deadline, self.socket.recv(&mut buffer)).await {
            let heard = self.read(&buffer[..received?]);
            if let Some(heard) = heard.filter(|heard| marks.contains(&heard.mark)) {
                return Ok(Some(heard));
            }
            if Instant::now() > deadline {
                break;
            }
        }
        Ok(None)
    }

    fn read(&self, datagram: &[u8]) -> Option<Heard> {
        let sound = |packet: UdpPacket| packet.destination == self.flow.destination();
        let (body, headers_intact) = match self.native {
            true => (datagram, true),
            false => (
                datagram.get(self.flow.header_len()..)?,
                UdpPacket::parse(datagram).is_ok_and(sound),
            ),
        };
        let mark = u64::from_be_bytes(*body.first_chunk()?);
        Some(Heard {
            mark,
            intact: headers_intact && body == payload(mark, body.len()),
            len: body.len(),
        })
    }
}

fn payload(mark: u64, len: usize) -> Vec<u8> {
    let filler = (0..).map(|index: u64| (mark.wrapping_add(index) % 251) as u8);
    mark.to_be_bytes()
        .into_iter()
        .chain(filler)
        .take(len)
        .collect()
}
