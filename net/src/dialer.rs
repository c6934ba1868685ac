//! Opens outgoing connections.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::stream::Transport;
use crate::{Stream, Tap, Tls};

type Filter = dyn Fn(&str, SocketAddr) -> bool + Send + Sync;

/// How to open connections. Cheap to clone.
#[derive(Clone)]
pub struct Dialer {
    tls: Option<Tls>,
    tap: Tap,
    timeout: Duration,
    filter: Option<Arc<Filter>>,
    via: Option<SocketAddr>,
}

impl Default for Dialer {
    fn default() -> Self {
        Self::new()
    }
}

impl Dialer {
    /// Dials any address within 10 s, and trusts the operating system's authorities.
    pub fn new() -> Self {
        Self {
            tls: None,
            tap: Tap::default(),
            timeout: Duration::from_secs(10),
            filter: None,
            via: None,
        }
    }

    /// Uses this trust and client certificate for secure connections.
    #[must_use]
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Records the connections' traffic in `tap`.
    #[must_use]
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }

    /// Limits name resolution, connecting and the handshake together.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Dials only where `allowed(host, address)` holds, asked after name resolution.
    /// A host with no allowed address fails with [`ErrorKind::PermissionDenied`].
    #[must_use]
    pub fn allow(
        mut self,
        allowed: impl Fn(&str, SocketAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.filter = Some(Arc::new(allowed));
        self
    }

    /// Has [`connect`](Self::connect) dial `address`, whatever host and port it is given.
    #[must_use]
    pub fn via(mut self, address: SocketAddr) -> Self {
        self.via = Some(address);
        self
    }

    /// Connects to a host name or IP address, with TLS if `secure`. An error names the host.
    pub async fn connect(&self, host: &str, port: u16, secure: bool) -> io::Result<Stream> {
        let bare = host.trim_start_matches('[').trim_end_matches(']');
        let open = Box::pin(async {
            let addresses = match self.via {
                Some(address) => vec![address],
                None => tokio::net::lookup_host((bare, port)).await?.collect(),
            };
            self.open(bare, addresses, secure).await
        });
        self.in_time(format!("{host}:{port}"), open).await
    }

    /// Connects to `addr`, with TLS if there is a `server_name` for its certificate to match.
    pub async fn connect_as(
        &self,
        addr: SocketAddr,
        server_name: Option<&str>,
    ) -> io::Result<Stream> {
        let host = server_name.map_or_else(|| addr.ip().to_string(), String::from);
        let open = Box::pin(self.open(&host, vec![addr], server_name.is_some()));
        self.in_time(addr.to_string(), open).await
    }

    /// `open` is boxed, or every task that awaits this would keep room for the TLS state.
    async fn in_time(
        &self,
        peer: String,
        open: Pin<Box<impl Future<Output = io::Result<Stream>>>>,
    ) -> io::Result<Stream> {
        tokio::time::timeout(self.timeout, open)
            .await
            .unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
            .map_err(|e| io::Error::new(e.kind(), format!("cannot connect to {peer}: {e}")))
    }

    async fn open(
        &self,
        host: &str,
        mut addresses: Vec<SocketAddr>,
        secure: bool,
    ) -> io::Result<Stream> {
        if let Some(allowed) = &self.filter {
            addresses.retain(|&address| allowed(host, address));
            if addresses.is_empty() {
                return Err(io::Error::new(
                    ErrorKind::PermissionDenied,
                    "not an allowed host",
                ));
            }
        }
        let tcp = TcpStream::connect(&addresses[..]).await?;
        let transport = if secure {
            let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
            let tls = self.tls.as_ref().map_or_else(|| system_trust(), Ok)?;
            let tls = TlsConnector::from(tls.client_config())
                .connect(name, tcp)
                .await?;
            Transport::Tls(Box::new(tls.into()))
        } else {
            Transport::Plain(tcp)
        };
        Stream::new(transport, self.tap.clone(), None)
    }
}

fn system_trust() -> io::Result<&'static Tls> {
    static TRUST: OnceLock<Result<Tls, String>> = OnceLock::new();
    let trust = TRUST.get_or_init(|| Tls::from_pem(None, None).map_err(|e| e.to_string()));
    trust.as_ref().map_err(|e| io::Error::other(e.clone()))
}

impl std::fmt::Debug for Dialer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (f.debug_struct("Dialer").field("tls", &self.tls)).finish_non_exhaustive()
    }
}
