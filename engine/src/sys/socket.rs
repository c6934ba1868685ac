//! Opening and tuning sockets, and pinning threads.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::Error;

/// A few batches. What waits here is past the reach of priorities. The kernel caps both sizes at
/// `net.core.wmem_max` and `rmem_max`.
const UDP_SEND_BUFFER: usize = 512 << 10;
const UDP_RECEIVE_BUFFER: usize = 4 << 20;
/// Bounds what a multishot receive can still deliver after its connection was paused.
const TCP_RECEIVE_BUFFER: usize = 256 << 10;
/// Keeps a slow member's backlog in the engine, where it is shared, counted and prioritised.
const TCP_UNSENT: u32 = 128 << 10;
const KEEPALIVE: Duration = Duration::from_secs(60);
const BACKLOG: i32 = 4096;

/// The interface and reach of native multicast.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Multicast {
    index: u32,
    ttl: u8,
}

impl Multicast {
    pub(crate) fn on(interface: &str, ttl: u8) -> Result<Self, Error> {
        let index = Socket::new(Domain::IPV4, Type::DGRAM, None)
            .and_then(|any| Ok(rustix::net::netdevice::name_to_index(&any, interface)?))
            .map_err(Error::os(format!("find the interface `{interface}`")))?;
        Ok(Self { index, ttl })
    }

    fn apply(self, socket: &Socket, local: SocketAddr) -> io::Result<()> {
        if local.is_ipv6() {
            socket.set_multicast_if_v6(self.index)?;
            return socket.set_multicast_hops_v6(self.ttl.into());
        }
        let any = &Ipv4Addr::UNSPECIFIED;
        rustix::net::sockopt::set_ip_multicast_if_with_ifindex(socket, any, any, self.index)?;
        socket.set_multicast_ttl_v4(self.ttl.into())
    }
}

/// A bound, non-blocking UDP socket.
pub(crate) struct Udp {
    pub(crate) socket: std::sync::Arc<Socket>,
    pub(crate) local: SocketAddr,
    /// Whether the kernel knows `UDP_SEGMENT`. One that does not would send a run as one datagram.
    pub(crate) offload: bool,
}

impl Udp {
    /// A socket that is never read.
    pub(crate) fn sender(local: SocketAddr, multicast: Option<Multicast>) -> Result<Self, Error> {
        let open = Self::bind(local, |socket| {
            socket.set_recv_buffer_size(0)?;
            multicast.map_or(Ok(()), |multicast| multicast.apply(socket, local))
        });
        open.map_err(Error::os(format!("send from UDP {local}")))
    }

    /// A socket that takes a run of datagrams in one receive, where the kernel can.
    pub(crate) fn receiver(local: SocketAddr) -> Result<Self, Error> {
        let open = Self::bind(local, |socket| {
            set_udp_option(socket, libc::UDP_GRO, 1);
            socket.set_recv_buffer_size(UDP_RECEIVE_BUFFER)
        });
        open.map_err(Error::os(format!("listen on UDP {local}")))
    }

    fn bind(local: SocketAddr, tune: impl FnOnce(&Socket) -> io::Result<()>) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
        socket.set_send_buffer_size(UDP_SEND_BUFFER)?;
        tune(&socket)?;
        socket.bind(&local.into())?;
        Ok(Self {
            local: local_addr(&socket)?,
            offload: set_udp_option(&socket, libc::UDP_SEGMENT, 0),
            socket: socket.into(),
        })
    }
}

/// Whether the kernel took the option.
fn set_udp_option(socket: &Socket, option: libc::c_int, value: libc::c_int) -> bool {
    let (pointer, len) = ((&raw const value).cast(), size_of_val(&value) as _);
    // SAFETY: the pointer and length describe `value`, which outlives the call.
    unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_UDP, option, pointer, len) == 0 }
}

fn local_addr(socket: &Socket) -> io::Result<SocketAddr> {
    let address = socket.local_addr()?.as_socket();
    address.ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

fn stream_socket(address: SocketAddr) -> io::Result<Socket> {
    let domain = Domain::for_address(address);
    let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
    // Before the handshake, which settles the window scale.
    socket.set_recv_buffer_size(TCP_RECEIVE_BUFFER)?;
    Ok(socket)
}

/// A non-blocking TCP listener and its address.
pub(crate) fn listen(address: SocketAddr) -> io::Result<(Socket, SocketAddr)> {
    let socket = stream_socket(address)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let local = local_addr(&socket)?;
    Ok((socket, local))
}

/// Starts a connection. If it fails later, the first read or write says so.
pub(crate) fn dial(address: SocketAddr) -> io::Result<Socket> {
    let socket = stream_socket(address)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

/// Sets up a connection for MSRP, and gives its local address.
pub(crate) fn tune_stream(socket: &Socket) -> io::Result<SocketAddr> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    // Sandboxes lack this option, and all works without it.
    let _ = socket.set_tcp_notsent_lowat(TCP_UNSENT);
    local_addr(socket)
}

/// The CPUs that the calling thread may run on.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    let mask = sched_getaffinity(None).unwrap_or_default();
    let allowed = (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu));
    allowed.collect()
}

pub(crate) fn pin_thread(cpus: &[usize]) -> io::Result<()> {
    let mut mask = CpuSet::new();
    cpus.iter().for_each(|cpu| mask.set(*cpu));
    Ok(sched_setaffinity(None, &mask)?)
}
