//! Who exists: users, groups and functional aliases.

mod group;
mod rights;
mod user;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde::Serialize;

pub use group::{Group, ReceiveRule, Support};
pub use rights::{Right, Rights};
pub use user::{Alias, User};

use crate::id::Id;

/// The group that every lab user belongs to.
pub(crate) const LAB_GROUP: &str = "sip:all@lab.example";
const LAB_USERS: u32 = 10_000;
const MAX_NAME_CHARS: usize = 200;

/// A setting or a property that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{field}: {problem}")]
#[non_exhaustive]
pub struct FieldError {
    /// Its path, such as `groups[2].members`.
    pub field: String,
    /// What is wrong with it.
    pub problem: String,
}

impl FieldError {
    pub(crate) fn new(field: &str, problem: impl Into<String>) -> Self {
        Self {
            field: field.into(),
            problem: problem.into(),
        }
    }

    /// The faults among checks, each a field, whether it passed, and what to say if not.
    pub(crate) fn failed<'a>(
        checks: impl IntoIterator<Item = (&'a str, bool, &'a str)>,
    ) -> Vec<Self> {
        checks
            .into_iter()
            .filter(|(_, passed, _)| !passed)
            .map(|(field, _, problem)| Self::new(field, problem))
            .collect()
    }

    pub(crate) fn within(mut self, parent: &str) -> Self {
        self.field = format!("{parent}.{}", self.field);
        self
    }
}

/// A user, a group or an alias.
pub(crate) trait Entry: Clone {
    fn id(&self) -> &str;

    /// Brings identities to their canonical form and sorts their lists, which look-ups rely on.
    fn check(&mut self) -> Result<(), FieldError>;
}

/// The entries as they stand. Each has passed [`Entry::check`].
#[derive(Clone, Default)]
pub(crate) struct Directory {
    pub(crate) users: BTreeMap<Id, Arc<User>>,
    pub(crate) groups: BTreeMap<Id, Arc<Group>>,
    pub(crate) aliases: BTreeMap<Id, Arc<Alias>>,
    /// Entries of the configuration file, which would undo a change at the next start.
    pub(crate) configured: HashSet<Id>,
    /// Each partner system's domains, with its place in the configuration.
    domains: BTreeMap<String, usize>,
}

impl Directory {
    pub(crate) fn lab() -> Self {
        let ids = (1..=LAB_USERS).map(|n| format!("sip:user{n}@lab.example"));
        let mut group = Group::new(LAB_GROUP, ids);
        group.members.sort();
        let user = |id: &String| User {
            rights: Rights::all(),
            ..User::new(id)
        };
        Self {
            users: (group
                .members
                .iter()
                .map(|id| (Id::trusted(id), Arc::new(user(id)))))
            .collect(),
            groups: [(Id::trusted(LAB_GROUP), Arc::new(group))].into(),
            ..Self::default()
        }
    }

    /// Lays the configuration's entries over all others. They have been checked for faults.
    pub(crate) fn configure(&mut self, config: &crate::Config) {
        fn lay<T: Entry>(map: &mut BTreeMap<Id, Arc<T>>, ids: &mut HashSet<Id>, entries: &[T]) {
            for mut entry in entries.iter().cloned() {
                if entry.check().is_ok() {
                    ids.insert(Id::trusted(entry.id()));
                    map.insert(Id::trusted(entry.id()), Arc::new(entry));
                }
            }
        }
        lay(&mut self.users, &mut self.configured, &config.users);
        lay(&mut self.groups, &mut self.configured, &config.groups);
        lay(&mut self.aliases, &mut self.configured, &config.aliases);
        for (index, partner) in config.partners.iter().enumerate() {
            self.domains
                .extend(partner.domains.iter().map(|domain| (domain.clone(), index)));
        }
    }

    /// The partner that serves a user or an alias. An entry of this system's is never a partner's.
    pub(crate) fn partner_of(&self, id: &str) -> Option<usize> {
        if self.domains.is_empty() {
            return None;
        }
        let index = *self.domains.get(id.split_once('@')?.1)?;
        (!self.users.contains_key(id) && !self.aliases.contains_key(id)).then_some(index)
    }

    /// Whether `id` is a user here, or could be one in a partner system.
    pub(crate) fn knows(&self, id: &str) -> bool {
        self.users.contains_key(id) || self.partner_of(id).is_some()
    }

    pub(crate) fn user(&self, id: &str) -> Option<&User> {
        self.users
            .get(id)
            .map(|user| &**user)
            .filter(|user| !user.disabled)
    }

    pub(crate) fn may(&self, user: &str, right: Right) -> bool {
        self.user(user).is_some_and(|user| user.rights.has(right))
    }

    pub(crate) fn is_member(&self, user: &str, group: &str) -> bool {
        self.groups.get(group).is_some_and(|group| group.has(user))
    }
}

/// Whether a checked list names `id`.
pub(crate) fn listed(list: &[String], id: &str) -> bool {
    list.binary_search_by(|entry| entry.as_str().cmp(id))
        .is_ok()
}

pub(crate) fn canonical(field: &str, text: &mut String) -> Result<(), FieldError> {
    let id = Id::parse(text).ok_or_else(|| {
        let shown: String = text.chars().take(80).collect();
        FieldError::new(
            field,
            format!("{shown:?} is not a URI like sip:unit7@example.org"),
        )
    })?;
    *text = id.to_string();
    Ok(())
}

fn canonical_set(field: &str, list: &mut Vec<String>) -> Result<(), FieldError> {
    list.iter_mut()
        .try_for_each(|text| canonical(field, text))?;
    list.sort();
    list.dedup();
    Ok(())
}

fn plain_text(field: &str, text: &Option<String>) -> Result<(), FieldError> {
    match text {
        Some(text) if text.contains(char::is_control) => {
            Err(FieldError::new(field, "holds a control character"))
        }
        Some(text) if text.chars().count() > MAX_NAME_CHARS => Err(FieldError::new(
            field,
            format!("is longer than {MAX_NAME_CHARS} characters"),
        )),
        _ => Ok(()),
    }
}

/// The faults of a list of entries, a repeated identity among them.
pub(crate) fn list_faults<T: Entry>(name: &str, entries: &[T]) -> Vec<FieldError> {
    let mut seen = HashSet::new();
    let fault = |(index, mut entry): (usize, T)| {
        let fault = entry.check().err().or_else(|| {
            let repeated = !seen.insert(entry.id().to_owned());
            repeated.then(|| FieldError::new("id", format!("{} is given twice", entry.id())))
        });
        Some(fault?.within(&format!("{name}[{index}]")))
    };
    entries
        .iter()
        .cloned()
        .enumerate()
        .filter_map(fault)
        .collect()
}
