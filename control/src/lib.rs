//! An MCData server (3GPP TS 23.282, TS 24.282): users and groups, short data, file distribution,
//! reports, and the choice between unicast and MBMS.
//!
//! ```
//! use mbcast_control::{Config, Group, Server, User};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let database = mbcast_storage::Database::open(&folder.path().join("state.db")).await?;
//! let verifier = mbcast_access::Verifier::new(&mbcast_access::SigningKey::generate());
//! let engine = mbcast_engine::Engine::builder(mbcast_engine::Config::unpinned())
//!     .msrp("127.0.0.1:0".parse()?)
//!     .start()?;
//!
//! let mut config = Config::default();
//! config.listen.set_port(0);
//! config.users = vec![User::new("sip:a@fire.example"), User::new("sip:b@fire.example")];
//! config.groups = vec![Group::new("sip:crew@fire.example", ["sip:a@fire.example", "sip:b@fire.example"])];
//! let server = Server::builder(config, database, verifier, engine).start().await?;
//! assert_eq!(server.status().groups[0].members, 2);
//! server.shutdown().await;
//! # Ok(()) }
//! ```

mod admin;
mod clock;
mod cluster;
mod config;
mod dialog;
mod directory;
mod driver;
mod fd;
mod gate;
mod id;
mod ipcon;
mod mbms;
mod metrics;
mod node;
mod partner;
mod planner;
mod procedures;
mod refusal;
mod rules;
mod server;
mod session;
mod status;
mod store;
mod trail;
mod unicast;

pub use config::{Config, Congestion, CongestionPolicy, Limits, ResourcePriority, Timers};
pub use directory::{Alias, FieldError, Group, ReceiveRule, Right, Rights, Support, User};
pub use fd::{FileStatus, FilesConfig, Ingest};
pub use ipcon::{IpConfig, IpLimits, IpStatus, IpUser, TunnelStatus};
pub use mbms::{BearerStatus, MbmsConfig};
pub use partner::{Partner, PartnerStatus};
pub use planner::{AreaChoice, DeliveryMode, Demand, Plan, Planner};
pub use rules::Urgency;
pub use server::{Builder, Server, StartError};
pub use session::SessionStatus;
pub use status::{GroupStatus, Mb2Status, SdsStatus, Status};
pub use unicast::UnicastConfig;
