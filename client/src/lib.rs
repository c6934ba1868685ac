//! An MCData client: short data, files and IP connectivity, with broadcast reception.
//!
//! Bare clause numbers are those of 3GPP TS 24.282 V18.5.0.
//!
//! ```
//! use mbcast_client::{Client, Config, Envelope, Event, Sds};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let database = mbcast_storage::Database::open(&folder.path().join("state.db")).await?;
//! # let engine = mbcast_engine::Engine::builder(mbcast_engine::Config::unpinned())
//! #     .msrp("127.0.0.1:0".parse()?).start()?;
//! # let mut settings = mbcast_control::Config::default();
//! # settings.listen.set_port(0);
//! # let lab = mbcast_control::Server::builder(settings, database, mbcast_access::Verifier::lab(), engine)
//! #     .lab(true).start().await?;
//! # let server = lab.sip_addr().to_string();
//! // `server` is the SIP address of `mbcast serve --lab`.
//! let (alice, _events) = Client::connect(Config::new(&server, "sip:user1@lab.example")).await?;
//! let (_bob, mut events) = Client::connect(Config::new(&server, "sip:user2@lab.example")).await?;
//! alice.send_sds(&Envelope::user("sip:user2@lab.example"), &Sds::text("On scene")?).await?;
//! let message = loop {
//!     if let Event::Sds(message) = events.recv().await.ok_or("the client has closed")? {
//!         break message;
//!     }
//! };
//! assert_eq!(message.text(), Some("On scene"));
//! # Ok(()) }
//! ```

mod addressing;
mod barring;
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
mod presence;
mod radio;
mod recent;
mod report;
mod request;
mod retry;
mod sds;
mod shown;
mod store;
mod web;

pub use barring::Barring;
pub use client::Client;
pub use config::{Config, LogOn, Transport};
pub use emergency::Emergency;
pub use envelope::{Envelope, Origin, Sent, Target, Urgency};
pub use error::Error;
pub use event::{Event, Events, Via};
pub use file::{FileOffer, OutgoingFile, ReceivedFile, SharedReceiver, Uploaded};
pub use history::HistoryQuery;
pub use ip::IpTunnel;
pub use mbcast_signalling as signalling;
pub use media::Session;
pub use radio::{Downlink, DownlinkStats, Loss};
pub use report::{Disposition, Report};
pub use sds::{ReceivedSds, Sds};
pub use store::{Changes, MessageStore, Search, StoredMessage, StoredPart};
