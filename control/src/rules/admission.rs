//! Whether a message, file or session may go ahead: the checks of TS 24.282 9.2, 10.2 and 11.1, in their order.

use mbcast_signalling::{Info, Part, PayloadType, RequestType, Warning};

use super::{Audience, Caller, Change, Kind, Marks, State, Urgency};
use crate::clock::Time;
use crate::directory::{Group, Right, Support, User, listed};
use crate::id::Id;
use crate::refusal::{Refusal, require};

/// What is asked for, and on which plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Carrier {
    /// Short data in a SIP MESSAGE.
    Message,
    /// One short message over MSRP.
    Standalone,
    /// An SDS session.
    Session,
    /// The offer of a file in the content store.
    HttpFile,
    /// A file over MSRP.
    MediaFile,
    /// IP connectivity.
    Ip,
}

impl Carrier {
    /// Whether the request itself can be put to a partner system.
    fn crosses(self) -> bool {
        self != Self::Ip
    }

    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::HttpFile | Self::MediaFile => Kind::File,
            _ => Kind::Sds,
        }
    }
}

/// A request to transmit.
pub(crate) struct Proposal<'a> {
    pub(crate) caller: &'a Caller,
    pub(crate) carrier: Carrier,
    pub(crate) info: &'a Info,
    /// The resource list: a one-to-one recipient, or the members chosen from a group.
    pub(crate) listed: Option<&'a [String]>,
    /// Bytes of payload or of file, as far as they are known.
    pub(crate) size: u64,
    pub(crate) payloads: &'a [PayloadType],
    /// Whether the sender made the download mandatory.
    pub(crate) mandatory: bool,
    /// What is wrong with the request's bodies. Some other refusals come before it.
    pub(crate) defect: Option<Refusal>,
    /// The location that goes with an alert.
    pub(crate) location: Option<&'a Part>,
}

/// A request that has passed.
pub(crate) struct Admission {
    pub(crate) sender: Id,
    pub(crate) kind: Kind,
    pub(crate) group: Option<Id>,
    /// The sorted members that the sender chose.
    pub(crate) chosen: Option<Vec<Id>>,
    pub(crate) audience: Audience,
    /// The mcdata-info for the recipients.
    pub(crate) info: Info,
    /// What the request asked for and was granted.
    pub(crate) marks: Marks,
    /// The priority to carry it with, which the group's or the sender's state may raise.
    pub(crate) urgency: Urgency,
    /// The most that the sender may send in one message or file.
    pub(crate) size_limit: u64,
    pub(crate) queued: bool,
    /// Emergency state and implicit affiliation, to be stored with the communication.
    pub(crate) changes: Vec<Change>,
}

impl Admission {
    /// The message store accounts that get a copy, with the sender's own if it asked for that.
    pub(crate) fn take_deposits(&mut self, own: bool) -> Vec<Id> {
        let mut accounts = std::mem::take(&mut self.audience.deposits);
        accounts.extend((own && !accounts.contains(&self.sender)).then(|| self.sender.clone()));
        accounts
    }

    /// For what needs no checks of its own: a message in a session, or one from the server.
    pub(crate) fn granted(
        sender: Id,
        kind: Kind,
        group: Option<Id>,
        audience: Audience,
        info: Info,
        urgency: Urgency,
    ) -> Self {
        let (chosen, marks, changes) = Default::default();
        Self {
            sender,
            kind,
            group,
            chosen,
            audience,
            info,
            marks,
            urgency,
            size_limit: u64::MAX,
            queued: false,
            changes,
        }
    }
}

