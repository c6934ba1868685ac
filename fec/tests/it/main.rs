//! The crate through its public API.

mod geometry;
mod libraries;
mod needed;
mod refusals;
mod steps;
mod support;
mod transfer;
mod wire;
