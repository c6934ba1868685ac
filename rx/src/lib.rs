//! The application function's end of Rx (TS 29.214): asks a PCRF for unicast resources.
//!
//! Nothing waits for the PCRF. A [`Reservation`] says what is wanted and works towards it; while
//! it is not granted, the traffic flows at default priority and [`RxClient::status`] says why.
//!
//! ```
//! use mbcast_rx::{MediaKind, Priority, Protocol, ReservationState, Resources, RxClient, RxConfig};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let silent_pcrf = std::net::TcpListener::bind("127.0.0.1:0")?;
//! let mut config = RxConfig::default();
//! config.peer = silent_pcrf.local_addr()?.to_string();
//! let rx = RxClient::start(config, mbcast_net::Dialer::new())?;
//! let resources = Resources::new("192.0.2.7".parse()?, MediaKind::Message, 64_000, 64_000)
//!     .flow(Protocol::Tcp, None, "192.0.2.1:2855".parse()?);
//! let reservation = rx.reserve(resources.clone());
//! reservation.modify(resources.priority(Priority::EMERGENCY));
//! assert_ne!(reservation.state(), ReservationState::Granted);
//! # Ok(()) }
//! ```

mod client;
mod config;
mod messages;
mod reservation;
mod resources;
mod session;
mod tally;

pub use client::RxClient;
pub use config::RxConfig;
pub use mbcast_diameter::{ConfigError, Timers};
pub use reservation::{Reservation, ReservationState, Shortfall};
pub use resources::{MediaKind, Priority, Protocol, Resources};
pub use tally::RxStatus;
