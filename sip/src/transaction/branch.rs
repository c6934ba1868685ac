use std::fmt::Write;
use std::net::SocketAddr;

use crate::Transport;

/// RFC 3261 §8.1.1.7.
const MAGIC_COOKIE: &str = "z9hG4bK";

/// A branch that this endpoint made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Branch {
    /// Finds the transaction, and orders it among the others.
    pub(super) serial: u64,
    /// Keeps a peer from answering requests that went to someone else.
    secret: u64,
}

impl Branch {
    pub(super) fn new(serial: u64) -> Self {
        Self {
            serial,
            secret: rand::random(),
        }
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (serial, secret) = text.strip_prefix(MAGIC_COOKIE)?.split_once('.')?;
        Some(Self {
            serial: u64::from_str_radix(serial, 16).ok()?,
            secret: u64::from_str_radix(secret, 16).ok()?,
        })
    }

    pub(super) fn via(self, transport: Transport, local: SocketAddr) -> String {
        let Self { serial, secret } = self;
        let mut via = String::with_capacity(112);
        // Writing to a string cannot fail.
        let _ = write!(
            via,
            "SIP/2.0/{} {local};branch={MAGIC_COOKIE}{serial:x}.{secret:x};rport",
            transport.as_str()
        );
        via
    }
}
