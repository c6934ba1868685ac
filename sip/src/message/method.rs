use std::fmt;

/// A request method. Methods are case-sensitive (RFC 3261 §7.1).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Confirms the final response to an INVITE.
    Ack,
    /// Ends a session.
    Bye,
    /// Withdraws an INVITE.
    Cancel,
    /// Carries information within a session (RFC 6086).
    Info,
    /// Starts or changes a session.
    Invite,
    /// Carries a standalone message (RFC 3428).
    Message,
    /// Reports subscribed state (RFC 6665).
    Notify,
    /// Asks for capabilities.
    Options,
    /// Publishes state (RFC 3903).
    Publish,
    /// Asks the peer to contact a third party (RFC 3515).
    Refer,
    /// Binds an identity to a contact.
    Register,
    /// Asks for notifications (RFC 6665).
    Subscribe,
    /// Changes or refreshes a session without an INVITE (RFC 3311).
    Update,
    /// Any other method.
    Other(Box<str>),
}

impl Method {
    pub(crate) fn from_token(token: &str) -> Self {
        match token {
            "ACK" => Self::Ack,
            "BYE" => Self::Bye,
            "CANCEL" => Self::Cancel,
            "INFO" => Self::Info,
            "INVITE" => Self::Invite,
            "MESSAGE" => Self::Message,
            "NOTIFY" => Self::Notify,
            "OPTIONS" => Self::Options,
            "PUBLISH" => Self::Publish,
            "REFER" => Self::Refer,
            "REGISTER" => Self::Register,
            "SUBSCRIBE" => Self::Subscribe,
            "UPDATE" => Self::Update,
            other => Self::Other(other.into()),
        }
    }

    /// The name on the wire.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Ack => "ACK",
            Self::Bye => "BYE",
            Self::Cancel => "CANCEL",
            Self::Info => "INFO",
            Self::Invite => "INVITE",
            Self::Message => "MESSAGE",
            Self::Notify => "NOTIFY",
            Self::Options => "OPTIONS",
            Self::Publish => "PUBLISH",
            Self::Refer => "REFER",
            Self::Register => "REGISTER",
            Self::Subscribe => "SUBSCRIBE",
            Self::Update => "UPDATE",
            Self::Other(name) if super::is_token(name) => name,
            Self::Other(_) => "INVALID",
        }
    }

    /// Whether the request and its 2xx carry a `Contact` that becomes the dialog's remote target.
    pub(crate) fn refreshes_target(&self) -> bool {
        matches!(
            self,
            Self::Invite | Self::Update | Self::Subscribe | Self::Notify | Self::Refer
        )
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
