//! MB2 through its public interface.
#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

mod config;
mod messages;
mod user_plane;
mod values;
