//! An established connection, with or without TLS.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use x509_parser::extensions::GeneralName;

use crate::room::{Place, Tenancy};
use crate::{Hold, Tap};

/// Who is at the other end of a connection. HTTP handlers find it in the request's extensions.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Peer {
    /// The other end's address.
    pub addr: SocketAddr,
    /// This end's address.
    pub local: SocketAddr,
    /// Whether the connection uses TLS.
    pub secure: bool,
    /// The DNS names in the other end's verified certificate, in lower case, or its common name
    /// if it lists none. Empty if it gave no certificate.
    pub names: Arc<[String]>,
    /// The node that [passed the connection on](Stream::relay), if one did.
    pub relay: Option<IpAddr>,
    pub(crate) place: Option<Place>,
}

impl Peer {
    /// The other end's host as this one sees it. That is the relay, if it came to that by loopback.
    pub fn host(&self) -> IpAddr {
        let own = self.addr.ip().to_canonical();
        (self.relay.filter(|_| own.is_loopback())).map_or(own, |relay| relay.to_canonical())
    }

    /// Keeps a full listener from closing this connection while the result lives.
    pub fn hold(&self) -> Hold {
        Place::hold(self.place.as_ref())
    }

    /// Keeps a full listener from ever closing this connection, as its peer has proved who it is.
    pub fn keep(&self) {
        self.place.iter().for_each(Place::keep);
    }
}

/// A connection. What passes through it goes to its [`Tap`], in clear.
#[derive(Debug)]
pub struct Stream {
    transport: Transport,
    pub(crate) peer: Peer,
    tap: Tap,
    tenancy: Option<Tenancy>,
}

#[derive(Debug)]
pub(crate) enum Transport {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Stream {
    pub(crate) fn new(
        transport: Transport,
        tap: Tap,
        tenancy: Option<Tenancy>,
    ) -> io::Result<Self> {
        let (tcp, certificate) = match &transport {
            Transport::Plain(tcp) => (tcp, None),
            Transport::Tls(tls) => {
                let (tcp, state) = tls.get_ref();
                (tcp, state.peer_certificates().and_then(<[_]>::first))
            }
        };
        tcp.set_nodelay(true)?;
        let peer = Peer {
            addr: tcp.peer_addr()?,
            local: tcp.local_addr()?,
            secure: matches!(transport, Transport::Tls(_)),
            names: certificate.map(|der| names(der)).unwrap_or_default().into(),
            relay: None,
            place: tenancy.as_ref().map(|tenancy| tenancy.place.clone()),
        };
        Ok(Self {
            transport,
            peer,
            tap,
            tenancy,
        })
    }

    /// The other end.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    fn check_place(&self, cx: &Context<'_>) -> io::Result<()> {
        match self
            .tenancy
            .as_ref()
            .map(|own| own.place.poll_displaced(cx))
        {
            Some(Poll::Ready(error)) => Err(error),
            _ => Ok(()),
        }
    }

    fn writer(&mut self) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        match &mut self.transport {
            Transport::Plain(tcp) => Pin::new(tcp),
            Transport::Tls(tls) => Pin::new(tls),
        }
    }
}

fn names(der: &[u8]) -> Vec<String> {
    let Ok((_, certificate)) = x509_parser::parse_x509_certificate(der) else {
        return Vec::new();
    };
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let mut names: Vec<&str> = (alternatives.iter())
        .flat_map(|extension| &extension.value.general_names)
        .filter_map(|name| match name {
            GeneralName::DNSName(name) => Some(*name),
            _ => None,
        })
        .collect();
    if names.is_empty() {
        let common = certificate.subject().iter_common_name();
        names.extend(common.filter_map(|name| name.as_str().ok()));
    }
    names.into_iter().map(str::to_ascii_lowercase).collect()
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_place(cx)?;
        let before = buf.filled().len();
        ready!(match &mut self.transport {
            Transport::Plain(tcp) => Pin::new(tcp).poll_read(cx, buf),
            Transport::Tls(tls) => Pin::new(tls).poll_read(cx, buf),
        })?;
        (self.tap).tcp_received(self.peer.addr, self.peer.local, &buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_place(cx)?;
        let written = ready!(self.writer().poll_write(cx, buf))?;
        (self.tap).tcp_sent(self.peer.local, self.peer.addr, &buf[..written]);
        Poll::Ready(Ok(written))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check_place(cx)?;
        let written = ready!(self.writer().poll_write_vectored(cx, bufs))?;
        if self.tap.is_on() {
            let mut bytes = Vec::with_capacity(written);
            for buf in bufs {
                bytes.extend_from_slice(&buf[..buf.len().min(written - bytes.len())]);
            }
            self.tap.tcp_sent(self.peer.local, self.peer.addr, &bytes);
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer().poll_shutdown(cx)
    }
}
