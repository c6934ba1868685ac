//! `mbcast bmsc` and `mbcast probe xmb`, as processes.
#![allow(clippy::unwrap_used)]

mod command;
mod crash;
mod probe;
mod process;
