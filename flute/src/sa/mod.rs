//! Service announcement (SA) files (TS 26.346 §5.2, annex L.2 and L.3), and the procedures they name.

mod procedure;
mod read;
mod report;
mod sdp;
mod write;

use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use mbcast_fec::Code;

pub use self::procedure::{Procedure, ReportProcedure};
pub use self::report::{ReceptionReport, ReportKind, ReportedFile};

const ENVELOPE_TYPE: &str = "application/mbms-envelope+xml";
const BUNDLE_TYPE: &str = "application/mbms-user-service-description+xml";
const SCHEDULE_TYPE: &str = "application/mbms-schedule+xml";
const PROCEDURE_TYPE: &str = "application/mbms-associated-procedure-description+xml";

/// Why an SA file or a reception report cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SaError {
    /// The document as a whole is at fault.
    #[error("{0}")]
    Document(String),
    /// One part is.
    #[error("{location}: {reason}")]
    Part {
        /// Its `Content-Location`, or else its media type.
        location: String,
        /// What is wrong with it.
        reason: String,
    },
}

/// An SA file: all that a receiver needs to find and receive some services.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ServiceAnnouncement {
    /// Raise it with each change. When parsed, the highest of any part.
    pub version: u32,
    /// When the announcement starts to hold.
    pub valid_from: Option<SystemTime>,
    /// When it ceases to.
    pub valid_until: Option<SystemTime>,
    /// At least one.
    pub services: Vec<Service>,
}

impl ServiceAnnouncement {
    /// The media type under which to serve an SA file. The file begins with its own MIME headers,
    /// which give the boundary.
    pub const CONTENT_TYPE: &str = "message/rfc822";

    /// Version 1 of the announcement of one service.
    pub fn new(service: Service) -> Self {
        Self {
            version: 1,
            valid_from: None,
            valid_until: None,
            services: vec![service],
        }
    }

    /// Every FLUTE session, with its service.
    pub fn sessions(&self) -> impl Iterator<Item = (&Service, &Session)> {
        self.services.iter().flat_map(|service| {
            service
                .sessions
                .iter()
                .map(move |session| (service, session))
        })
    }
}

/// An MBMS user service.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Service {
    /// `serviceId`, a URI.
    pub id: String,
    /// `serviceClass`.
    pub class: Option<String>,
    /// Names for people.
    pub names: Vec<String>,
    /// Language tags.
    pub languages: Vec<String>,
    /// Where it is broadcast.
    pub service_areas: Vec<u16>,
    /// Its FLUTE sessions. Sessions of other delivery methods are passed over.
    pub sessions: Vec<Session>,
    /// The files that its schedule promises.
    pub files: Vec<ScheduledFile>,
}

impl Service {
    /// A service with no session yet.
    pub fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            ..Self::default()
        }
    }
}

/// A file in the schedule of a service.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScheduledFile {
    /// Its `Content-Location` in the FDT.
    pub location: String,
    /// When its transmission starts and ends.
    pub window: Option<(SystemTime, SystemTime)>,
}

impl ScheduledFile {
    /// A file with no set time.
    pub fn new(location: impl Into<String>) -> Self {
        Self {
            location: location.into(),
            window: None,
        }
    }
}

/// A FLUTE session: its SDP and its associated delivery procedures.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Session {
    /// The group and port.
    pub destination: SocketAddr,
    /// Transport session identifier.
    pub tsi: u64,
    /// The sender's address.
    pub source: Option<IpAddr>,
    /// Time to live, for an IPv4 group.
    pub ttl: u8,
    /// The bearer's TMGI.
    pub tmgi: Option<[u8; 6]>,
    /// When the session starts.
    pub start: Option<SystemTime>,
    /// When it stops.
    pub stop: Option<SystemTime>,
    /// Its bandwidth.
    pub bitrate_kbps: Option<u64>,
    /// The declared FEC code. The FDT has the last word for each file.
    pub code: Code,
    /// The declared redundancy level.
    pub repair_percent: Option<u16>,
    /// When and where to repair files.
    pub file_repair: Option<Procedure>,
    /// When and where to report reception.
    pub reception_report: Option<ReportProcedure>,
}

impl Session {
    /// An unbounded session without FEC, repair or reports.
    pub fn new(destination: SocketAddr, tsi: u64) -> Self {
        Self {
            destination,
            tsi,
            source: None,
            ttl: 1,
            tmgi: None,
            start: None,
            stop: None,
            bitrate_kbps: None,
            code: Code::NoCode,
            repair_percent: None,
            file_repair: None,
            reception_report: None,
        }
    }
}
