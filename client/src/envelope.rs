//! Whom a communication is for, and whom it is from.

use mbcast_signalling::{Body, Delivery, Ids, Info, Part, RequestType, ResourceList, Service};
use mbcast_sip::Response;

use crate::Error;
use crate::client::Shared;
use crate::request::{accepted, read_body};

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

/// The kinds of communication, each of which has a one-to-one and a group form.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Sds,
    SdsSession,
    File,
    Ip,
}

impl Kind {
    pub(crate) fn service(self) -> Service {
        match self {
            Self::Sds | Self::SdsSession => Service::Sds,
            Self::File => Service::Fd,
            Self::Ip => Service::Ip,
        }
    }

    pub(crate) fn request_type(self, group: bool) -> RequestType {
        match (self, group) {
            (Self::Sds, false) => RequestType::OneToOneSds,
            (Self::Sds, true) => RequestType::GroupSds,
            (Self::SdsSession, false) => RequestType::OneToOneSdsSession,
            (Self::SdsSession, true) => RequestType::GroupSdsSession,
            (Self::File, false) => RequestType::OneToOneFd,
            (Self::File, true) => RequestType::GroupFd,
            (Self::Ip, false) => RequestType::OneToOneIp,
            (Self::Ip, true) => RequestType::GroupIp,
        }
    }
}

/// An envelope on its way: a request to an alias is made twice, the second time to its holder.
pub(crate) struct Addressing<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) envelope: &'a Envelope,
    pub(crate) kind: Kind,
    pub(crate) info: Info,
    pub(crate) resolved: Option<String>,
}

impl<'a> Addressing<'a> {
    pub(crate) fn new(
        shared: &'a Shared,
        envelope: &'a Envelope,
        kind: Kind,
    ) -> Result<Self, Error> {
        let group = envelope.group_id();
        if group.is_none()
            && (!envelope.members.is_empty() || envelope.urgency == Urgency::ImminentPeril)
        {
            return Err(Error::invalid(
                "chosen members and imminent peril are for groups only",
            ));
        }
        let mut info = shared.info();
        info.request_type = Some(kind.request_type(group.is_some()));
        (info.request_uri, info.alias) = (group.cloned(), envelope.alias.clone());
        (info.priority, info.delivery) = (envelope.priority, envelope.delivery);
        info.call_to_alias = matches!(envelope.target, Target::Alias(_)).then_some(true);
        let in_emergency = shared.state.lock().in_emergency || envelope.alert;
        let urgency = if in_emergency {
            Urgency::Emergency
        } else {
            envelope.urgency
        };
        urgency.mark(&mut info, envelope.alert);
        Ok(Self {
            shared,
            envelope,
            kind,
            info,
            resolved: None,
        })
    }

    /// The parts that address the request.
    pub(crate) fn parts(&self) -> Vec<Part> {
        let recipients = match (&self.envelope.target, &self.resolved) {
            (Target::Group(_), _) => &self.envelope.members[..],
            (_, Some(user)) | (Target::User(user) | Target::Alias(user), None) => {
                std::slice::from_ref(user)
            }
        };
        let mut parts = vec![Part::of(&self.info)];
        parts.extend((!recipients.is_empty()).then(|| Part::of(&ResourceList::new(recipients))));
        parts.extend(
            self.envelope
                .alert
                .then(|| self.shared.emergency_location()),
        );
        parts
    }

    /// Takes in a final response, and says whether the request is to be made again (9.2.2.2.1).
    pub(crate) fn redirects(&mut self, response: &Response) -> Result<bool, Error> {
        if response.is_success() && self.info.emergency == Some(true) {
            self.shared.enter_emergency(self.envelope.group_id());
        }
        let (300, Target::Alias(alias), None) =
            (response.status(), &self.envelope.target, &self.resolved)
        else {
            return Ok(false);
        };
        let info = read_body(response.headers(), response.body())?.get::<Info>()?;
        let holder = info.and_then(|info| info.request_uri);
        self.resolved =
            Some(holder.ok_or(Error::protocol("the server named no holder of the alias"))?);
        (self.info.call_to_alias, self.info.called_alias) = (None, Some(alias.clone()));
        Ok(true)
    }

    /// Sends `content` in a SIP MESSAGE.
    pub(crate) async fn send(mut self, ids: Ids, content: &[Part]) -> Result<Sent, Error> {
        loop {
            let mut body = Body::new();
            body.parts = [&self.parts(), content].concat();
            let response = self
                .shared
                .exchange(&self.shared.message(self.kind.service(), &body))
                .await?;
            if !self.redirects(&response)? {
                let warning = accepted(response)?.warning();
                return Ok(Sent {
                    ids,
                    warning,
                    url: None,
                    resolved: self.resolved,
                });
            }
        }
    }
}
