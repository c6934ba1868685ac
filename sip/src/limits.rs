use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What an endpoint accepts and holds.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Limits {
    /// Head and body together. A larger request gets 513.
    pub max_message_bytes: usize,
    /// Header fields in a message. A request with more gets 513.
    pub max_headers: usize,
    /// Connections on each listener, and dialled ones. The next gets 503.
    pub max_connections: usize,
    /// Unsent bytes on one connection. Past this, requests to it fail; at twice this it is no
    /// longer read.
    pub max_queued_bytes: usize,
    /// Unsent and half-received bytes on all connections. Past this, each keeps only 16 KiB.
    pub max_buffered_bytes: usize,
    /// Unanswered requests, in each direction. The next to arrive gets 503.
    pub max_transactions: usize,
    /// Sessions and subscriptions.
    pub max_dialogs: usize,
    /// How long a connection may stay silent. A keep-alive counts as traffic.
    #[serde(with = "humantime_serde")]
    pub max_idle: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            // The largest MCData payload is 64 KiB; a list of 5,000 chosen members also fits.
            max_message_bytes: 256 << 10,
            max_headers: 128,
            max_connections: 20_000,
            // A message to 10,000 members behind one proxy.
            max_queued_bytes: 32 << 20,
            max_buffered_bytes: 128 << 20,
            max_transactions: 100_000,
            max_dialogs: 100_000,
            // Twice the usual hour between registrations.
            max_idle: Duration::from_hours(2),
        }
    }
}
