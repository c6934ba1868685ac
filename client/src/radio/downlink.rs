use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bytes::Bytes;
use mbcast_mb2::UdpPacket;
use parking_lot::Mutex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::loss::Channel;

/// What is asked of the kernel, which grants at most `net.core.rmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;
/// Packets that may wait for one receiver: about a second at 100 Mbit/s.
const QUEUE: usize = 8192;

/// What a downlink has received.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct DownlinkStats {
    /// Packets, whether or not a client wanted them.
    pub packets: u64,
    /// Their size as IP packets.
    pub bytes: u64,
    /// Datagrams that were not a valid UDP packet in IP.
    pub malformed: u64,
    /// Copies that were dropped because a client was too far behind.
    pub overflow: u64,
}

/// Where broadcast packets arrive. Clones share it, and one can serve any number of clients.
#[derive(Clone)]
pub struct Downlink {
    hub: Arc<Mutex<Hub>>,
    source: Source,
}

#[derive(Clone)]
enum Source {
    Tunnel {
        address: SocketAddr,
        _reader: Arc<AbortOnDropHandle<()>>,
    },
    Multicast {
        interface: u32,
    },
}

impl Downlink {
    /// Listens for whole IP packets inside UDP, as a BM-SC's tunnel downlink sends them.
    /// Must be called in a tokio runtime.
    pub fn tunnel(address: SocketAddr) -> io::Result<Self> {
        let socket = open_socket(address, |_| Ok(()))?;
        let (address, hub) = (socket.local_addr()?, Arc::default());
        let reader = AbortOnDropHandle::new(tokio::spawn(read(socket, Arc::clone(&hub), None)));
        Ok(Self {
            hub,
            source: Source::Tunnel {
                address,
                _reader: Arc::new(reader),
            },
        })
    }

    /// Joins each announced multicast group on the named network interface.
    pub fn multicast(interface: &str) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let interface =
            rustix::net::netdevice::name_to_index(&socket, interface).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("network interface {interface}: {error}"),
                )
            })?;
        Ok(Self {
            hub: Arc::default(),
            source: Source::Multicast { interface },
        })
    }

    /// The address of a tunnel.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        match self.source {
            Source::Tunnel { address, .. } => Some(address),
            Source::Multicast { .. } => None,
        }
    }

    /// What has been received so far.
    pub fn stats(&self) -> DownlinkStats {
        self.hub.lock().stats
    }

    pub(super) fn subscribe(
        &self,
        destination: SocketAddr,
        channel: Channel,
        in_coverage: Arc<AtomicBool>,
    ) -> io::Result<Subscription> {
        let mut hub = self.hub.lock();
        hub.subscriptions += 1;
        let id = hub.subscriptions;
        let route = match (hub.routes.entry(destination), &self.source) {
            (Entry::Vacant(entry), Source::Multicast { interface }) => {
                let socket = join(destination, *interface)?;
                let reader = AbortOnDropHandle::new(tokio::spawn(read(
                    socket,
                    self.hub.clone(),
                    Some(destination),
                )));
                entry.insert(Route {
                    receivers: HashMap::new(),
                    _reader: Some(reader),
                })
            }
            (entry, _) => entry.or_default(),
        };
        let (queue, packets) = mpsc::channel(QUEUE);
        route.receivers.insert(
            id,
            Receiver {
                queue,
                channel,
                in_coverage,
            },
        );
        Ok(Subscription {
            packets,
            hub: self.hub.clone(),
            destination,
            id,
        })
    }
}

impl std::fmt::Debug for Downlink {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Downlink").field(&self.local_addr()).finish()
    }
}

#[derive(Default)]
struct Hub {
    routes: HashMap<SocketAddr, Route>,
    subscriptions: u64,
    stats: DownlinkStats,
}

#[derive(Default)]
struct Route {
    receivers: HashMap<u64, Receiver>,
    _reader: Option<AbortOnDropHandle<()>>,
}

struct Receiver {
    queue: mpsc::Sender<Arc<Packet>>,
    channel: Channel,
    in_coverage: Arc<AtomicBool>,
}

/// The payload of one broadcast UDP packet.
pub(crate) struct Packet {
    pub(crate) payload: Bytes,
    pub(crate) arrived: Instant,
}

/// The packets for one destination, for as long as this lives.
pub(crate) struct Subscription {
    pub(crate) packets: mpsc::Receiver<Arc<Packet>>,
    hub: Arc<Mutex<Hub>>,
    destination: SocketAddr,
    id: u64,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Entry::Occupied(mut route) = self.hub.lock().routes.entry(self.destination) {
            route.get_mut().receivers.remove(&self.id);
            if route.get().receivers.is_empty() {
                route.remove();
            }
        }
    }
}

impl Hub {
    fn deliver(&mut self, destination: SocketAddr, payload: &[u8], ip_length: usize) {
        self.stats.packets += 1;
        self.stats.bytes += ip_length as u64;
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let packet = Arc::new(Packet {
            payload: Bytes::copy_from_slice(payload),
            arrived: Instant::now(),
        });
        for receiver in route.receivers.values_mut() {
            if receiver.in_coverage.load(Ordering::Relaxed) && !receiver.channel.loses_next() {
                self.stats.overflow += u64::from(receiver.queue.try_send(packet.clone()).is_err());
            }
        }
    }
}

/// Reads the socket of multicast `group`, or else of a tunnel.
async fn read(socket: UdpSocket, hub: Arc<Mutex<Hub>>, group: Option<SocketAddr>) {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        let received = socket
            .recv(&mut buffer)
            .await
            .map(|length| &buffer[..length]);
        match (received, group) {
            (Ok(payload), Some(group)) => hub.lock().deliver(
                group,
                payload,
                payload.len() + if group.is_ipv4() { 28 } else { 48 },
            ),
            (Ok(datagram), None) => match UdpPacket::parse(datagram) {
                Ok(packet) => {
                    hub.lock()
                        .deliver(packet.destination, packet.payload, datagram.len())
                }
                Err(_) => hub.lock().stats.malformed += 1,
            },
            (Err(error), _) => return tracing::error!(%error, "the downlink has failed"),
        }
    }
}

/// A UDP socket with room for a burst.
pub(crate) fn open_socket(
    address: SocketAddr,
    prepare: impl FnOnce(&Socket) -> io::Result<()>,
) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    prepare(&socket)
        .and_then(|()| socket.bind(&address.into()))
        .map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot receive on {address}: {error}"),
            )
        })?;
    UdpSocket::from_std(socket.into())
}

fn join(mut group: SocketAddr, interface: u32) -> io::Result<UdpSocket> {
    if let SocketAddr::V6(group) = &mut group {
        group.set_scope_id(interface);
    }
    open_socket(group, |socket| {
        socket.set_reuse_address(true)?;
        match group.ip() {
            IpAddr::V4(ip) => {
                socket.join_multicast_v4_n(&ip, &InterfaceIndexOrAddress::Index(interface))
            }
            IpAddr::V6(ip) => socket.join_multicast_v6(&ip, interface),
        }
    })
}
