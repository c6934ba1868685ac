//! The `mbcast` binary as an operator meets it.
#![allow(clippy::unwrap_used)]

mod backup;
mod configuration;
mod demo;
mod first_start;
mod site;
