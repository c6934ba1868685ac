//! The crate through its public API.

mod geometry;
mod libraries;
mod needed;
mod refusals;
mod support;
mod transfer;
mod wire;
