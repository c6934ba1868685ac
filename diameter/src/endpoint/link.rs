//! A connection that is dialled again whenever it is lost.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mbcast_net::{Dialer, Stream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::{Connection, Shared, connect};
use crate::CloseReason;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// RFC 6733 2.1, with the port for TLS as its errata correct it.
const PORT: u16 = 3868;
const TLS_PORT: u16 = 5868;

/// Where a peer listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    host: String,
    port: u16,
    tls: bool,
}

/// Text that is not a [`Target`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an address such as 127.0.0.1:3868")]
pub struct TargetError(String);

impl Target {
    /// Reads `host`, `host:port` or `[IPv6 address]:port`. The port defaults to 3868, or to 5868
    /// with TLS.
    pub fn parse(address: &str, tls: bool) -> Result<Self, TargetError> {
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !address.ends_with(']') => (host, port.parse().unwrap_or(0)),
            _ => (address, if tls { TLS_PORT } else { PORT }),
        };
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let sound = match host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok(),
            None => !host.is_empty() && host.bytes().all(is_name),
        };
        if !sound || port == 0 {
            return Err(TargetError(address.to_owned()));
        }
        let host = host.to_owned();
        Ok(Self { host, port, tls })
    }

    pub(super) async fn open(&self, dialer: &Dialer) -> io::Result<Stream> {
        dialer.connect(&self.host, self.port, self.tls).await
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// Whether a dialled peer is connected.
#[derive(Clone, Debug)]
pub enum LinkState {
    /// Not connected, and why not; no reason during the first attempt.
    Down(Option<CloseReason>),
    /// Connected, with capabilities exchanged.
    Up(Connection),
}

impl LinkState {
    /// The connection, while there is one.
    pub fn connection(&self) -> Option<&Connection> {
        match self {
            Self::Up(connection) => Some(connection),
            Self::Down(_) => None,
        }
    }

    /// Why the last attempt failed or the last connection ended, while there is no connection.
    pub fn failure(&self) -> Option<&CloseReason> {
        match self {
            Self::Up(_) => None,
            Self::Down(reason) => reason.as_ref(),
        }
    }
}

pub(super) async fn keep(
    shared: &Arc<Shared>,
    dialer: &Dialer,
    target: &Target,
    state: &watch::Sender<LinkState>,
) {
    let longest = shared.node.timers.max_redial;
    let mut pause = FIRST_PAUSE;
    loop {
        let reason = match connect(shared, dialer, target).await {
            Ok(connection) => {
                let opened = Instant::now();
                state.send_replace(LinkState::Up(connection.clone()));
                let reason = connection.closed().await;
                // A peer that accepts and then drops each connection is backed off from too.
                if opened.elapsed() > longest {
                    pause = FIRST_PAUSE;
                }
                reason
            }
            Err(reason) => reason,
        };
        // A shutdown ends the connection too, and may be seen here first.
        if !shared.stop.is_cancelled() && state.borrow().failure() != Some(&reason) {
            tracing::warn!(peer = %target, %reason, "Diameter peer is down; dialling again");
        }
        state.send_replace(LinkState::Down(Some(reason)));
        // Spread out, so that nodes that lost the same peer do not all call it at once.
        sleep(pause.min(longest).mul_f64(rand::random_range(0.75..=1.0))).await;
        pause = longest.min(pause * 2);
    }
}
