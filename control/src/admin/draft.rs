//! Edits to the directory, which take effect together or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mbcast_storage::StorageError;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Problem;
use crate::directory::{Alias, Directory, Entry, FieldError, Group, User, listed};
use crate::id::Id;
use crate::node::Node;
use crate::rules::{Change, Record};

/// What the API does alike for users, groups and aliases.
pub(super) trait Managed:
    Entry + Default + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static
{
    const NOUN: &'static str;

    fn table(directory: &Directory) -> &BTreeMap<Id, Arc<Self>>;
    fn table_mut(directory: &mut Directory) -> &mut BTreeMap<Id, Arc<Self>>;
    fn record(id: Id, entry: Option<Arc<Self>>) -> Record;
    /// The users that it lists, who have to exist, and the name of that list.
    fn users(&self) -> (&'static str, &[String]);
    fn name(&self) -> Option<&str>;
}

macro_rules! managed {
    ($type:ident, $noun:literal, $table:ident, |$entry:ident| $users:expr, $name:expr) => {
        impl Managed for $type {
            const NOUN: &'static str = $noun;

            fn table(directory: &Directory) -> &BTreeMap<Id, Arc<Self>> {
                &directory.$table
            }

            fn table_mut(directory: &mut Directory) -> &mut BTreeMap<Id, Arc<Self>> {
                &mut directory.$table
            }

            fn record(id: Id, entry: Option<Arc<Self>>) -> Record {
                Record::$type(id, entry)
            }

            fn users(&self) -> (&'static str, &[String]) {
                let $entry = self;
                $users
            }

            fn name(&self) -> Option<&str> {
                let $entry = self;
                $name
            }
        }
    };
}

managed!(
    User,
    "user",
    users,
    |_user| ("", &[]),
    _user.name.as_deref()
);
managed!(
    Group,
    "group",
    groups,
    |group| ("members", &group.members),
    group.name.as_deref()
);
managed!(
    Alias,
    "alias",
    aliases,
    |_alias| ("users", &_alias.users),
    None
);

/// The directory as it will be.
pub(super) struct Draft {
    pub(super) directory: Directory,
    /// The last value given to each entry, by its noun and identity.
    records: BTreeMap<(&'static str, Id), Record>,
}

impl Draft {
    pub(super) fn new(directory: Directory) -> Self {
        Self {
            directory,
            records: BTreeMap::new(),
        }
    }

    pub(super) fn get<T: Managed>(&self, id: &Id) -> Result<Arc<T>, Problem> {
        T::table(&self.directory)
            .get(id)
            .cloned()
            .ok_or_else(|| Problem::missing(T::NOUN, id))
    }

    /// Adds or replaces an entry.
    pub(super) fn put<T: Managed>(&mut self, mut entry: T) -> Result<Arc<T>, Problem> {
        entry.check()?;
        let id = Id::trusted(entry.id());
        let (field, users) = entry.users();
        if let Some(stranger) = users.iter().find(|user| !self.directory.knows(user)) {
            return Err(FieldError::new(field, format!("{stranger} is not a user")).into());
        }
        let directory = &self.directory;
        let uses = [
            directory.users.contains_key(&id),
            directory.groups.contains_key(&id),
            directory.aliases.contains_key(&id),
        ];
        match T::table(directory).get(&id) {
            Some(same) if **same == entry => return Ok(same.clone()),
            None if uses.contains(&true) => {
                let problem = format!("{id} is in use, and not for a {}", T::NOUN);
                return Err(Problem::taken(problem));
            }
            _ => {}
        }
        let entry = Arc::new(entry);
        self.set(id, Some(entry.clone()))?;
        Ok(entry)
    }

    /// Lays a merge patch (RFC 7396) over an entry, or over the defaults if there is none.
    pub(super) fn patch<T: Managed>(&mut self, id: &Id, patch: &Value) -> Result<Arc<T>, Problem> {
        let mut value = serde_json::json!(self.get::<T>(id).unwrap_or_default());
        json_patch::merge(&mut value, patch);
        self.put(named(id, value)?)
    }

    /// Removes an entry. A user is also taken out of every group and alias.
    pub(super) fn remove<T: Managed>(&mut self, id: &Id) -> Result<(), Problem> {
        self.get::<T>(id)?;
        self.set::<T>(id.clone(), None)?;
        let groups: Vec<_> = self
            .directory
            .groups
            .iter()
            .filter(|(_, group)| group.has(id))
            .map(|(id, _)| id.clone())
            .collect();
        for group in groups {
            self.change_members(&group, &BTreeSet::new(), std::slice::from_ref(id))?;
        }
        let aliases: Vec<_> = self
            .directory
            .aliases
            .values()
            .filter(|alias| listed(&alias.users, id))
            .cloned()
            .collect();
        for mut alias in aliases.into_iter().map(Arc::unwrap_or_clone) {
            alias.users.retain(|user| *user != **id);
            self.put(alias)?;
        }
        Ok(())
    }

    pub(super) fn change_members(
        &mut self,
        id: &Id,
        add: &BTreeSet<Id>,
        remove: &[Id],
    ) -> Result<Arc<Group>, Problem> {
        let mut group = Arc::unwrap_or_clone(self.get::<Group>(id)?);
        remove.iter().for_each(|user| group.remove(user));
        group.members.extend(add.iter().map(Id::to_string));
        self.put(group)
    }

    fn set<T: Managed>(&mut self, id: Id, entry: Option<Arc<T>>) -> Result<(), Problem> {
        if self.directory.configured.contains(&id) {
            return Err(Problem::conflict(format!(
                "the {} {id} is set in the configuration file: change it there",
                T::NOUN
            )));
        }
        match &entry {
            Some(entry) => T::table_mut(&mut self.directory).insert(id.clone(), entry.clone()),
            None => T::table_mut(&mut self.directory).remove(&id),
        };
        self.records
            .insert((T::NOUN, id.clone()), T::record(id, entry));
        Ok(())
    }

    pub(super) fn discard(&mut self) {
        self.records.clear();
    }
}

/// Reads the entry at `id`, whose body need not repeat that.
pub(super) fn named<T: Managed>(id: &Id, mut value: Value) -> Result<T, FieldError> {
    let fields = value
        .as_object_mut()
        .ok_or_else(|| FieldError::new("body", "must be a JSON object"))?;
    let given = fields.insert("id".into(), id.to_string().into());
    if given
        .is_some_and(|given| given != "" && given.as_str().and_then(Id::parse).as_ref() != Some(id))
    {
        return Err(FieldError::new("id", "cannot be changed"));
    }
    super::read(value)
}

/// Stores what `edit` makes of the directory, then ends whatever the new one no longer allows.
pub(super) async fn edit<T: Send + 'static>(
    node: Arc<Node>,
    edit: impl FnOnce(&mut Draft) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let stopped = |_| Problem::from(StorageError::Unavailable);
    // A task of its own, so that a caller who hangs up cannot leave it half done.
    let task = node.tasks.clone().spawn(async move {
        let _turn = node.shared_turn().await?;
        let mut draft = Draft::new(node.read(|state| state.directory.clone()));
        let drafted = tokio::task::spawn_blocking(move || {
            edit(&mut draft).map(|value| (draft.records, value))
        });
        let (records, value) = drafted.await.map_err(stopped)??;
        let changes = records.into_values().map(Change::from).collect();
        node.commit(changes).await?;
        // Log-ons and affiliations that the old directory allowed may still be on their way to disk.
        node.settle().await?;
        node.change(|state, _| Ok((state.reconcile(), value))).await
    });
    task.await.map_err(stopped)?
}
