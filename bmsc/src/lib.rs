//! A BM-SC: content comes in over xMB (TS 29.116) and MB2 (TS 29.468), and leaves on a downlink.
//!
//! ```no_run
//! use mbcast_bmsc::{Bmsc, Config};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = Config::default();
//! config.downlinks.push("tunnel:127.0.0.1:5000".parse()?);
//! let bmsc = Bmsc::builder(config, "bmsc-data").lab(true).start().await?;
//! println!("{}", bmsc.xmb_url());
//! bmsc.shutdown().await;
//! # Ok(()) }
//! ```

mod cluster;
mod config;
mod downlink;
mod faults;
mod mb2;
mod server;
mod station;
mod xmb;

pub use config::Config;
pub use downlink::{Downlink, DownlinkError};
pub use faults::Faults;
pub use mb2::{AreaConfig, Mb2BearerStatus, Mb2Config, Mb2Peer, Mb2Status, RadioConfig};
pub use server::{Bmsc, Builder, StartError, Status};
pub use xmb::{HostRule, HostRuleError, SessionStatus, XmbConfig, XmbStatus};
