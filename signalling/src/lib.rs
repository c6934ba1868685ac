//! MCData wire formats (3GPP TS 24.282 V18.5.0 and TS 24.582 V18.2.0), without I/O.
//!
//! Bare clause numbers are those of TS 24.282. Each kind of body part is a [`Format`], and a
//! [`Body`] holds the parts of one SIP or MSRP message.
//!
//! ```
//! use mbcast_signalling::{Body, DataPayload, Ids, Info, Message, Payload, RequestType, SdsSignalling};
//!
//! let (content_type, data) = Body::new()
//!     .with(&Info::new(RequestType::GroupSds))
//!     .with(&Message::Sds(SdsSignalling::new(1_700_000_000, Ids::random())))
//!     .with(&DataPayload::new(vec![Payload::text("Hi")?])?)
//!     .encode();
//!
//! let content: Option<DataPayload> = Body::parse(&content_type, &data)?.get()?;
//! assert_eq!(content.unwrap().payloads[0].as_text(), Some("Hi"));
//! # Ok::<(), mbcast_signalling::Error>(())
//! ```
//!
//! | Input | Limit |
//! |---|---|
//! | MSRP start line and headers | 8 KiB |
//! | multipart body | 4096 parts, each with 32 headers in 8 KiB |
//! | binary message | 1024 optional elements |
//! | XML | 1 MiB, 32 levels, 128 attributes from the root to any element, no DTD and so no entities |
//! | SDP | 64 KiB |

mod binary;
mod body;
mod error;
mod format;
pub mod gre;
mod key;
mod mcdm;
mod metadata;
pub mod mime;
pub mod msrp;
mod multipart;
mod place;
pub mod rtp;
mod sdp;
mod service;
mod tally;
mod tmgi;
mod warning;
mod xml;

pub use binary::{
    Application, DataPayload, DeferredFile, DispositionRequest, ExtendedId, FdDisposition,
    FdSignalling, FileGone, Ids, Message, Notification, Payload, PayloadType, Release, ReleaseKind,
    SdsDisposition, SdsSignalling, Termination, TerminationKind, set_mandatory_download,
    set_sender,
};
pub use body::{Body, Part};
pub use error::Error;
pub use format::Format;
pub use key::BearerKey;
pub use mcdm::{Mcdm, Subchannel};
pub use metadata::FileMetadata;
pub use place::{Coordinate, Ecgi};
pub use sdp::{BearerSdp, Direction, IpSdp, MsrpSdp, Setup};
pub use service::{FOREVER, Service};
pub use tally::Tally;
pub use tmgi::Tmgi;
pub use warning::Warning;
pub use xml::{
    Aggregate, Announcement, Delivery, Entry, EntryState, Info, ListeningStatus, Location,
    LocationReport, MbmsDownload, MbmsUsage, OutcomeList, PocSettings, Presence, Reception,
    RequestType, ResourceList, StoreControl, Subject, SuspensionStatus, Tuple,
};
