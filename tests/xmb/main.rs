//! `mbcast bmsc` and `mbcast probe xmb`, as processes.
#![allow(clippy::unwrap_used)]

mod command;
mod crash;
#[path = "../launch/mod.rs"]
mod launch;
mod probe;
mod process;
