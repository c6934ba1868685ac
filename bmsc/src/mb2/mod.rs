//! The BM-SC's side of MB2, and the radio resources that it shares with xMB.

mod radio;

pub use radio::{AreaConfig, RadioConfig};
pub(crate) use radio::{Grant, Radio, RadioError, TmgiLease};
