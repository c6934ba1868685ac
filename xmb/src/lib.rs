//! xMB (TS 29.116), the interface between a content provider and a BM-SC: its resources, and the
//! content provider's client.
//!
//! Every property of a resource is optional, so the same type serves as a merge patch. Resources
//! are written as annex B spells them; [`Spelling`] converts to and from the tables of clause 5.
//!
//! ```
//! use mbcast_xmb::{IngestMode, Session};
//!
//! let mut patch = Session::default();
//! patch.files_session.get_or_insert_default().ingest_mode = Some(IngestMode::Push);
//! assert_eq!(serde_json::to_string(&patch)?, r#"{"files-session":{"ingest-mode":"Push"}}"#);
//! # Ok::<(), serde_json::Error>(())
//! ```
//!
//! With `mbcast bmsc --lab` running, [`Client`] makes a session to push files to:
//!
//! ```no_run
//! use mbcast_net::{Dialer, HttpClient};
//! use mbcast_xmb::{Client, Feature, Features, IngestMode, Session};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(HttpClient::new(Dialer::new()), "http://127.0.0.1:8090".parse()?);
//! let (service, _) = client.create_service(Features::of(&[Feature::FilePush]), Features::NONE).await?;
//! let id = client.create_session(service).await?;
//! let mut patch = Session::default();
//! patch.files_session.get_or_insert_default().ingest_mode = Some(IngestMode::Push);
//! let session = client.patch_session(id, &patch).await?;
//! println!("{:?}", session.files_session.and_then(|files| files.push_url));
//! # Ok(()) }
//! ```

mod client;
mod feature;
mod files;
mod id;
mod manifest;
mod notification;
mod resource;
mod scalar;
mod service;
mod session;
mod spelling;
mod token;

pub use client::{Client, Error, NotificationFeed};
pub use feature::{ACCEPTED_FEATURES, Feature, Features, OPTIONAL_FEATURES, REQUIRED_FEATURES};
pub use files::{FileEntry, FileStatus, FilesSession, IngestMode, encode_name};
pub use id::{ServiceId, SessionId};
pub use manifest::{ManifestError, parse_manifest};
pub use notification::{MessageClass, Notification, Report, message};
pub use service::{AnnouncementMode, Reporting, Service};
pub use session::{
    DeliveryMode, FileFec, McExtension, Session, SessionState, SessionType, TransportSession,
    UserPlane,
};
pub use spelling::Spelling;
pub use token::UnknownToken;

/// The path of the API below a BM-SC's origin (5.1.1).
pub const BASE_PATH: &str = "/xmb/v1.0";
