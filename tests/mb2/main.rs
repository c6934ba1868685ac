//! `mbcast probe mb2` and `mbcast bmsc`, as their users run them.
#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

mod durability;
#[path = "../launch/mod.rs"]
mod launch;
mod probe;
mod twist;
