//! The receiving end of a benchmark's datagrams.

// The standard library has neither UDP offload nor `recvmmsg`.
#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use rustix::event::{PollFd, PollFlags, Timespec};

const MESSAGES: usize = 16;
const BUFFER: usize = 64 << 10;
/// The kernel caps it at `net.core.rmem_max`.
const SOCKET_BUFFER: usize = 64 << 20;
const SILENCE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 20_000_000,
};

/// The only control message that a sink asks for.
#[repr(C)]
struct Gro {
    header: libc::cmsghdr,
    segment: libc::c_int,
}

fn set_option(socket: &UdpSocket, option: libc::c_int, value: libc::c_int) -> io::Result<()> {
    let (fd, size) = (socket.as_raw_fd(), size_of_val(&value) as _);
    // SAFETY: the pointer and size are those of `value`.
    match unsafe { libc::setsockopt(fd, libc::SOL_UDP, option, (&raw const value).cast(), size) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Has the kernel cut each send on `socket` into datagrams of `size` bytes; 0 stops that.
pub fn segment_sends(socket: &UdpSocket, size: u16) -> io::Result<()> {
    set_option(socket, libc::UDP_SEGMENT, size.into())
}

/// A UDP receiver that takes many datagrams in a call.
#[derive(Debug)]
pub struct Sink {
    socket: UdpSocket,
    local: SocketAddr,
    buffers: Vec<u8>,
}

impl Sink {
    /// Listens on `address`. With `gro`, a run that was sent with offload arrives uncut, as it
    /// would reach a network card that segments.
    pub fn open(address: SocketAddr, gro: bool) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
        if gro {
            set_option(&socket, libc::UDP_GRO, 1)?;
        }
        Ok(Self {
            local: socket.local_addr()?,
            socket,
            buffers: vec![0; MESSAGES * BUFFER],
        })
    }

    /// Where it listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Gives `each` some datagrams, and counts them. It waits up to 20 ms for the first.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
        match self.try_receive(&mut each)? {
            0 => {
                let mut socket = [PollFd::new(&self.socket, PollFlags::IN)];
                // An interruption only shortens the wait.
                let _ = rustix::event::poll(&mut socket, Some(&SILENCE));
                self.try_receive(each)
            }
            count => Ok(count),
        }
    }

    /// As [`receive`](Self::receive), without waiting. A sink that never sleeps spares the sender
    /// the cost of waking it.
    pub fn try_receive(&mut self, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
        // SAFETY: these are integers and pointers, for which zero is valid.
        let mut slots: [(libc::iovec, Gro); MESSAGES] = unsafe { zeroed() };
        // SAFETY: as above.
        let mut headers: [libc::mmsghdr; MESSAGES] = unsafe { zeroed() };
        let buffers = self.buffers.chunks_exact_mut(BUFFER);
        for ((header, (data, gro)), buffer) in headers.iter_mut().zip(&mut slots).zip(buffers) {
            (data.iov_base, data.iov_len) = (buffer.as_mut_ptr().cast(), BUFFER);
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (data, 1);
            header.msg_hdr.msg_control = std::ptr::from_mut(gro).cast();
            header.msg_hdr.msg_controllen = size_of::<Gro>() as _;
        }
        let (fd, list, forever) = (
            self.socket.as_raw_fd(),
            headers.as_mut_ptr(),
            std::ptr::null_mut(),
        );
        // SAFETY: each header points to live memory of the length beside the pointer.
        let received = unsafe { libc::recvmmsg(fd, list, MESSAGES as _, 0, forever) };
        let Ok(received) = usize::try_from(received) else {
            let error = io::Error::last_os_error();
            return match error.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Ok(0),
                _ => Err(error),
            };
        };
        let mut count = 0;
        for (index, (header, (_, gro))) in headers[..received].iter().zip(&slots).enumerate() {
            let bytes = &self.buffers[index * BUFFER..][..header.msg_len as usize];
            let segment = if gro.segment > 0 {
                gro.segment as usize
            } else {
                BUFFER
            };
            for datagram in bytes.chunks(segment) {
                each(datagram);
                count += 1;
            }
        }
        Ok(count)
    }
}
