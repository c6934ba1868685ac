//! The client against a scripted server, which can lose, repeat, reorder and damage at will.
#![allow(clippy::unwrap_used)]

mod connection;
mod downloads;
mod failover;
mod leg;
mod script;
mod sessions;
mod short_data;
