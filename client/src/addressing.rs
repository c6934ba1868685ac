//! Turns an envelope into the parts that address a request.

use mbcast_signalling::{Body, Ids, Info, Part, RequestType, ResourceList, Service};
use mbcast_sip::Response;

use crate::client::Shared;
use crate::request::{accepted, read_body};
use crate::{Envelope, Error, Sent, Target, Urgency};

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