impl State {
    pub(crate) fn admit(
        &mut self,
        now: Time,
        mut proposal: Proposal<'_>,
    ) -> Result<Admission, Refusal> {
        use RequestType::{GroupFd, GroupIp, GroupSds, GroupSdsSession};
        let mut admission = match proposal.info.request_type {
            Some(GroupSds | GroupSdsSession | GroupFd | GroupIp) => {
                self.admit_to_group(&mut proposal)?
            }
            _ => self.admit_private(&mut proposal)?,
        };
        let asked = proposal.info;
        let info = &mut admission.info;
        info.request_type = asked.request_type.clone();
        info.calling_user = Some(admission.sender.to_string());
        info.calling_group = admission.group.as_ref().map(Id::to_string);
        info.alias = self.verified_alias(&admission.sender, asked.alias.as_deref());
        info.priority = asked.priority;
        admission.marks.write(info);
        if admission.marks.alert {
            info.organisation = self
                .directory
                .user(&admission.sender)
                .map_or(&asked.organisation, |user| &user.organisation)
                .clone();
        }
        admission.urgency = admission
            .marks
            .urgency
            .max(self.urgency_of(&admission.sender, admission.group.as_ref()));
        admission.queued =
            self.pass_congestion(now, &self.payer(&admission.sender), admission.urgency)?;
        Ok(admission)
    }

    fn admit_private(&self, proposal: &mut Proposal<'_>) -> Result<Admission, Refusal> {
        let Proposal {
            caller,
            carrier,
            info,
            size,
            ..
        } = *proposal;
        let limits = &self.config.limits;
        // A partner's user has their limits checked by their own system.
        let foreign = User::default();
        let profile = |id: &Id| {
            self.directory
                .user(id)
                .or(self.is_foreign(id).then_some(&foreign))
        };
        let user = profile(&caller.user).ok_or(Warning::W141)?;
        let (service_limit, too_large, no_target) = match carrier.kind() {
            Kind::File => (limits.file_bytes, Warning::W220, Warning::W205),
            _ => (Some(limits.sds_bytes), Warning::W218, Warning::W204),
        };
        let session = carrier == Carrier::Session;
        let target = match proposal.listed {
            Some([uri]) => Id::parse(uri),
            _ => None,
        };
        let to_alias = info.call_to_alias == Some(true);

        require(
            user.rights.has(Right::Transmit),
            if session {
                Warning::W221
            } else {
                Warning::W200
            },
        )?;
        require(fits(size, user.max_request_bytes), Warning::W202)?;
        let allowed =
            |target: &Id| to_alias || user.send_to.is_empty() || listed(&user.send_to, target);
        require(target.as_ref().is_none_or(allowed), Warning::W229)?;
        self.check_bodies(proposal)?;
        require(fits(size, service_limit), too_large)?;
        let target = target.ok_or(no_target)?;
        if to_alias {
            return Err(self.redirect_to_holder(&caller.user, &target));
        }
        let (marks, changes) = self.mark_private(caller, info)?;
        // A recipient with no binding is unknown to the terminating side (9.2.2.3.2).
        let recipient = profile(&target).ok_or(Warning::W141)?;
        let crosses = self.is_foreign(&target);
        require(!(crosses && self.is_foreign(&caller.user)), Warning::W180)?;
        require(!crosses || carrier.crosses(), Warning::W179)?;
        require(
            !session || recipient.rights.has(Right::Transmit),
            Warning::W221,
        )?;
        require(
            recipient.receive_from.is_empty() || listed(&recipient.receive_from, &caller.user),
            Warning::W230,
        )?;
        // 10.2.5.3.4: the server takes a file from the media plane for later delivery.
        let mut audience = self.private_audience(
            &caller.user,
            &target,
            proposal.mandatory || carrier == Carrier::MediaFile,
        );
        if crosses {
            (audience.present, audience.away) = (vec![target.clone()], Vec::new());
        }
        require(!audience.is_empty(), Warning::W141)?;

        let mut downlink = Info::default();
        downlink.called_alias = self.verified_alias(&target, info.called_alias.as_deref());
        let sender = caller.user.clone();
        Ok(Admission {
            chosen: Some(vec![target]),
            marks,
            size_limit: lowest([user.max_request_bytes, service_limit]),
            changes,
            ..Admission::granted(
                sender,
                carrier.kind(),
                None,
                audience,
                downlink,
                marks.urgency,
            )
        })
    }

