//! Reads the downlink on a thread of its own, so that decoding and the disk never hold up the socket.

use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use parking_lot::{Condvar, Mutex};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::failure::Failure;

/// Asked of the kernel, which caps it at `net.core.rmem_max` for an unprivileged process.
const SOCKET_BUFFER: usize = 32 << 20;
/// Bytes in a batch. One fills while the other is handled.
const BATCH_BYTES: usize = 6 << 20;
const BATCH_DATAGRAMS: usize = 1 << 16;
/// How soon the thread notices that its downlink is gone.
const READ_TIMEOUT: Duration = Duration::from_millis(200);

/// Datagrams in order of arrival.
#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    lengths: Vec<u16>,
}

impl Batch {
    pub(super) fn datagrams(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        self.lengths
            .iter()
            .map_while(move |&len| rest.split_off(..usize::from(len)))
    }
}

#[derive(Default)]
struct State {
    batch: Batch,
    overflows: u32,
    error: Option<io::Error>,
    closed: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

pub(super) struct Downlink {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl Downlink {
    pub(super) fn open(
        address: SocketAddr,
        interface: Option<&str>,
        source: Option<Ipv4Addr>,
    ) -> Result<Self, Failure> {
        let index = match interface {
            Some(name) => nix::net::if_::if_nametoindex(name)
                .map_err(|_| Failure::usage(format!("there is no interface {name}")))?,
            None => 0,
        };
        let socket = bind(address, index, source)
            .map_err(|error| Failure::job(format!("cannot listen on {address}: {error}")))?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        let shared = Arc::new(Shared::default());
        let theirs = shared.clone();
        std::thread::Builder::new()
            .name("downlink".into())
            .spawn(move || {
                let error = read(&socket, &theirs).err();
                theirs.state.lock().error = error;
            })?;
        Ok(Self { address, shared })
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Datagrams, or runs of them, that the kernel dropped because the socket's buffer was full.
    pub(super) fn overflows(&self) -> u32 {
        self.shared.state.lock().overflows
    }

    /// Replaces `batch` with what has arrived, waiting up to `wait` if nothing has.
    pub(super) fn take(&self, batch: &mut Batch, wait: Duration) -> io::Result<()> {
        batch.bytes.clear();
        batch.lengths.clear();
        let mut state = self.shared.state.lock();
        if state.batch.lengths.is_empty() {
            self.shared.changed.wait_for(&mut state, wait);
        }
        std::mem::swap(batch, &mut state.batch);
        self.shared.changed.notify_all();
        state.error.take().map_or(Ok(()), Err)
    }
}

impl Drop for Downlink {
    fn drop(&mut self) {
        self.shared.state.lock().closed = true;
        self.shared.changed.notify_all();
    }
}

fn bind(mut address: SocketAddr, interface: u32, source: Option<Ipv4Addr>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER).is_err() {
        socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    }
    // Both only help; a kernel without them still delivers every datagram.
    let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
    let _ = setsockopt(&socket, sockopt::RxqOvfl, &1);
    socket.set_read_timeout(Some(READ_TIMEOUT))?;
    // Several receivers on one host may share a group.
    socket.set_reuse_address(address.ip().is_multicast())?;
    if let SocketAddr::V6(address) = &mut address
        && address.scope_id() == 0
    {
        address.set_scope_id(interface);
    }
    socket.bind(&address.into())?;
    match (address, source) {
        _ if !address.ip().is_multicast() => {}
        (SocketAddr::V4(group), Some(source)) => {
            socket.join_ssm_v4(&source, group.ip(), &interface_address(interface)?)?
        }
        (SocketAddr::V4(group), None) => {
            socket.join_multicast_v4_n(group.ip(), &InterfaceIndexOrAddress::Index(interface))?
        }
        (SocketAddr::V6(group), _) => socket.join_multicast_v6(group.ip(), group.scope_id())?,
    }
    Ok(socket)
}

/// A source-specific join names the interface by its address.
fn interface_address(index: u32) -> io::Result<Ipv4Addr> {
    if index == 0 {
        return Ok(Ipv4Addr::UNSPECIFIED);
    }
    let ours = |entry: &nix::ifaddrs::InterfaceAddress| {
        nix::net::if_::if_nametoindex(&entry.interface_name[..]) == Ok(index)
    };
    let address = nix::ifaddrs::getifaddrs()?
        .filter(ours)
        .find_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()));
    address.ok_or_else(|| io::Error::other("the interface has no IPv4 address"))
}

fn read(socket: &Socket, shared: &Shared) -> io::Result<()> {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    let mut control = nix::cmsg_space!(i32, u32);
    loop {
        let mut slices = [IoSliceMut::new(&mut buffer)];
        let (mut len, mut segment, mut overflows) = (0, usize::MAX, 0);
        match recvmsg::<()>(
            socket.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::empty(),
        ) {
            Ok(message) => {
                len = message.bytes;
                for control in message.cmsgs()? {
                    match control {
                        ControlMessageOwned::UdpGroSegments(size @ 1..) => segment = size as usize,
                        ControlMessageOwned::RxqOvfl(count) => overflows = count,
                        _ => {}
                    }
                }
            }
            Err(Errno::EAGAIN | Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut state = shared.state.lock();
        shared
            .changed
            .wait_while(&mut state, |State { batch, closed, .. }| {
                !*closed
                    && (batch.bytes.len() + len > BATCH_BYTES
                        || batch.lengths.len() > BATCH_DATAGRAMS)
            });
        if state.closed {
            return Ok(());
        }
        state.overflows = state.overflows.max(overflows);
        // Reserved once, so that growing does not leave smaller copies behind.
        let room = BATCH_BYTES - state.batch.bytes.len();
        state.batch.bytes.reserve_exact(room);
        state.batch.bytes.extend_from_slice(&buffer[..len]);
        state.batch.lengths.extend(
            buffer[..len]
                .chunks(segment)
                .map(|datagram| datagram.len() as u16),
        );
        shared.changed.notify_all();
    }
}
