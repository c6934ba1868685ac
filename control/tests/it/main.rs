//! The server on loopback, driven by handsets that build each request by hand.

#![allow(clippy::unwrap_used)]

mod admin;
mod congestion;
mod durability;
mod emergency;
mod fixture;
mod handset;
mod import;
mod ipcon;
mod logon;
mod message_store;
mod reports;
mod sessions;
mod short_data;
