//! Wires the services of one process together, as a configuration asks.

mod addresses;
mod admin;
pub(crate) mod audit;
mod base;
mod broadcast;
mod bucket;
pub(crate) mod certificates;
pub(crate) mod cluster;
mod key_sets;
pub(crate) mod life;
mod server;

pub(crate) use addresses::Addresses;
pub(crate) use admin::{CaptureBounds, watch_bmsc};
pub(crate) use base::Base;
pub(crate) use broadcast::{reachable, start_bmsc};
pub(crate) use bucket::Bucket;
pub(crate) use server::Deployment;
