//! The client against a PCRF that each test plays by hand.
#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

mod pcrf;
mod reservations;
