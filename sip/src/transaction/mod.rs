//! Matches responses to requests, retransmits and times out (RFC 3261 §17, RFC 6026).

mod branch;
mod client;
mod invite;
mod server;
mod transmit;

pub(crate) use client::{ClientId, Clients, Done, Failed};
pub(crate) use server::{Opened, ServerKey, Servers};
