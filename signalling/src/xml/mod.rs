//! The XML bodies. Elements are matched by local name, and unknown ones are ignored.

mod aggregate;
mod download;
mod info;
mod lists;
mod location;
mod mbms_usage;
mod presence;
mod reader;
mod writer;

pub use aggregate::{Aggregate, OutcomeList};
pub use download::{MbmsDownload, Reception};
pub use info::{Delivery, Info, RequestType};
pub use lists::{PocSettings, ResourceList, StoreControl};
pub use location::{Location, LocationReport};
pub use mbms_usage::{Announcement, ListeningStatus, MbmsUsage, SuspensionStatus};
pub use presence::{Entry, EntryState, Presence, Subject, Tuple};

/// The namespace of everything that is our own addition.
const OURS: &str = "urn:mbcast:ns:mcdata:1.0";