    fn admit_to_group(&self, proposal: &mut Proposal<'_>) -> Result<Admission, Refusal> {
        let Proposal {
            caller,
            carrier,
            info,
            size,
            ..
        } = *proposal;
        let id = info
            .request_uri
            .as_deref()
            .and_then(Id::parse)
            .ok_or(Warning::W142)?;
        self.check_bodies(proposal)?;
        let (id, group) = self
            .directory
            .groups
            .get_key_value(&id)
            .ok_or(Warning::W113)?;
        require(!group.preconfigured, Warning::W167)?;
        require(!group.disabled, Warning::W115)?;
        require(group.has(&caller.user), Warning::W116)?;
        let (support, barred, unsupported) = match carrier.kind() {
            Kind::File => (group.files, Warning::W213, Warning::W214),
            _ => (group.sds, Warning::W206, Warning::W207),
        };
        if carrier != Carrier::Ip {
            require(support != Support::Barred, barred)?;
            require(support != Support::Unsupported, unsupported)?;
        }
        let silenced = if carrier == Carrier::Session {
            Warning::W222
        } else {
            Warning::W201
        };
        require(!listed(&group.receive_only, &caller.user), silenced)?;
        require(fits(size, group.request_limit(&caller.user)), Warning::W208)?;
        let size_limit = self.group_size_limit(group, &caller.user, carrier.kind());
        let too_large = match carrier {
            Carrier::HttpFile => Warning::W208,
            Carrier::MediaFile => Warning::W219,
            _ => Warning::W217,
        };
        require(size <= size_limit, too_large)?;
        let (marks, changes) = self.mark_group(caller, id, info, proposal.location)?;
        let affiliated = self
            .registry
            .get(caller.device)
            .is_some_and(|device| device.is_in(id));
        require(
            affiliated || marks.asked || self.is_foreign(&caller.user),
            Warning::W120,
        )?;

        let chosen = match proposal.listed {
            Some(uris) if self.is_foreign(&caller.user) => {
                self.chosen_by_partner(group, uris, carrier)
            }
            listed => listed.map(|uris| chosen_members(group, uris)).transpose()?,
        };
        let mut audience = self.group_audience(
            &caller.user,
            id,
            chosen.as_deref(),
            proposal.payloads,
            proposal.mandatory,
        );
        if carrier.crosses() {
            self.add_foreign_members(&mut audience, &caller.user, id, chosen.as_deref());
        }
        require(!audience.is_empty(), Warning::W198)?;
        let (sender, group, downlink) = (caller.user.clone(), Some(id.clone()), Info::default());
        Ok(Admission {
            chosen,
            marks,
            size_limit,
            changes,
            ..Admission::granted(
                sender,
                carrier.kind(),
                group,
                audience,
                downlink,
                marks.urgency,
            )
        })
    }

    fn check_bodies(&self, proposal: &mut Proposal<'_>) -> Result<(), Refusal> {
        // What a partner took on the media plane also comes in a MESSAGE.
        let small = proposal.size <= self.config.limits.signalling_bytes
            || self.is_foreign(&proposal.caller.user);
        require(small || proposal.carrier != Carrier::Message, Warning::W203)?;
        proposal.defect.take().map_or(Ok(()), Err)
    }

    /// The largest message or file that a member may send to a group.
    pub(crate) fn group_size_limit(&self, group: &Group, member: &str, kind: Kind) -> u64 {
        let request = group.request_limit(member);
        match kind {
            Kind::File => lowest([request, group.max_file_bytes]),
            _ => lowest([request, group.max_sds_bytes]).min(self.config.limits.sds_bytes),
        }
    }
}

/// Our own addition: a resource list in a group request names the only members to reach.
fn chosen_members(group: &Group, uris: &[String]) -> Result<Vec<Id>, Refusal> {
    let member = |uri: &String| {
        Id::parse(uri)
            .filter(|id| group.has(id))
            .ok_or(Warning::W145)
    };
    let mut chosen = uris.iter().map(member).collect::<Result<Vec<_>, _>>()?;
    chosen.sort();
    chosen.dedup();
    Ok(chosen)
}

fn fits(size: u64, limit: Option<u64>) -> bool {
    limit.is_none_or(|limit| size <= limit)
}

fn lowest(limits: [Option<u64>; 2]) -> u64 {
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}
