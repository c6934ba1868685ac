//! A BM-SC: content comes in over xMB (TS 29.116) and MB2 (TS 29.468), and leaves on a downlink.
//!
//! ```
//! use mbcast_bmsc::{Bmsc, Config};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let receiver = std::net::UdpSocket::bind("127.0.0.1:0")?;
//! let mut config = Config::default();
//! config.downlinks.push(format!("tunnel:{}", receiver.local_addr()?).parse()?);
//! config.xmb.listen.set_port(0);
//! config.mb2.listen.set_port(0);
//! let bmsc = Bmsc::builder(config, folder.path()).lab(true).start().await?;
//! assert_eq!(bmsc.xmb_url().port(), Some(bmsc.xmb_address().port()));
//! bmsc.shutdown().await;
//! # Ok(()) }
//! ```

mod cluster;
mod config;
mod downlink;
mod faults;
mod mb2;
mod radio;
mod server;
mod station;
mod teardown;
mod xmb;

pub use config::{Config, ConfigError};
pub use downlink::{Downlink, DownlinkError};
pub use faults::Faults;
pub use mb2::{Mb2BearerStatus, Mb2Config, Mb2Peer, Mb2Status};
pub use radio::{AreaConfig, RadioConfig};
pub use server::{Bmsc, Builder, StartError, Status};
pub use xmb::{HostRule, HostRuleError, SessionStatus, XmbConfig, XmbStatus};
