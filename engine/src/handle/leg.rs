//! Legs: one member's MSRP session in a relay.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use mbcast_net::Tls;
use mbcast_signalling::msrp::Uri;
use rustls::ClientConnection;
use rustls::pki_types::ServerName;

use super::relay::{SEND_BYTES, send_pieces};
use crate::engine::Place;
use crate::shard::{Command, Dial, LegSetup, LegShared, MsrpCommand, SessionId};
use crate::window::Window;
use crate::{Chunk, Error, LegId, Relay, sys};

/// Which way messages go on a leg, as the member's SDP says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// The member sends and receives.
    SendRecv,
    /// The member only sends: nothing is forwarded to it.
    SendOnly,
    /// The member only receives: what it sends gets 403.
    RecvOnly,
}

/// The settings of a [`Leg`].
#[derive(Clone, Debug)]
#[must_use]
pub struct LegConfig {
    direction: Direction,
    unicast: bool,
    tls: bool,
    host: Option<String>,
}

impl LegConfig {
    /// A leg over plain TCP whose member is served by unicast.
    pub fn new(direction: Direction) -> Self {
        Self {
            direction,
            unicast: true,
            tls: false,
            host: None,
        }
    }

    /// Whether what the relay forwards goes to this member by unicast.
    pub fn unicast(mut self, unicast: bool) -> Self {
        self.unicast = unicast;
        self
    }

    /// Gives the leg an `msrps` path, to which only a TLS connection can be bound.
    pub fn tls(mut self, tls: bool) -> Self {
        self.tls = tls;
        self
    }

    /// The host in the leg's path, in place of the listener's IP address.
    pub fn host(mut self, host: impl Into<String>) -> Self {
        self.host = Some(host.into());
        self
    }
}

/// The bytes of message bodies that a leg has carried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LegStats {
    /// Taken from the member.
    pub received_bytes: u64,
    /// Sent to it by unicast.
    pub sent_bytes: u64,
}

/// One member's MSRP session.
///
/// What is forwarded before the member connects is kept for it. When this is dropped, a connected
/// member still gets what is queued.
pub struct Leg {
    place: Place,
    id: u64,
    path: String,
    local: SocketAddr,
    shared: Arc<LegShared>,
    window: Arc<Window>,
}

impl Relay {
    /// Adds a leg, with a path that cannot be guessed.
    pub fn leg(&self, config: LegConfig) -> Result<Leg, Error> {
        let local = self.place.site().msrp[usize::from(config.tls)].ok_or_else(|| {
            let transport = if config.tls { "TLS" } else { "TCP" };
            Error::invalid(format!(
                "the engine does not listen for MSRP over {transport}"
            ))
        })?;
        let host = config.host.unwrap_or_else(|| local.ip().to_string());
        let name = format!("{:032x}", rand::random::<u128>());
        let path = Uri::new(config.tls, &host, local.port(), &name).to_string();
        check_path(&path)?;
        let mut session = SessionId::default();
        session.copy_from_slice(name.as_bytes());
        let leg = Leg {
            place: self.place.clone(),
            id: self.place.engine.new_ids(1),
            path: path.clone(),
            local,
            shared: Arc::default(),
            window: Window::new(SEND_BYTES),
        };
        let setup = Box::new(LegSetup {
            relay: self.id,
            session,
            path,
            direction: config.direction,
            unicast: config.unicast,
            secure: config.tls,
            shared: leg.shared.clone(),
        });
        (self.place).send(Command::Msrp(MsrpCommand::OpenLeg(leg.id, setup)))?;
        Ok(leg)
    }
}

fn check_path(path: &str) -> Result<(), Error> {
    let printable = path.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    match Uri::parse(path) {
        Some(_) if printable && path.len() <= 1024 => Ok(()),
        _ => Err(Error::invalid("not a valid MSRP path")),
    }
}

impl Leg {
    /// The name by which events know it.
    pub fn id(&self) -> LegId {
        LegId(self.id)
    }

    /// Its MSRP URI, for `a=path`. Whoever knows this can bind the session.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Where its member is to connect.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// What it has carried so far.
    pub fn stats(&self) -> LegStats {
        LegStats {
            received_bytes: self.shared.received_bytes.get(),
            sent_bytes: self.shared.sent_bytes.get(),
        }
    }

    /// Starts or stops forwarding to this member by unicast, from the next chunk on.
    pub fn set_unicast(&self, unicast: bool) {
        (self.place).post(Command::Msrp(MsrpCommand::SetUnicast(self.id, unicast)));
    }

    /// Connects to a member that answered `a=setup:passive` (RFC 6135). An event tells how it went.
    pub fn connect(&self, to: SocketAddr, remote_path: &str) -> Result<(), Error> {
        self.dial(to, remote_path, None)
    }

    /// As [`connect`](Self::connect), over TLS. The member must show a certificate for `name`
    /// that `tls` trusts.
    pub fn connect_tls(
        &self,
        to: SocketAddr,
        remote_path: &str,
        tls: &Tls,
        name: &str,
    ) -> Result<(), Error> {
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| Error::invalid(format!("`{name}` is not a host name")))?;
        let tls = ClientConnection::new(tls.client_config(), name)
            .map_err(|error| Error::invalid(format!("cannot start TLS: {error}")))?;
        self.dial(to, remote_path, Some(tls.into()))
    }

    fn dial(
        &self,
        to: SocketAddr,
        path: &str,
        tls: Option<rustls::Connection>,
    ) -> Result<(), Error> {
        check_path(path)?;
        let dial = Box::new(Dial {
            socket: sys::dial(to).map_err(Error::os(format!("connect to {to}")))?,
            peer: to,
            tls,
            remote_path: path.into(),
        });
        (self.place).send(Command::Msrp(MsrpCommand::Dial(self.id, dial)))
    }

    /// Sends a chunk to this member alone, even if it listens to a bearer, waiting for room if
    /// need be.
    pub async fn send(&self, chunk: Chunk) -> Result<(), Error> {
        let command = |block| match self.shared.closed.load(SeqCst) {
            true => Err(Error::Closed),
            false => Ok(MsrpCommand::SendTo(self.id, block)),
        };
        send_pieces(&chunk, &self.place, &self.window, command).await
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        (self.place).post(Command::Msrp(MsrpCommand::CloseLeg(self.id)));
    }
}

// The path is a credential, and is left out.
impl fmt::Debug for Leg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Leg({})", self.id)
    }
}
