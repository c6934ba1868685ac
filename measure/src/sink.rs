//! The receiving end of a benchmark's datagrams.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt,
};
use rustix::event::{PollFd, PollFlags, Timespec};

const MESSAGES: usize = 16;
const BUFFER: usize = 64 << 10;
/// The kernel caps it at `net.core.rmem_max`.
const SOCKET_BUFFER: usize = 64 << 20;
const SILENCE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 20_000_000,
};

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
            setsockopt(&socket, sockopt::UdpGroSegment, &true)?;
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
        // Made anew, because the kernel overwrites the room that each has for control messages.
        let mut headers = MultiHeaders::<()>::preallocate(MESSAGES, Some(nix::cmsg_space!(i32)));
        let mut buffers = self.buffers.chunks_exact_mut(BUFFER);
        let mut slices: [_; MESSAGES] =
            std::array::from_fn(|_| [IoSliceMut::new(buffers.next().unwrap_or_default())]);
        let fd = self.socket.as_raw_fd();
        let messages = match recvmmsg(fd, &mut headers, &mut slices, MsgFlags::empty(), None) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(0),
            received => received?,
        };
        let mut count = 0;
        for message in messages {
            let segment = message.cmsgs()?.find_map(|control| match control {
                ControlMessageOwned::UdpGroSegments(size @ 1..) => Some(size as usize),
                _ => None,
            });
            let bytes = message.iovs().next().unwrap_or_default();
            for datagram in bytes.chunks(segment.unwrap_or(BUFFER)) {
                each(datagram);
                count += 1;
            }
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_cut_into_its_datagrams_also_after_single_ones() -> io::Result<()> {
        for gro in [false, true] {
            let mut sink = Sink::open(([127, 0, 0, 1], 0).into(), gro)?;
            let sender = UdpSocket::bind("127.0.0.1:0")?;
            for (segment, expected) in [(0, &[250][..]), (100, &[100, 100, 50])] {
                setsockopt(&sender, sockopt::UdpGsoSegment, &segment)?;
                sender.send_to(&[7; 250], sink.local_addr())?;
                let mut lengths = Vec::new();
                for _ in 0..3000 {
                    sink.receive(|datagram| lengths.push(datagram.len()))?;
                    if lengths.iter().sum::<usize>() == 250 {
                        break;
                    }
                }
                assert_eq!(lengths, expected);
            }
        }
        Ok(())
    }
}
