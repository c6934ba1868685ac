//! An MCData client: short data, files and IP connectivity, with broadcast reception.
//!
//! Bare clause numbers are those of 3GPP TS 24.282 V18.5.0.
//!
//! ```no_run
//! use mbcast_client::{Client, Config, Envelope, Event, Sds};
//!
//! # async fn example() -> Result<(), mbcast_client::Error> {
//! let config = Config::new("127.0.0.1:5060", "sip:user1@lab.example");
//! let (client, mut events) = Client::connect(config).await?;
//! client.send_sds(&Envelope::group("sip:all@lab.example"), &Sds::text("On scene")?).await?;
//! while let Some(event) = events.recv().await {
//!     if let Event::Sds(message) = event {
//!         println!("{}: {:?}", message.origin.sender, message.text());
//!     }
//! }
//! # Ok(()) }
//! ```

mod client;
mod config;
mod dialog;
mod emergency;
mod envelope;
mod error;
mod event;
mod failover;
mod file;
mod history;
mod inbound;
mod ip;
mod location;
mod log_on;
mod media;
mod memory;
mod presence;
mod radio;
mod report;
mod request;
mod sds;
mod store;
mod web;

pub use client::Client;
pub use config::{Config, LogOn, Transport};
pub use emergency::Emergency;
pub use envelope::{Envelope, Origin, Sent, Target, Urgency};
pub use error::Error;
pub use event::{Event, Events, Via};
pub use file::{FileOffer, OutgoingFile, ReceivedFile, Uploaded, repair_file};
pub use history::HistoryQuery;
pub use ip::{Barring, IpTunnel};
pub use mbcast_signalling as signalling;
pub use media::Session;
pub use radio::{Downlink, DownlinkStats, Loss};
pub use report::{Disposition, Report};
pub use sds::{ReceivedSds, Sds};
pub use store::{Changes, MessageStore, Search, StoredMessage, StoredPart};
