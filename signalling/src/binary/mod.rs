//! The binary messages of TS 24.282 clause 15.

mod decode;
mod edit;
mod element;
mod encode;
mod message;
mod payload;
mod values;

pub use edit::{set_mandatory_download, set_sender};
pub use message::{
    Application, DeferredFile, ExtendedId, FdSignalling, Ids, Message, Notification, Release,
    SdsSignalling, Termination,
};
pub use payload::{DataPayload, Payload, PayloadType};
pub use values::{
    DispositionRequest, FdDisposition, FileGone, ReleaseKind, SdsDisposition, TerminationKind,
};

/// Message types (15.2.2).
mod kind {
    pub(super) const SDS: u8 = 0x01;
    pub(super) const FD: u8 = 0x02;
    pub(super) const DATA: u8 = 0x03;
    pub(super) const SDS_NOTIFICATION: u8 = 0x05;
    pub(super) const FD_NOTIFICATION: u8 = 0x06;
    pub(super) const FD_NETWORK_NOTIFICATION: u8 = 0x09;
    pub(super) const RELEASE: u8 = 0x0a;
    pub(super) const DEFERRED_REQUEST: u8 = 0x0b;
    pub(super) const DEFERRED_RESPONSE: u8 = 0x0c;
    pub(super) const TERMINATION: u8 = 0x0d;
    /// The "protected" and "authenticated" bits.
    pub(super) const SECURED: u8 = 0xc0;
}
