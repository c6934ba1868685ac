//! A user's choice of what is kept in their message store account (TS 24.282 21.3).

use std::collections::BTreeMap;

use mbcast_signalling::{Info, StoreControl, Warning};
use serde::{Deserialize, Serialize};

use super::{Change, Record, State};
use crate::directory::Right;
use crate::id::Id;
use crate::refusal::{Refusal, require};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Storing {
    private: bool,
    groups: bool,
    /// Users and groups for which the choice differs.
    exceptions: BTreeMap<Id, bool>,
}

impl State {
    pub(crate) fn control_storage(
        &self,
        user: &Id,
        info: &Info,
        lists: Option<&StoreControl>,
    ) -> Result<Vec<Change>, Refusal> {
        require(self.directory.may(user, Right::Store), Warning::W234)?;
        let mut storing = self.storing.get(user).cloned().unwrap_or_default();
        let is_group = |id: &Id| self.directory.groups.contains_key(id);
        if let Some(on) = info.store_all_private {
            storing.private = on;
            storing.exceptions.retain(|id, _| is_group(id));
        }
        if let Some(on) = info.store_all_group {
            storing.groups = on;
            storing.exceptions.retain(|id, _| !is_group(id));
        }
        let mut named = 0;
        if let Some(lists) = lists {
            let groups = [(&lists.enable_groups, true), (&lists.disable_groups, false)];
            let users = [(&lists.enable_users, true), (&lists.disable_users, false)];
            for (of_groups, (uris, on)) in groups
                .map(|list| (true, list))
                .into_iter()
                .chain(users.map(|list| (false, list)))
            {
                for uri in uris {
                    let id = Id::parse(uri).ok_or(Warning::W235)?;
                    if of_groups {
                        require(is_group(&id), Warning::W235)?;
                        require(self.directory.is_member(user, &id), Warning::W234)?;
                    } else {
                        require(self.directory.users.contains_key(&id), Warning::W235)?;
                    }
                    storing.exceptions.insert(id, on);
                    named += 1;
                }
            }
        }
        let specific = info
            .store_specific_private
            .or(info.store_specific_group)
            .is_some();
        let general = info.store_all_private.or(info.store_all_group).is_some();
        require(named > 0 || (general && !specific), Warning::W235)?;
        let storing = (storing != Storing::default()).then_some(storing);
        Ok(vec![Record::Storing(user.clone(), storing).into()])
    }

    /// Whether `user` keeps what is exchanged in `group`, or without one, with `peer`.
    pub(super) fn keeps(&self, user: &Id, group: Option<&Id>, peer: &Id) -> bool {
        self.storing.get(user).is_some_and(|storing| {
            let usual = if group.is_some() {
                storing.groups
            } else {
                storing.private
            };
            storing
                .exceptions
                .get(group.unwrap_or(peer))
                .copied()
                .unwrap_or(usual)
                && self.directory.may(user, Right::Store)
        })
    }
}
