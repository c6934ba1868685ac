//! The MCData procedures from end to end: clients, server, content store, engine and BM-SC,
//! through real sockets and with credentials demanded.
#![allow(clippy::unwrap_used)]

mod bearers;
mod directory;
mod emergency;
mod files;
mod forwarding;
mod handles;
mod identity;
#[path = "../launch/mod.rs"]
mod launch;
#[path = "../common/member.rs"]
mod member;
mod message_store;
mod planning;
mod protection;
mod release;
mod sessions;
mod short_data;
mod system;
mod terminal;
mod tmgis;
#[path = "../common/traffic.rs"]
mod traffic;
