//! The crate through its public API.

mod geometry;
mod refusals;
mod support;
mod transfer;
mod wire;
