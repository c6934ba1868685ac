//! FLUTE file delivery in the 3GPP download profile (TS 26.346 clause 7 and annex L, RFC 3926).
//!
//! A [`Sender`] writes packets into its caller's buffers and a [`Receiver`] turns packets into
//! files. Neither has a socket, a thread or a clock, and both work in bounded memory whatever the
//! size of a file. A [`ServiceAnnouncement`] tells receivers where a session is.
//!
//! ```
//! use std::time::SystemTime;
//! use mbcast_flute::*;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let now = SystemTime::now();
//! let mut sender = Sender::new(SenderConfig::new(1))?;
//! let mut object = Object::from_bytes(file_url("map.png"), vec![7; 100_000].into());
//! object.compute_md5()?;
//! sender.push(now, object)?;
//!
//! let mut receiver = Receiver::new(ReceiverConfig::new(folder.path()))?;
//! let (mut workspace, mut buffer) = (Workspace::new(), vec![0; 64_000]);
//! while !sender.is_idle() {
//!     let run = sender.poll_transmit(now, &mut workspace, &mut buffer, 0, 44);
//!     if let Transmit::Packets { count, len } = run {
//!         for packet in buffer.chunks(len).take(count) {
//!             receiver.handle_packet(now, packet)?;
//!         }
//!     }
//!     while let Some(event) = receiver.poll_event() {
//!         println!("{event:?}");
//!     }
//! }
//! assert_eq!(std::fs::read(folder.path().join("map.png"))?, [7; 100_000]);
//! # Ok(()) }
//! ```

mod compression;
mod fdt;
mod lct;
mod name;
mod ntp;
mod range;
mod receiver;
mod sa;
mod sender;
mod source;
mod xml;

pub use fdt::FileEntry;
pub use lct::{FILE_HEADER_LEN, PacketError};
pub use mbcast_fec::Code;
pub use name::file_url;
pub use range::{MAX_RANGES_PER_REQUEST, RangeBody, RangeError, range_header};
pub use receiver::{
    ObjectId, Progress, ReceiveError, Receiver, ReceiverConfig, ReceiverEvent, ReceiverStats,
};
pub use sa::{
    Procedure, ReceptionReport, ReportKind, ReportProcedure, ReportedFile, SaError, ScheduledFile,
    Service, ServiceAnnouncement, Session,
};
pub use sender::{
    AdmitError, ConfigError, Object, Profile, SendError, Sender, SenderConfig, SenderEvent,
    Transmit, Workspace,
};
pub use source::Source;
