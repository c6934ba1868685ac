//! Accepts connections, up to a limit.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::room::{Room, Tenancy};
use crate::stream::Transport;
use crate::{ClientAuth, Stream, Tap, Tls, TlsError};

const DEFAULT_MAX_CONNECTIONS: usize = 20_000;
const BACKLOG: u32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// An accept error such as a lack of descriptors would otherwise repeat without pause.
const ERROR_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
struct Secret([u8; 32]);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A listening TCP socket.
///
/// At its limit, it closes its oldest connection that is neither [held](crate::Peer::hold) nor
/// [kept](crate::Peer::keep) to let a new one in.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    local: SocketAddr,
    tls: Option<(Tls, ClientAuth)>,
    relay_secret: Option<Secret>,
    tap: Tap,
    limit: usize,
    room: Arc<Room>,
}

impl Listener {
    /// Listens on `addr`, in clear. Must be called inside a tokio runtime. An error names `addr`.
    pub fn bind(addr: SocketAddr) -> io::Result<Self> {
        let listen = || {
            let socket = match addr {
                SocketAddr::V4(_) => TcpSocket::new_v4()?,
                SocketAddr::V6(_) => TcpSocket::new_v6()?,
            };
            socket.set_reuseaddr(true)?;
            socket.bind(addr)?;
            socket.listen(BACKLOG)
        };
        let socket = listen()
            .map_err(|e| io::Error::new(e.kind(), format!("cannot listen on {addr}: {e}")))?;
        Ok(Self {
            local: socket.local_addr()?,
            socket,
            tls: None,
            relay_secret: None,
            tap: Tap::default(),
            limit: DEFAULT_MAX_CONNECTIONS,
            room: Arc::default(),
        })
    }

    /// Speaks TLS. Fails if `tls` lacks what `clients` needs.
    pub fn tls(mut self, tls: Tls, clients: ClientAuth) -> Result<Self, TlsError> {
        tls.check_server(clients)?;
        self.tls = Some((tls, clients));
        Ok(self)
    }

    /// Takes only connections that a node which knows `secret` [passes on](Stream::relay). The
    /// [`Peer`](crate::Peer) of each is then its far end.
    #[must_use]
    pub fn relayed(mut self, secret: [u8; 32]) -> Self {
        self.relay_secret = Some(Secret(secret));
        self
    }

    /// Records the connections' traffic in `tap`.
    #[must_use]
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }

    /// Limits the connections open at once; 20,000 by default.
    #[must_use]
    pub fn max_connections(mut self, limit: usize) -> Self {
        self.limit = limit;
        self
    }

    /// The address in use, with the port that the system chose for port 0.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Whether connections use TLS.
    pub fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    /// Waits for the next connection. Safe to cancel. Passing errors are logged and waited out.
    pub async fn accept(&self) -> Incoming {
        loop {
            let (tcp, addr) = match self.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(listener = %self.local, %error, "cannot accept a connection");
                    tokio::time::sleep(ERROR_PAUSE).await;
                    continue;
                }
            };
            if let Some(tenancy) = self.room.enter(self.limit) {
                return Incoming {
                    tcp,
                    addr,
                    tls: self.tls.clone(),
                    relay_secret: self.relay_secret,
                    tap: self.tap.clone(),
                    tenancy,
                };
            }
        }
    }
}

/// A connection before its handshake. Call [`establish`](Self::establish) in the connection's own
/// task, so that a slow peer holds up no other.
#[derive(Debug)]
pub struct Incoming {
    tcp: TcpStream,
    addr: SocketAddr,
    tls: Option<(Tls, ClientAuth)>,
    relay_secret: Option<Secret>,
    tap: Tap,
    tenancy: Tenancy,
}

impl Incoming {
    /// The other end's address.
    pub fn peer_addr(&self) -> SocketAddr {
        self.addr
    }

    /// Whether the listener is full. If so, refuse in the protocol's terms and close.
    pub fn is_over_limit(&self) -> bool {
        self.tenancy.over_limit
    }

    /// Completes the TLS handshake, if any, within 10 s.
    pub async fn establish(self) -> io::Result<Stream> {
        let transport = match self.tls {
            None => Transport::Plain(self.tcp),
            Some((tls, clients)) => {
                let config = tls.server_config(clients).map_err(io::Error::other)?;
                // Boxed, or every task that awaits this would keep room for the TLS state.
                let handshake = Box::pin(TlsAcceptor::from(config).accept(self.tcp));
                let tls = tokio::select! {
                    tls = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake) => tls??,
                    error = poll_fn(|cx| self.tenancy.place.poll_displaced(cx)) => return Err(error),
                };
                Transport::Tls(Box::new(tls.into()))
            }
        };
        let mut stream = Stream::new(transport, self.tap, Some(self.tenancy))?;
        if let Some(Secret(secret)) = &self.relay_secret {
            stream.peer = Box::pin(crate::relay::hear(&mut stream, secret)).await?;
        }
        Ok(stream)
    }
}
