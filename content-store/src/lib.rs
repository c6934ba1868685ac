//! The MCData content server and message store (TS 23.282 7.5.2, 7.13; TS 24.282 10.2.2, 10.2.3, 21).
//!
//! A file is hashed once as it arrives, and becomes visible only when it is whole and on disk.
//! Downloads and repairs by byte range are streamed through one shared, bounded cache.
//!
//! ```
//! use futures_util::TryStreamExt;
//! use mbcast_content_store::{Config, ContentStore, NewFile};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! # let database = mbcast_storage::Database::open(&dir.path().join("state.db")).await?;
//! # let verifier = mbcast_access::Verifier::lab();
//! let mut config = Config::default();
//! config.listen.set_port(0);
//! let store = ContentStore::builder(config, database, verifier, dir.path().join("files")).start().await?;
//!
//! let mut upload = store.create(NewFile::new("sip:alice@example.org")).await?;
//! upload.write("floor plan".into()).await?;
//! let file = upload.finish().await?;
//! store.grant(file.id, ["sip:bob@example.org"]).await?;
//! assert_eq!(store.read(file.id, 6..).await?.try_next().await?.unwrap(), "plan");
//! # Ok(()) }
//! ```

mod blobs;
mod builder;
mod config;
mod counters;
mod error;
mod files;
mod locks;
mod messages;
mod partner;
mod policy;
mod store;
mod time;
mod web;

pub use blobs::FileStream;
pub use builder::Builder;
pub use config::Config;
pub use counters::Status;
pub use error::Error;
pub use files::{Cause, Description, FileId, FileInfo, NewFile, Removal, Removals, Upload};
pub use messages::{Deposit, MessageStore};
pub use partner::{PartnerLink, Partnership};
pub use policy::{AnyUser, Policy, Transfer};
pub use store::ContentStore;
