//! A group's members and policy.

use std::collections::BTreeMap;
use std::time::Duration;

use mbcast_signalling::{Ecgi, PayloadType};
use serde::{Deserialize, Serialize};

use super::{Entry, FieldError, canonical, canonical_set, listed, plain_text};

/// An MCData group (TS 24.481 7.2).
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Group {
    /// The MCData group ID, a URI.
    pub id: String,
    /// A name for people to read.
    pub name: Option<String>,
    /// The members' MCData IDs.
    pub members: Vec<String>,
    /// Members who may not send (warnings 201 and 222).
    pub receive_only: Vec<String>,
    /// Whether a message's reports reach its sender together, rather than one by one.
    pub aggregate: bool,
    /// Whether all members, affiliated or not, also find messages in the message store.
    pub lossless: bool,
    /// A disabled group carries nothing (warning 115).
    pub disabled: bool,
    /// The group is only a pattern for others (warnings 167 and 168).
    pub preconfigured: bool,
    /// Short data (warnings 206 and 207).
    pub sds: Support,
    /// File distribution (warnings 213 and 214).
    pub files: Support,
    /// Whether members may raise emergency alerts.
    pub alerts: bool,
    /// Whether members may declare an emergency.
    pub emergency: bool,
    /// Whether members may declare imminent peril.
    pub imminent_peril: bool,
    /// The most that a member may send in one request (warning 208).
    pub max_request_bytes: Option<u64>,
    /// The same for particular members, in place of `max_request_bytes`.
    pub member_request_bytes: BTreeMap<String, u64>,
    /// The largest short data payload (warning 217).
    pub max_sds_bytes: Option<u64>,
    /// The largest file (warnings 208 and 219).
    pub max_file_bytes: Option<u64>,
    /// Files up to this size are downloaded without asking, in place of the server's setting.
    pub auto_receive_bytes: Option<u64>,
    /// How long a media-plane communication may last, in place of the server's limit.
    #[serde(with = "humantime_serde")]
    pub session_time: Option<Duration>,
    /// How much a media-plane communication may carry, in place of the server's limit.
    pub session_bytes: Option<u64>,
    /// Conditions on who receives what. A member has to meet each rule that a message falls under.
    pub rules: Vec<ReceiveRule>,
}

/// Whether a group has a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Support {
    /// Members may use it.
    Allowed,
    /// The group has the service, but its use is not allowed: 403.
    Barred,
    /// The group does not have the service: 488.
    Unsupported,
}

/// Limits some kinds of content to some members (TS 23.282 7.4.2.5.2 step 3).
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct ReceiveRule {
    /// The rule covers messages with a payload of one of these types; empty covers all.
    /// A file is a `file-url`. A protected payload falls under every rule, as its type is hidden.
    pub payload_types: Vec<String>,
    /// The lowest privilege that receives them.
    pub min_privilege: u8,
    /// With `cells`: where a device must last have reported itself. Both empty means anywhere.
    pub service_areas: Vec<u16>,
    /// Cells, written like `001-01-1a2b3c4`.
    pub cells: Vec<String>,
}

impl Group {
    /// A group that allows everything, aggregates reports and is not lossless.
    pub fn new(
        id: impl Into<String>,
        members: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        Self {
            id: id.into(),
            members: members.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }

    pub(crate) fn has(&self, user: &str) -> bool {
        listed(&self.members, user)
    }

    pub(crate) fn request_limit(&self, member: &str) -> Option<u64> {
        self.member_request_bytes
            .get(member)
            .copied()
            .or(self.max_request_bytes)
    }

    /// Takes a user out of every list.
    pub(crate) fn remove(&mut self, user: &str) {
        self.members.retain(|member| member != user);
        self.receive_only.retain(|member| member != user);
        self.member_request_bytes.remove(user);
    }
}

impl Default for Group {
    fn default() -> Self {
        Self {
            id: String::new(),
            name: None,
            members: Vec::new(),
            receive_only: Vec::new(),
            aggregate: true,
            lossless: false,
            disabled: false,
            preconfigured: false,
            sds: Support::Allowed,
            files: Support::Allowed,
            alerts: true,
            emergency: true,
            imminent_peril: true,
            max_request_bytes: None,
            member_request_bytes: BTreeMap::new(),
            max_sds_bytes: None,
            max_file_bytes: None,
            auto_receive_bytes: None,
            session_time: None,
            session_bytes: None,
            rules: Vec::new(),
        }
    }
}

impl Entry for Group {
    fn id(&self) -> &str {
        &self.id
    }

    fn check(&mut self) -> Result<(), FieldError> {
        canonical("id", &mut self.id)?;
        plain_text("name", &self.name)?;
        canonical_set("members", &mut self.members)?;
        canonical_set("receive-only", &mut self.receive_only)?;
        for (mut member, limit) in std::mem::take(&mut self.member_request_bytes) {
            canonical("member-request-bytes", &mut member)?;
            self.member_request_bytes.insert(member, limit);
        }
        let limited = self
            .member_request_bytes
            .keys()
            .map(|id| ("member-request-bytes", id));
        let mut named = (self.receive_only.iter().map(|id| ("receive-only", id))).chain(limited);
        if let Some((field, stranger)) = named.find(|(_, id)| !self.has(id)) {
            return Err(FieldError::new(
                field,
                format!("{stranger} is not a member"),
            ));
        }
        for (index, rule) in self.rules.iter_mut().enumerate() {
            rule.check()
                .map_err(|fault| fault.within(&format!("rules[{index}]")))?;
        }
        Ok(())
    }
}

impl ReceiveRule {
    fn check(&mut self) -> Result<(), FieldError> {
        for name in &mut self.payload_types {
            let kind: PayloadType = (name.to_ascii_lowercase().parse()).map_err(|_| {
                FieldError::new("payload-types", format!("`{name}` is not a payload type"))
            })?;
            *name = kind.to_string();
        }
        for name in &mut self.cells {
            let cell: Ecgi = name.parse().map_err(|_| {
                FieldError::new(
                    "cells",
                    format!("`{name}` is not a cell: write it like 001-01-1a2b3c4"),
                )
            })?;
            *name = cell.to_string();
        }
        Ok(())
    }

    pub(crate) fn covers(&self, payloads: &[PayloadType]) -> bool {
        self.payload_types.is_empty()
            || (payloads.iter()).any(|&kind| {
                kind == PayloadType::Protected || self.payload_types.contains(&kind.to_string())
            })
    }

    pub(crate) fn is_local(&self) -> bool {
        !(self.service_areas.is_empty() && self.cells.is_empty())
    }
}
