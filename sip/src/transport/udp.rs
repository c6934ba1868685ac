use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use mbcast_net::Tap;
use parking_lot::RwLock;

use super::{Link, Origin};
use crate::counters::Counters;
use crate::dispatch::{dispatch, reason_for};
use crate::message::{ParseError, datagram};
use crate::stack::Stack;
use crate::{Error, Event};

/// The most that a datagram holds over IPv4.
const MAX_DATAGRAM: usize = 65_507;
/// Room for the answers to a message sent to a large group. The kernel may grant less.
const SOCKET_BUFFER: usize = 4 << 20;

/// The sending side of the UDP socket, usable from any thread without waiting.
#[derive(Debug)]
pub(crate) struct Udp {
    /// Taken at shutdown, so that the port is free even while handles remain.
    socket: RwLock<Option<std::net::UdpSocket>>,
    local: SocketAddr,
    tap: Tap,
    counters: Arc<Counters>,
}

impl Udp {
    pub(crate) fn bind(
        addr: SocketAddr,
        tap: Tap,
        counters: Arc<Counters>,
    ) -> io::Result<(Arc<Self>, tokio::net::UdpSocket)> {
        let socket = std::net::UdpSocket::bind(addr)
            .map_err(|e| io::Error::new(e.kind(), format!("cannot listen on UDP {addr}: {e}")))?;
        socket.set_nonblocking(true)?;
        let options = socket2::SockRef::from(&socket);
        options.set_recv_buffer_size(SOCKET_BUFFER)?;
        options.set_send_buffer_size(SOCKET_BUFFER)?;
        let receiver = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
        let udp = Self {
            local: socket.local_addr()?,
            socket: RwLock::new(Some(socket)),
            tap,
            counters,
        };
        Ok((Arc::new(udp), receiver))
    }

    /// A full socket buffer is loss like any other, which retransmission repairs.
    pub(crate) fn send(&self, bytes: &[u8], to: SocketAddr) -> Result<(), Error> {
        if bytes.len() > MAX_DATAGRAM {
            self.counters.fault("too_large_for_udp");
            return Err(Error::TooLarge);
        }
        let socket = self.socket.read();
        let socket = socket.as_ref().ok_or(Error::Closed)?;
        // Recorded first, or the answer could be recorded before it.
        self.tap.udp_sent(self.local, to, bytes);
        let Err(error) = socket.send_to(bytes, to) else {
            return Ok(());
        };
        self.counters.fault("udp_send_failed");
        if error.kind() == io::ErrorKind::WouldBlock {
            return Ok(());
        }
        Err(Error::connect(io::Error::new(
            error.kind(),
            format!("cannot send to {to}: {error}"),
        )))
    }

    pub(crate) fn close(&self) {
        self.socket.write().take();
    }

    /// Reads datagrams until the endpoint stops.
    pub(crate) async fn receive(self: Arc<Self>, socket: tokio::net::UdpSocket, stack: Arc<Stack>) {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        let reading = async {
            loop {
                match socket.recv_from(&mut buffer).await {
                    Ok((length, source)) => self.handle(&stack, &buffer[..length], source),
                    Err(_) => self.counters.fault("udp_receive_failed"),
                }
            }
        };
        stack.stop.run_until_cancelled::<_>(reading).await;
    }

    fn handle(self: &Arc<Self>, stack: &Arc<Stack>, bytes: &[u8], source: SocketAddr) {
        self.tap.udp_received(source, self.local, bytes);
        // Clients hold a NAT open with empty lines.
        if bytes.trim_ascii().is_empty() {
            return;
        }
        let (mut head, body) = match datagram(bytes, stack.limits.max_headers) {
            Ok(message) => message,
            Err(error) => return self.counters.fault(reason_for(error)),
        };
        if bytes.len() > stack.limits.max_message_bytes {
            head.fault = Some(ParseError::TooLarge);
        }
        let link = Link::Datagram(self.clone(), source);
        let origin = Arc::new(Origin {
            link,
            source,
            local: self.local,
            names: Arc::default(),
            peer: None,
        });
        if let Some(incoming) = dispatch(stack, &origin, head, Bytes::copy_from_slice(body)) {
            match stack.queue_for(&incoming).try_reserve() {
                Ok(place) => place.send(Event::Request(incoming)),
                Err(_) => incoming.refuse_as_overloaded(),
            }
        }
    }
}
