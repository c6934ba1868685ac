//! The built-in BM-SC.

mod mb2;

pub use mb2::{AreaConfig, RadioConfig};
