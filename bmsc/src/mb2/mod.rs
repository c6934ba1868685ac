//! The BM-SC's side of MB2 (TS 29.468).

mod access;
mod config;
mod forwarder;
mod holdings;
mod metrics;
mod notifier;
mod service;
mod side;
mod store;

pub use config::{Mb2Config, Mb2Peer};
pub use holdings::Mb2BearerStatus;
pub use side::Mb2Status;
pub(crate) use side::{Mb2Node, Mb2Side, RestoredMb2};
