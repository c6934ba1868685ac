use bytes::Bytes;
use uuid::Uuid;

use super::{
    DispositionRequest, FdDisposition, FileGone, Payload, PayloadType, ReleaseKind, SdsDisposition,
    TerminationKind,
};
use crate::FileMetadata;

/// What identifies a message or a file offer, and ties notifications to it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ids {
    /// The Conversation ID.
    pub conversation: Uuid,
    /// The Message ID.
    pub message: Uuid,
}

impl Ids {
    /// The first message of a new conversation.
    pub fn random() -> Self {
        Self {
            conversation: Uuid::new_v4(),
            message: Uuid::new_v4(),
        }
    }
}

/// The application that a message is for. If none is set, it is for the user.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Application {
    /// The Application ID.
    pub id: Option<u8>,
    /// The Extended application ID.
    pub extended: Option<ExtendedId>,
}

impl Application {
    /// Whether an application is named.
    pub fn is_set(&self) -> bool {
        self.id.is_some() || self.extended.is_some()
    }

    /// Whether both name one application, by either kind of identifier.
    pub fn matches(&self, other: &Self) -> bool {
        (self.id.is_some() && self.id == other.id)
            || (self.extended.is_some() && self.extended == other.extended)
    }
}

/// An Extended application ID.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ExtendedId {
    /// A name.
    Text(String),
    /// A URI.
    Uri(String),
}

/// SDS SIGNALLING PAYLOAD (15.1.2).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SdsSignalling {
    /// When it was sent, in Unix seconds; 40 bits are carried.
    pub time: u64,
    /// Its identifiers.
    pub ids: Ids,
    /// The Message ID that it answers.
    pub in_reply_to: Option<Uuid>,
    /// The application that it is for.
    pub application: Application,
    /// The notifications that are wanted.
    pub disposition: Option<DispositionRequest>,
    /// The sender's location as in TS 29.199-09, kept opaque.
    pub user_location: Option<Bytes>,
    /// The sender's MCData ID.
    pub sender: Option<String>,
    /// The Application metadata container.
    pub application_metadata: Option<String>,
}

impl SdsSignalling {
    /// A message with no optional element.
    pub fn new(time: u64, ids: Ids) -> Self {
        Self {
            time,
            ids,
            ..Self::default()
        }
    }
}

/// FD SIGNALLING PAYLOAD (15.1.3).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FdSignalling {
    /// When it was sent, in Unix seconds; 40 bits are carried.
    pub time: u64,
    /// Its identifiers.
    pub ids: Ids,
    /// The Message ID that it answers.
    pub in_reply_to: Option<Uuid>,
    /// The application that it is for.
    pub application: Application,
    /// Whether the sender wants to hear of each completed download.
    pub report_completion: bool,
    /// Whether recipients download it without being asked.
    pub mandatory: bool,
    /// One FILEURL over HTTP; none on the media plane.
    pub payloads: Vec<Payload>,
    /// What the file is.
    pub metadata: Option<FileMetadata>,
    /// The sender's location as in TS 29.199-09, kept opaque.
    pub user_location: Option<Bytes>,
    /// The sender's MCData ID.
    pub sender: Option<String>,
    /// The Application metadata container.
    pub application_metadata: Option<String>,
}

impl FdSignalling {
    /// A message with no optional element.
    pub fn new(time: u64, ids: Ids) -> Self {
        Self {
            time,
            ids,
            ..Self::default()
        }
    }

    /// The first FILEURL payload.
    pub fn file_url(&self) -> Option<&str> {
        first_file_url(&self.payloads)
    }
}

pub(super) fn first_file_url(payloads: &[Payload]) -> Option<&str> {
    payloads
        .iter()
        .find(|payload| payload.kind() == PayloadType::FileUrl)?
        .as_text()
}

