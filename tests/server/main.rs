//! The `mbcast` binary as an operator meets it.
#![allow(clippy::unwrap_used)]

mod access;
mod backup;
mod cited;
mod command_line;
mod configuration;
mod crash;
mod demo;
mod first_start;
mod format;
mod lab;
#[path = "../launch/mod.rs"]
mod launch;
mod monitoring;
mod overload;
mod site;
