//! Where bearers end: the stand-in for the MBMS gateway and the radio network.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use mbcast_engine::{Bearer, BearerConfig, Destination, Engine};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// One way out for broadcast packets, written `tunnel:ADDRESS` or `multicast:INTERFACE`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum Downlink {
    /// Each IP packet goes whole inside UDP to this address.
    Tunnel(SocketAddr),
    /// Each packet goes as native multicast out of this interface.
    Multicast(String),
}

/// Why a downlink cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DownlinkError {
    /// The text is not a downlink.
    #[error("{0:?} is neither tunnel:IP:PORT nor multicast:INTERFACE")]
    Syntax(String),
    /// A bearer has one kind of destination.
    #[error(
        "a multicast downlink cannot be combined with another downlink, or changed while running"
    )]
    Mixed,
    /// The engine cannot send there.
    #[error("cannot use the downlink: {0}")]
    Engine(#[from] mbcast_engine::Error),
}

impl FromStr for Downlink {
    type Err = DownlinkError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let downlink = match text.split_once(':') {
            Some(("tunnel", address)) => address
                .parse()
                .ok()
                .filter(|to: &SocketAddr| to.port() != 0)
                .map(Self::Tunnel),
            Some(("multicast", interface)) if !interface.is_empty() => {
                Some(Self::Multicast(interface.to_owned()))
            }
            _ => None,
        };
        downlink.ok_or_else(|| DownlinkError::Syntax(text.to_owned()))
    }
}

impl TryFrom<String> for Downlink {
    type Error = DownlinkError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Downlink> for String {
    fn from(downlink: Downlink) -> Self {
        downlink.to_string()
    }
}

impl fmt::Display for Downlink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tunnel(address) => write!(f, "tunnel:{address}"),
            Self::Multicast(interface) => write!(f, "multicast:{interface}"),
        }
    }
}

/// The engine's form of a list of downlinks.
pub(crate) fn destination(downlinks: &[Downlink], ttl: u8) -> Result<Destination, DownlinkError> {
    if let [Downlink::Multicast(interface)] = downlinks {
        return Ok(Destination::multicast(interface, ttl));
    }
    let mut addresses = Vec::new();
    for downlink in downlinks {
        match downlink {
            Downlink::Tunnel(address) if addresses.contains(address) => {}
            Downlink::Tunnel(address) => addresses.push(*address),
            Downlink::Multicast(_) => return Err(DownlinkError::Mixed),
        }
    }
    Ok(Destination::Tunnel(addresses))
}

/// Opens bearers onto the downlinks, and keeps them in step when the list changes.
#[derive(Clone)]
pub(crate) struct Downlinks(Arc<Shared>);

struct Shared {
    engine: Engine,
    mtu: u16,
    ttl: u8,
    loss: f64,
    state: Mutex<State>,
}

struct State {
    list: Vec<Downlink>,
    bearers: HashMap<u64, Bearer>,
    next_key: u64,
}

impl Downlinks {
    pub(crate) fn new(engine: Engine, config: &crate::Config) -> Result<Self, DownlinkError> {
        let state = Mutex::new(State {
            list: config.downlinks.clone(),
            bearers: HashMap::new(),
            next_key: 0,
        });
        let loss = config.faults.downlink_loss / 100.0;
        let downlinks = Self(Arc::new(Shared {
            engine,
            mtu: config.mtu,
            ttl: config.ttl,
            loss,
            state,
        }));
        // A missing interface should stop the start, not the first session.
        downlinks.open(None)?;
        Ok(downlinks)
    }

    /// Opens a bearer, paced to `rate` bits of IP packets a second if that is given.
    pub(crate) fn open(&self, rate: Option<u64>) -> Result<DownlinkBearer, DownlinkError> {
        let mut state = self.0.state.lock();
        let mut config =
            BearerConfig::new(destination(&state.list, self.0.ttl)?).mtu(self.0.mtu.into());
        if let Some(rate) = rate {
            config = config.rate(rate);
        }
        let bearer = self.0.engine.bearer(config)?;
        if self.0.loss > 0.0 {
            bearer.set_loss(self.0.loss);
        }
        let key = state.next_key;
        state.next_key += 1;
        state.bearers.insert(key, bearer.clone());
        Ok(DownlinkBearer {
            bearer,
            key,
            downlinks: self.clone(),
        })
    }

    pub(crate) fn list(&self) -> Vec<Downlink> {
        self.0.state.lock().list.clone()
    }

    /// Edits the list of tunnels and points every open bearer at the result.
    pub(crate) fn change(
        &self,
        edit: impl FnOnce(&mut Vec<Downlink>),
    ) -> Result<(), DownlinkError> {
        let mut state = self.0.state.lock();
        let mut list = state.list.clone();
        edit(&mut list);
        if list
            .iter()
            .chain(&state.list)
            .any(|downlink| matches!(downlink, Downlink::Multicast(_)))
        {
            return Err(DownlinkError::Mixed);
        }
        let destination = destination(&list, self.0.ttl)?;
        // Tried on a bearer of its own first, so that a refusal leaves the open ones as they are.
        self.0
            .engine
            .bearer(BearerConfig::new(destination.clone()))?;
        state.list = list;
        for bearer in state.bearers.values() {
            if let Err(error) = bearer.set_destination(destination.clone()) {
                tracing::warn!(%error, "a bearer keeps its old downlinks");
            }
        }
        Ok(())
    }
}

/// An engine bearer that follows the list of downlinks. Dropping it closes the bearer.
pub(crate) struct DownlinkBearer {
    bearer: Bearer,
    key: u64,
    downlinks: Downlinks,
}

impl Deref for DownlinkBearer {
    type Target = Bearer;

    fn deref(&self) -> &Bearer {
        &self.bearer
    }
}

impl Drop for DownlinkBearer {
    fn drop(&mut self) {
        self.downlinks.0.state.lock().bearers.remove(&self.key);
        self.bearer.close();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_it_writes() {
        for text in [
            "tunnel:127.0.0.1:5000",
            "tunnel:[::1]:5000",
            "multicast:eth0",
        ] {
            assert_eq!(text.parse::<Downlink>().unwrap().to_string(), text);
        }
        for text in [
            "tunnel:127.0.0.1",
            "tunnel:127.0.0.1:0",
            "multicast:",
            "127.0.0.1:5000",
        ] {
            assert!(
                matches!(text.parse::<Downlink>(), Err(DownlinkError::Syntax(_))),
                "{text}"
            );
        }
    }

    #[test]
    fn multicast_stands_alone() {
        let list = ["multicast:eth0", "tunnel:127.0.0.1:5000"].map(|text| text.parse().unwrap());
        assert!(matches!(destination(&list, 1), Err(DownlinkError::Mixed)));
    }
}