/// SDS NOTIFICATION, FD NOTIFICATION or FD NETWORK NOTIFICATION, according to `K`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notification<K> {
    /// What happened.
    pub kind: K,
    /// When, in Unix seconds.
    pub time: u64,
    /// The message that it happened to.
    pub ids: Ids,
    /// The application that the message named.
    pub application: Application,
    /// The notifier's MCData ID.
    pub sender: Option<String>,
}

impl<K> Notification<K> {
    /// A message with no optional element.
    pub fn new(kind: K, time: u64, ids: Ids) -> Self {
        Self {
            kind,
            time,
            ids,
            application: Application::default(),
            sender: None,
        }
    }
}

/// COMMUNICATION RELEASE.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Release {
    /// The step.
    pub kind: ReleaseKind,
    /// Whether the server asks how much data remains to be sent.
    pub query_remaining: bool,
    /// The answer to an extension request.
    pub extension_accepted: Option<bool>,
}

impl Release {
    /// A message with no optional element.
    pub fn new(kind: ReleaseKind) -> Self {
        Self {
            kind,
            query_remaining: false,
            extension_accepted: None,
        }
    }
}

/// FD HTTP TERMINATION.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Termination {
    /// The file offer.
    pub ids: Ids,
    /// The step.
    pub kind: TerminationKind,
    /// The application that the offer named.
    pub application: Application,
    /// The answer to an extension request.
    pub extension_accepted: Option<bool>,
    /// The answer to a termination request.
    pub released: Option<bool>,
    /// The file.
    pub file_url: Option<String>,
}

impl Termination {
    /// A message with no optional element.
    pub fn new(kind: TerminationKind, ids: Ids) -> Self {
        let application = Application::default();
        Self {
            ids,
            kind,
            application,
            extension_accepted: None,
            released: None,
            file_url: None,
        }
    }
}

/// An entry of the deferred list (11.3).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeferredFile {
    /// The group that the file was sent to.
    pub group: Option<String>,
    /// The offer. A Release 16 server sends only the URL, and the identifiers are then nil.
    pub offer: FdSignalling,
}

impl DeferredFile {
    /// An entry from its parts.
    pub fn new(group: Option<String>, offer: FdSignalling) -> Self {
        Self { group, offer }
    }
}

/// The content of a signalling part.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// Short data; its content is in a [`DataPayload`](super::DataPayload).
    Sds(SdsSignalling),
    /// A file offer.
    Fd(FdSignalling),
    /// What became of short data.
    SdsNotification(Notification<SdsDisposition>),
    /// What became of a file offer.
    FdNotification(Notification<FdDisposition>),
    /// A file is gone.
    FdNetworkNotification(Notification<FileGone>),
    /// A step in a release.
    Release(Release),
    /// A request for the deferred list.
    DeferredRequest,
    /// The deferred list, of at most 255 entries.
    DeferredResponse(Vec<DeferredFile>),
    /// A step in ending a file distribution over HTTP.
    Termination(Termination),
    /// A whole message under the protection of TS 33.180.
    Protected(Bytes),
}

impl Message {
    /// The identifiers, if this kind of message has any.
    pub fn ids(&self) -> Option<Ids> {
        match self {
            Self::Sds(SdsSignalling { ids, .. })
            | Self::Fd(FdSignalling { ids, .. })
            | Self::SdsNotification(Notification { ids, .. })
            | Self::FdNotification(Notification { ids, .. })
            | Self::FdNetworkNotification(Notification { ids, .. })
            | Self::Termination(Termination { ids, .. }) => Some(*ids),
            _ => None,
        }
    }
}

macro_rules! into_message {
    ($($variant:ident($inner:ty),)+) => {$(
        impl From<$inner> for Message {
            fn from(inner: $inner) -> Self {
                Self::$variant(inner)
            }
        }
    )+};
}

into_message! {
    Sds(SdsSignalling),
    Fd(FdSignalling),
    SdsNotification(Notification<SdsDisposition>),
    FdNotification(Notification<FdDisposition>),
    FdNetworkNotification(Notification<FileGone>),
    Release(Release),
    Termination(Termination),
}
