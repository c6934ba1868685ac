//! The BM-SC through its sockets.
#![allow(clippy::unwrap_used)]

mod mb2;
mod xmb;
