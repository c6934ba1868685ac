//! Whom a communication is for, and whom it is from.

use mbcast_signalling::{Delivery, Ids, Info};

/// The addressee of a communication.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// One user, by MCData ID.
    User(String),
    /// The affiliated members of a group.
    Group(String),
    /// One of the users who hold a functional alias.
    Alias(String),
}

/// How pressing a communication is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Urgency {
    /// Not at all.
    #[default]
    Normal,
    /// Imminent peril; for groups only.
    ImminentPeril,
    /// Emergency.
    Emergency,
}

impl Urgency {
    pub(crate) fn of(info: &Info) -> Self {
        match (info.emergency, info.imminent_peril) {
            (Some(true), _) => Self::Emergency,
            (_, Some(true)) => Self::ImminentPeril,
            _ => Self::Normal,
        }
    }

    /// 6.2.8.1: an emergency always says whether it raises an alert, and a peril stands alone.
    pub(crate) fn mark(self, info: &mut Info, alert: bool) {
        match self {
            Self::Emergency => (info.emergency, info.alert) = (Some(true), Some(alert)),
            Self::ImminentPeril => info.imminent_peril = Some(true),
            Self::Normal => {}
        }
    }
}

/// The addressee of a communication, and how it is to be treated.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// The addressee.
    pub target: Target,
    /// The members of a group that it is for. With none, it is for all.
    pub members: Vec<String>,
    /// Its urgency. An emergency puts the client in its emergency state, in which all that it
    /// sends is an emergency, until that is cancelled.
    pub urgency: Urgency,
    /// Whether an emergency also raises an alert.
    pub alert: bool,
    /// An active functional alias to send as.
    pub alias: Option<String>,
    /// The priority that the user asks for.
    pub priority: Option<u32>,
    /// A wish for unicast or broadcast.
    pub delivery: Option<Delivery>,
}

impl Envelope {
    /// An ordinary communication to `target`.
    pub fn new(target: Target) -> Self {
        Self {
            target,
            members: Vec::new(),
            urgency: Urgency::Normal,
            alert: false,
            alias: None,
            priority: None,
            delivery: None,
        }
    }

    /// To one user.
    pub fn user(id: impl Into<String>) -> Self {
        Self::new(Target::User(id.into()))
    }

    /// To a group.
    pub fn group(id: impl Into<String>) -> Self {
        Self::new(Target::Group(id.into()))
    }

    /// To a holder of a functional alias.
    pub fn alias(uri: impl Into<String>) -> Self {
        Self::new(Target::Alias(uri.into()))
    }

    pub(crate) fn group_id(&self) -> Option<&String> {
        match &self.target {
            Target::Group(group) => Some(group),
            _ => None,
        }
    }
}

/// Who sent something, and how they marked it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origin {
    /// The sender's MCData ID.
    pub sender: String,
    /// The group that it was sent to.
    pub group: Option<String>,
    /// The functional alias that it was sent as, which the server has verified.
    pub alias: Option<String>,
    /// The functional alias that it was sent to.
    pub called_alias: Option<String>,
    /// Its urgency.
    pub urgency: Urgency,
    /// Whether it raises an emergency alert.
    pub alert: bool,
}

impl Origin {
    pub(crate) fn of(info: &Info) -> Self {
        Self {
            sender: info.calling_user.clone().unwrap_or_default(),
            group: info.calling_group.clone(),
            alias: info.alias.clone(),
            called_alias: info.called_alias.clone(),
            urgency: Urgency::of(info),
            alert: info.alert == Some(true),
        }
    }
}

/// Something that the server has accepted. That does not mean that it has been delivered.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sent {
    /// What reports will name it by.
    pub ids: Ids,
    /// The server's remark: that it was queued (215) or stored for later delivery (232).
    pub warning: Option<String>,
    /// Where a file was uploaded.
    pub url: Option<String>,
    /// The user that a functional alias stood for.
    pub resolved: Option<String>,
}
