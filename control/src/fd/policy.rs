//! The rights and limits that the content store asks about.

use std::sync::Weak;

use mbcast_content_store::{FileInfo, Policy, Transfer};

use crate::directory::{Right, Support, listed};
use crate::id::Id;
use crate::node::Node;
use crate::rules::{Kind, State, Urgency};
use crate::unicast::{Claim, Traffic};

pub(super) struct Rules(pub(super) Weak<Node>);

impl Rules {
    fn read<T>(&self, look: impl FnOnce(&State) -> T) -> Option<T> {
        Some(self.0.upgrade()?.read(look))
    }
}

/// TS 24.282 10.2.2.2. An upload that names no group may be meant for any, so the offer decides.
fn upload_limit(state: &State, user: &str, group: Option<&str>) -> Result<u64, &'static str> {
    let profile = Id::parse(user)
        .and_then(|id| state.directory.user(&id))
        .ok_or("the user is unknown")?;
    let user = &profile.id;
    let limit_in = |group: &crate::Group| {
        let may_send = group.has(user) && !listed(&group.receive_only, user);
        (may_send && group.files == Support::Allowed && !group.disabled)
            .then(|| state.group_size_limit(group, user, Kind::File))
    };
    if let Some(group) = group {
        let group = Id::parse(group)
            .and_then(|id| state.directory.groups.get(&id))
            .ok_or("the group does not exist")?;
        return limit_in(group).ok_or("the user may not send files to this group");
    }
    if profile.rights.has(Right::Transmit) {
        return Ok([profile.max_request_bytes, state.config.limits.file_bytes]
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(u64::MAX));
    }
    state
        .directory
        .groups
        .values()
        .filter_map(|group| limit_in(group))
        .max()
        .ok_or("the user may not send files")
}

impl Policy for Rules {
    fn upload_limit(&self, user: &str, group: Option<&str>) -> Result<u64, String> {
        self.read(|state| upload_limit(state, user, group))
            .unwrap_or(Err("the server has stopped"))
            .map_err(String::from)
    }

    /// TS 23.282 7.5.2.2.4 and 7.5.2.3.3: upload and download with QoS.
    fn begin_transfer(&self, transfer: &Transfer) -> Option<Box<dyn Send + Sync>> {
        let node = self.0.upgrade().filter(|node| node.rx.is_some())?;
        let group = transfer.group.and_then(Id::parse);
        let urgency = node.read(|state| {
            state
                .urgency_of(transfer.user, None)
                .max(state.urgency_of(transfer.owner, group.as_ref()))
        });
        let small = transfer
            .size
            .is_some_and(|size| size < node.config.unicast.min_file_bytes);
        if small && urgency == Urgency::Normal {
            return None;
        }
        let traffic = Traffic::HttpFile {
            upload: transfer.upload,
        };
        Some(Box::new(Claim::new(
            &node,
            traffic,
            transfer.device,
            transfer.server,
            urgency,
        )?))
    }

    fn admits(&self, user: &str) -> bool {
        // The store goes on serving while the server restarts, and then has nobody to ask.
        self.read(|state| {
            state.lab || Id::parse(user).is_some_and(|id| state.directory.user(&id).is_some())
        }) != Some(false)
    }

    fn may_remove(&self, user: &str, _: &FileInfo) -> bool {
        self.read(|state| state.directory.may(user, Right::RemoveFiles)) == Some(true)
    }

    fn uploads_in_emergency(&self, user: &str, group: Option<&str>) -> bool {
        self.read(|state| state.urgency_of(user, group.and_then(Id::parse).as_ref()))
            > Some(Urgency::Normal)
    }

    fn downloads_in_emergency(&self, user: &str, file: &FileInfo) -> bool {
        let group = file.group.as_deref().and_then(Id::parse);
        let urgency = |state: &State| {
            state
                .urgency_of(user, None)
                .max(state.urgency_of(&file.owner, group.as_ref()))
        };
        self.read(urgency) > Some(Urgency::Normal)
    }
}
