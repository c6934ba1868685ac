//! Who may be in a session, and what each may send and receive.

use mbcast_signalling::PayloadType;

use super::member::Member;
use super::run::Session;
use super::trunk::NO_DEVICE;
use crate::directory::{Support, listed};
use crate::id::Id;
use crate::rules::{Audience, Carrier, DeviceId, Kind, State};

impl Session {
    /// Who is owed a message from `sender` that has these payloads.
    pub(super) fn audience(&self, sender: &Id, payloads: &[PayloadType]) -> Audience {
        self.node.read(|state| {
            let mut audience = match (
                &self.group,
                self.parties.iter().find(|user| *user != sender),
            ) {
                (Some(group), _) => {
                    state.group_audience(sender, group, self.chosen.as_deref(), payloads, false)
                }
                (None, other) => state.private_audience(sender, other.unwrap_or(sender), false),
            };
            audience
                .present
                .retain(|user| !self.declined.contains(user));
            audience
        })
    }

    /// Whether a device may be in the session.
    pub(super) fn admits(&self, state: &State, id: DeviceId) -> bool {
        if id == NO_DEVICE {
            return self.group.as_ref().is_none_or(|id| {
                let group = state.directory.groups.get(id);
                group.is_some_and(|group| !group.disabled && group.has(&self.initiator.user))
            });
        }
        state.registry.get(id).is_some_and(|device| {
            let user = &device.binding.user;
            let usable = |id: &Id| {
                device.is_in(id)
                    && state
                        .directory
                        .groups
                        .get(id)
                        .is_some_and(|group| !group.disabled)
            };
            self.group.as_ref().is_none_or(usable)
                && self
                    .chosen
                    .as_ref()
                    .is_none_or(|chosen| chosen.binary_search(user).is_ok())
        })
    }

    pub(super) fn is_screened(&self, state: &State, user: &Id) -> bool {
        // A file is held against the rules once, when its recipients are chosen.
        self.spool.is_none()
            && state.directory.users.contains_key(user)
            && self
                .group
                .as_ref()
                .is_some_and(|group| !state.receives_everything(user, group))
    }

    /// The largest message that a user may send in the session, if any.
    pub(super) fn send_limit(&self, state: &State, user: &Id) -> Option<u64> {
        let Some(group) = &self.group else {
            if state.is_foreign(user) {
                return Some(state.config.limits.sds_bytes);
            }
            return Some(
                state
                    .directory
                    .user(user)?
                    .max_request_bytes
                    .unwrap_or(u64::MAX)
                    .min(state.config.limits.sds_bytes),
            );
        };
        let group =
            state.directory.groups.get(group).filter(|group| {
                group.sds == Support::Allowed && !listed(&group.receive_only, user)
            })?;
        Some(state.group_size_limit(group, user, Kind::Sds))
    }

    /// Follows a change in affiliation, in the directory or in the group's state.
    pub(super) fn review(&mut self, device: Option<DeviceId>) {
        self.follow_urgency();
        let devices: Vec<_> = device.map_or_else(
            || self.legs.keys().copied().collect(),
            |device| vec![device],
        );
        for device in devices {
            let Some(&leg) = self.legs.get(&device) else {
                // TS 24.282 9.2.4.4.4: a member who affiliates during a session is invited to it.
                if self.carrier == Carrier::Session && self.ending.is_none() {
                    self.invite(device);
                }
                continue;
            };
            let unchanged = |state: &State, member: &Member| {
                member.screened || !self.is_screened(state, &member.user)
            };
            let stays = |state: &State| {
                self.admits(state, device)
                    && self
                        .members
                        .get(&leg)
                        .is_some_and(|member| unchanged(state, member))
            };
            if !self.node.read(stays) {
                self.leave(leg, Some("SIP;cause=403;text=\"no longer entitled\""));
            } else if let Some(member) = self.members.get(&leg).filter(|member| !member.is_trunk())
            {
                let user = member.user.clone();
                let limit = self.node.read(|state| self.send_limit(state, &user));
                self.media
                    .expect_from(leg, limit.map(|limit| (user, limit)));
            }
        }
    }
}
