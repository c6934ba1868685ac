//! The C structures of `sendmsg` and `recvmsg`, which both back ends use.

use std::mem::{offset_of, zeroed};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use libc::{cmsghdr, iovec, msghdr, sockaddr_in, sockaddr_in6};
use socket2::SockAddr;

use crate::shard::Transmit;

/// How many sends go into the kernel at once.
pub(super) const SENDS_PER_CALL: usize = 64;
/// No send blocks the shard, and a closed connection raises no signal.
pub(super) const SEND_FLAGS: libc::c_int = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
/// Room for the largest address, rounded so that the control data after it is aligned.
pub(super) const NAME_LEN: usize = size_of::<sockaddr_in6>().next_multiple_of(8);
/// Room for the one control message that is asked for, `UDP_GRO`.
pub(super) const CONTROL_LEN: usize = size_of::<cmsghdr>() + 8;

#[repr(C)]
struct SegmentSize {
    header: cmsghdr,
    size: u16,
}

/// What the header of one send points to.
pub(super) struct Parts {
    address: SockAddr,
    data: iovec,
    control: SegmentSize,
}

pub(super) fn empty_header() -> msghdr {
    // SAFETY: `msghdr` is integers and pointers, for which zero is valid.
    unsafe { zeroed() }
}

impl Parts {
    pub(super) fn for_one_call() -> Vec<Self> {
        (0..SENDS_PER_CALL).map(|_| Self::new()).collect()
    }

    fn new() -> Self {
        // SAFETY: `cmsghdr` is integers, for which zero is valid.
        let mut header: cmsghdr = unsafe { zeroed() };
        header.cmsg_len = (size_of::<cmsghdr>() + size_of::<u16>()) as _;
        header.cmsg_level = libc::SOL_UDP;
        header.cmsg_type = libc::UDP_SEGMENT;
        Self {
            address: SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into(),
            data: iovec {
                iov_base: std::ptr::null_mut(),
                iov_len: 0,
            },
            control: SegmentSize { header, size: 0 },
        }
    }

    /// The header for `transmit`. It points into `self` and the transmit's bytes, so both must
    /// stay as they are until the send has completed.
    pub(super) fn describe(&mut self, transmit: &Transmit<'_>) -> msghdr {
        let mut header = empty_header();
        self.data.iov_base = transmit.bytes.as_ptr().cast_mut().cast();
        self.data.iov_len = transmit.bytes.len();
        header.msg_iov = &raw mut self.data;
        header.msg_iovlen = 1;
        if let Some(to) = transmit.to {
            self.address = to.into();
            header.msg_name = self.address.as_ptr().cast_mut().cast();
            header.msg_namelen = self.address.len();
        }
        if let Some(size) = transmit.segment {
            self.control.size = size;
            header.msg_control = (&raw mut self.control).cast();
            header.msg_controllen = size_of::<SegmentSize>() as _;
        }
        header
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// The address in a `sockaddr` that the kernel wrote. IPv4 on an IPv6 socket comes out as IPv4.
pub(super) fn read_address(name: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(field(name, offset_of!(sockaddr_in, sin_port))?);
    match u16::from_ne_bytes(field(name, 0)?).into() {
        libc::AF_INET => {
            let ip: [u8; 4] = field(name, offset_of!(sockaddr_in, sin_addr))?;
            Some((ip, port).into())
        }
        libc::AF_INET6 => {
            let ip = Ipv6Addr::from(field::<16>(name, offset_of!(sockaddr_in6, sin6_addr))?);
            let scope = u32::from_ne_bytes(field(name, offset_of!(sockaddr_in6, sin6_scope_id))?);
            Some(match ip.to_ipv4_mapped() {
                Some(ip) => (ip, port).into(),
                None => SocketAddrV6::new(ip, port, 0, scope).into(),
            })
        }
        _ => None,
    }
}

/// The size of each datagram, if the control data says that the kernel has joined several.
pub(super) fn read_segment(control: &[u8]) -> Option<usize> {
    let int = |at| field(control, at).map(libc::c_int::from_ne_bytes);
    let level = int(offset_of!(cmsghdr, cmsg_level))?;
    let kind = int(offset_of!(cmsghdr, cmsg_type))?;
    let size = usize::try_from(int(size_of::<cmsghdr>())?).ok()?;
    ((level, kind) == (libc::SOL_UDP, libc::UDP_GRO)).then_some(size)
}
