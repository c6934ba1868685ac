//! Passes an established connection on to another node, which learns who is at its far end.
//!
//! The passing node first sends a shared secret, and then the far end's address, whether it uses
//! TLS, and the names in its certificate: a count of fields, and each with its length before it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::stall::STALL_LIMIT;
use crate::{Peer, Stream};

const INTRODUCTION_TIMEOUT: Duration = Duration::from_secs(10);
const BUFFER_BYTES: usize = 32 << 10;

impl Stream {
    /// Joins this connection to `onward`, which leads to a [relayed](crate::Listener::relayed)
    /// listener, until that closes it.
    pub async fn relay(self, mut onward: Stream, secret: &[u8; 32]) -> io::Result<()> {
        // Only the far listener can tell whether the connection is idle.
        self.peer().keep();
        onward.write_all(&introduction(self.peer(), secret)).await?;
        onward.flush().await?;
        let ((from_caller, to_caller), (from_server, to_server)) =
            (tokio::io::split(self), tokio::io::split(onward));
        let mut answers = std::pin::pin!(pump(from_server, to_caller));
        tokio::select! {
            ended = &mut answers => ended,
            // The server may have answered before it had read everything.
            _ = pump(from_caller, to_server) => answers.await,
        }
    }
}

async fn pump(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        timeout(STALL_LIMIT, to.write_all(&buffer[..count])).await??;
        timeout(STALL_LIMIT, to.flush()).await??;
    }
    timeout(STALL_LIMIT, to.shutdown()).await?
}

fn introduction(peer: &Peer, secret: &[u8; 32]) -> Vec<u8> {
    let own = [peer.addr.to_string(), peer.secure.to_string()];
    // No DNS name is longer.
    let names = peer.names.iter().filter(|name| name.len() <= 255);
    let fields: Vec<_> = own.iter().chain(names).take(255).collect();
    let mut bytes = [&secret[..], &[fields.len() as u8]].concat();
    for field in fields {
        bytes.push(field.len() as u8);
        bytes.extend(field.as_bytes());
    }
    bytes
}

/// Reads the introduction, and gives the far end in place of the node that passed it on.
pub(crate) async fn hear(stream: &mut Stream, secret: &[u8; 32]) -> io::Result<Peer> {
    let fields = timeout(INTRODUCTION_TIMEOUT, read_fields(stream, secret)).await??;
    let ([addr, secure, names @ ..], hop) = (&fields[..], stream.peer()) else {
        return Err(ErrorKind::InvalidData.into());
    };
    Ok(Peer {
        addr: addr.parse().map_err(io::Error::other)?,
        local: hop.local,
        secure: secure.parse().map_err(io::Error::other)?,
        names: names.into(),
        relay: Some(hop.addr.ip()),
        place: hop.place.clone(),
    })
}

async fn read_fields(stream: &mut Stream, secret: &[u8; 32]) -> io::Result<Vec<String>> {
    let mut shown = [0; 32];
    stream.read_exact(&mut shown).await?;
    if !bool::from(shown.ct_eq(secret)) {
        return Err(io::Error::new(
            ErrorKind::PermissionDenied,
            "it is not from a node",
        ));
    }
    let mut fields = Vec::new();
    for _ in 0..stream.read_u8().await? {
        let mut field = vec![0; stream.read_u8().await?.into()];
        stream.read_exact(&mut field).await?;
        fields.push(String::from_utf8(field).map_err(io::Error::other)?);
    }
    Ok(fields)
}
