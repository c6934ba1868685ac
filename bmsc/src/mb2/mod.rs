//! The BM-SC's side of MB2, and the radio resources that it shares with xMB.

mod access;
mod config;
mod forwarder;
mod holdings;
mod metrics;
mod notifier;
mod radio;
mod service;
mod side;
mod store;

pub use config::{Mb2Config, Mb2Peer};
pub use holdings::Mb2BearerStatus;
pub use radio::{AreaConfig, RadioConfig};
pub(crate) use radio::{Grant, Radio, RadioError, TmgiLease};
pub use side::Mb2Status;
pub(crate) use side::{Mb2Node, Mb2Side, RestoredMb2};
