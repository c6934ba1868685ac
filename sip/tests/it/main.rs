//! The endpoint against itself, and against peers that write SIP by hand.
#![allow(clippy::unwrap_used)]

mod connections;
mod dialogs;
mod limits;
mod onward;
mod peer;
mod proxies;
mod udp;
