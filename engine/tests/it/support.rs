//! Engines, receivers and waiting.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use mbcast_engine::*;

/// Long enough for a badly overloaded machine; no passing test waits for it.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);

pub(crate) fn loopback() -> SocketAddr {
    "127.0.0.1:0".parse().unwrap()
}

pub(crate) fn flow() -> Flow {
    let (from, to) = ("192.0.2.1:4000", "232.1.1.1:5000");
    Flow::new(from.parse().unwrap(), to.parse().unwrap()).unwrap()
}

pub(crate) fn flow_v6() -> Flow {
    let (from, to) = ("[2001:db8::1]:4000", "[ff3e::8000:1]:5000");
    Flow::new(from.parse().unwrap(), to.parse().unwrap()).unwrap()
}

/// Runs `test` on io_uring, where the host allows that, and on sockets.
pub(crate) fn on_each_backend_with(change: impl Fn(&mut Config), test: impl Fn(&Engine)) {
    for backend in [BackendChoice::Auto, BackendChoice::Sockets] {
        let mut config = Config::unpinned();
        config.backend = backend;
        change(&mut config);
        let engine = Engine::builder(config).msrp(loopback()).start().unwrap();
        println!("on {}", engine.backend());
        test(&engine);
    }
}

pub(crate) fn on_each_backend(test: impl Fn(&Engine)) {
    on_each_backend_with(|_| {}, test);
}

#[track_caller]
pub(crate) fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Returns once the shard of `relay` has obeyed every call made so far.
pub(crate) fn settle(relay: &Relay) {
    block_on(relay.flush());
}

/// Bytes without a short period, so that a misplaced part shows.
pub(crate) fn pattern(len: usize) -> Vec<u8> {
    let word = |n: u64| n.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes();
    let mut bytes = Vec::with_capacity(len + 8);
    (1..=len.div_ceil(8) as u64).for_each(|n| bytes.extend_from_slice(&word(n)));
    bytes.truncate(len);
    bytes
}

pub(crate) struct Events(pub(crate) mpsc::Receiver<Event>);

impl Events {
    pub(crate) fn next(&self) -> Event {
        self.0.recv_timeout(DEADLINE).unwrap()
    }

    /// The next event other than a connection.
    pub(crate) fn news(&self) -> (LegId, EventKind) {
        loop {
            let event = self.next();
            if !matches!(event.kind, EventKind::Connected { .. }) {
                return (event.leg, event.kind);
            }
        }
    }

    pub(crate) fn closed(&self) -> (LegId, CloseReason) {
        loop {
            if let (leg, EventKind::Closed { reason, .. }) = self.news() {
                return (leg, reason);
            }
        }
    }
}

pub(crate) fn watched_relay(engine: &Engine, config: RelayConfig) -> (Relay, Events) {
    let (sender, events) = mpsc::channel();
    let config = config.on_event(move |event| drop(sender.send(event)));
    (engine.relay(config).unwrap(), Events(events))
}

pub(crate) fn leg(relay: &Relay, direction: Direction) -> Leg {
    relay.leg(LegConfig::new(direction)).unwrap()
}

/// The far end of a bearer.
pub(crate) struct Sink(pub(crate) UdpSocket);

impl Sink {
    pub(crate) fn new() -> Self {
        let socket = UdpSocket::bind(loopback()).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        let options = socket2::SockRef::from(&socket);
        options.set_recv_buffer_size(4 << 20).unwrap();
        Self(socket)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub(crate) fn tunnel(&self) -> BearerConfig {
        BearerConfig::new(Destination::Tunnel(vec![self.address()]))
    }

    pub(crate) fn datagram(&self) -> Vec<u8> {
        let mut buffer = vec![0; 1 << 16];
        let len = self.0.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    }

    pub(crate) fn payload(&self, flow: &Flow) -> Vec<u8> {
        unwrap_packet(&self.datagram(), flow).to_vec()
    }
}

/// The UDP payload of a packet, whose addresses and checksums another implementation checks.
pub(crate) fn unwrap_packet<'a>(packet: &'a [u8], flow: &Flow) -> &'a [u8] {
    let sliced = SlicedPacket::from_ip(packet).unwrap();
    let Some(TransportSlice::Udp(udp)) = sliced.transport else {
        panic!("not UDP");
    };
    let (header, payload) = (udp.to_header(), udp.payload());
    let (from, to, checksum): (std::net::IpAddr, std::net::IpAddr, _) = match sliced.net {
        Some(NetSlice::Ipv4(ip)) => {
            let ip = ip.header().to_header();
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            let checksum = header.calc_checksum_ipv4(&ip, payload);
            (ip.source.into(), ip.destination.into(), checksum)
        }
        Some(NetSlice::Ipv6(ip)) => {
            let ip = ip.header().to_header();
            let checksum = header.calc_checksum_ipv6(&ip, payload);
            (ip.source.into(), ip.destination.into(), checksum)
        }
        _ => panic!("not IP"),
    };
    assert_eq!(header.checksum, checksum.unwrap());
    assert_eq!(flow.source(), (from, header.source_port).into());
    assert_eq!(flow.destination(), (to, header.destination_port).into());
    payload
}
