//! Senders and receivers talking in memory, on a virtual clock.
#![allow(clippy::unwrap_used)]

mod announcement;
mod bad_input;
mod delivery;
mod profile;
mod repair;
mod resume;
mod sending;
mod support;
