//! Users' accounts of stored messages (TS 23.282 7.13).

mod deposit;
mod object;
mod records;

pub use deposit::Deposit;
pub(crate) use object::{Attribute, Content, Description, Object, PartInfo};
pub(crate) use records::Order;

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use mbcast_storage::{Commit, Database, Statement, StorageError};

use crate::blobs::{Blobs, Reader};
use crate::files::Files;
use crate::locks::{Locks, uninterrupted};
use crate::{Config, Error, FileId, FileStream, time};
use object::Place;

/// How long other devices have to learn of a deletion, in milliseconds: a year.
const DELETION_MEMORY: u64 = 365 * 24 * 3600 * 1000;

/// The message store. Cheap to clone.
#[derive(Clone)]
pub struct MessageStore(Arc<Shared>);

struct Shared {
    database: Database,
    files: Arc<Files>,
    retention: u64,
    account_quota: u64,
    /// Held to change a message or any of its objects.
    locks: Locks,
}

/// One part of an object, ready to be read.
pub(crate) struct Payload {
    pub(crate) part: PartInfo,
    pub(crate) source: Source,
}

pub(crate) enum Source {
    Inline(Bytes),
    Blob { reader: Reader, sha256: [u8; 32] },
}

impl Payload {
    pub(crate) fn stream(self) -> FileStream {
        match self.source {
            Source::Inline(bytes) => FileStream::of(bytes),
            Source::Blob { reader, .. } => reader.stream(0..self.part.size),
        }
    }
}

impl MessageStore {
    pub(crate) async fn open(
        database: Database,
        files: Arc<Files>,
        config: &Config,
    ) -> Result<Self, Error> {
        database.migrate("message-store", records::SCHEMA).await?;
        Ok(Self(Arc::new(Shared {
            database,
            files,
            retention: time::span(config.message_retention),
            account_quota: config.account_quota_bytes,
            locks: Locks::new(),
        })))
    }

    /// Puts a message in each of `accounts`, which are MCData IDs (TS 24.282 21.2.5A). On return
    /// it is stored. An account that has had this message before is left as it is.
    pub async fn deposit(
        &self,
        deposit: Deposit,
        accounts: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), Error> {
        let accounts: Vec<_> = accounts
            .into_iter()
            .map(|account| account.as_ref().to_owned())
            .collect();
        if accounts.is_empty() {
            return Ok(());
        }
        let shared = self.0.clone();
        uninterrupted(async move { shared.deposit(deposit, accounts).await }).await
    }

    /// Adds a user's own object (TS 24.282 21.2.15), and gives its id.
    pub(crate) async fn add(
        &self,
        account: &str,
        content: Content,
        flags: &[String],
    ) -> Result<u64, Error> {
        let shared = &*self.0;
        if records::account_size(&shared.database, account).await? + content.size()
            > shared.account_quota
        {
            return Err(Error::Quota);
        }
        let key = FileId::random().to_string();
        let message = records::insert_message(&key, time::now(), content)?;
        shared
            .change([message, records::insert_object(account, &key, flags)])
            .await?;
        shared.files.counters.deposits.inc();
        records::object_id(&shared.database, account, &key).await
    }

    pub(crate) async fn get(&self, account: &str, id: u64) -> Result<Object, Error> {
        records::get(&self.0.database, account, id)
            .await?
            .filter(|object| object.message.is_some())
            .ok_or(Error::NotFound)
    }

    /// Up to `limit` objects, deleted ones too, that come `after` a place in `order`.
    pub(crate) async fn list(
        &self,
        account: &str,
        order: Order,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Object>, Error> {
        records::list(&self.0.database, account, order, after, limit).await
    }

    /// The part at `index`, or else the last.
    pub(crate) async fn payload(
        &self,
        account: &str,
        id: u64,
        index: Option<usize>,
    ) -> Result<Payload, Error> {
        let object = self.get(account, id).await?;
        let parts = object
            .message
            .map(|(_, description)| description.parts)
            .unwrap_or_default();
        let part = index
            .map_or(parts.last(), |index| parts.get(index))
            .ok_or(Error::NotFound)?
            .clone();
        let source = match &part.place {
            Place::Inline(offset) => {
                let data = records::inline_data(&self.0.database, &object.key).await?;
                let bytes = data
                    .get(*offset..offset + part.size as usize)
                    .ok_or_else(|| Error::other("a stored message is damaged"))?;
                Source::Inline(data.slice_ref(bytes))
            }
            Place::Blob { id, sha256 } => Source::Blob {
                reader: Reader::new(
                    self.0.files.blobs.clone(),
                    id.parse()?,
                    part.size,
                    Arc::default(),
                ),
                sha256: *sha256,
            },
        };
        Ok(Payload { part, source })
    }

    /// Lets `change` edit an object's flags, and gives them as they then are.
    pub(crate) async fn change_flags<E: From<Error>>(
        &self,
        account: &str,
        id: u64,
        change: impl FnOnce(&mut Vec<String>) -> Result<(), E>,
    ) -> Result<Vec<String>, E> {
        let _lock = self.0.locks.lock(self.get(account, id).await?.key).await;
        let before = self.get(account, id).await?;
        let mut flags = before.flags.clone();
        change(&mut flags)?;
        if flags != before.flags {
            let commit = self
                .0
                .change([records::set_flags(account, &before, &flags)]);
            commit.await.map_err(Error::from)?;
        }
        Ok(flags)
    }

    /// Deletes an object, and its message if no other account has it.
    pub(crate) async fn delete(&self, account: &str, id: u64) -> Result<(), Error> {
        let key = self.get(account, id).await?.key;
        let (shared, account) = (self.0.clone(), account.to_owned());
        uninterrupted(async move {
            let _lock = shared.locks.lock(&key).await;
            shared
                .change([records::delete_object(&account, id, time::now())])
                .await?;
            if !records::is_held(&shared.database, &key).await? {
                shared.delete_message(&key, None).await?;
            }
            Ok(())
        })
        .await
    }

    /// Deletes a batch of the messages that are past their retention.
    pub(crate) async fn expire(&self) -> Result<(), Error> {
        let (shared, now) = (&*self.0, time::now());
        let old =
            records::older_than(&shared.database, now.saturating_sub(shared.retention)).await?;
        if old.is_empty() {
            return Ok(());
        }
        let deletions = old.iter().map(|key| async move {
            let _lock = shared.locks.lock(key).await;
            shared
                .delete_message(key, Some(records::delete_objects(key, now)))
                .await
        });
        join_all(deletions)
            .await
            .into_iter()
            .collect::<Result<(), _>>()?;
        shared
            .database
            .write([records::forget_deletions(
                now.saturating_sub(DELETION_MEMORY),
            )])
            .await?;
        Ok(())
    }
}

impl Shared {
    /// Queues statements as the next numbered change.
    fn change(&self, statements: impl IntoIterator<Item = Statement>) -> Commit {
        self.database
            .write([records::next_change()].into_iter().chain(statements))
    }

    async fn deposit(&self, deposit: Deposit, accounts: Vec<String>) -> Result<(), Error> {
        let key = deposit.key();
        let mut content = Content::default();
        content.description.attributes = deposit.attributes();
        content.description.sender = Some(deposit.sender);
        deposit
            .parts
            .iter()
            .for_each(|(content_type, data)| content.push(content_type, None, data));

        let _lock = self.locks.lock(&key).await;
        let mut copy = None;
        if let Some(id) = deposit.file
            && records::description(&self.database, &key).await?.is_none()
        {
            let stored = self.files.get(id).await?;
            self.files.hold(&stored).await?;
            let file = stored.info.clone();
            let blob = *copy.insert(self.files.blobs.copy(stored.blob()).await?);
            let place = Place::Blob {
                id: blob.to_string(),
                sha256: file.sha256,
            };
            content.description.parts.push(PartInfo {
                content_type: file.content_type.clone(),
                size: file.size,
                name: file.name.clone(),
                place,
            });
        }
        let message = records::insert_message(&key, time::now(), content)?;
        let objects = || {
            accounts
                .iter()
                .map(|account| records::insert_object(account, &key, &[]))
        };
        match copy {
            None => self.change(objects().chain([message])).await?,
            Some(blob) => {
                let own = [message.must_change(), Blobs::adopt(blob)];
                let stored = self.change(objects().chain(own)).await;
                if stored.is_err() {
                    self.files.blobs.discard(blob).await;
                }
                match stored {
                    // Another node has stored the message meanwhile, with a copy of its own.
                    Err(StorageError::Conflict)
                        if records::description(&self.database, &key).await?.is_some() =>
                    {
                        self.change(objects()).await?
                    }
                    stored => stored?,
                }
            }
        };
        self.files.counters.deposits.inc();
        Ok(())
    }

    /// Deletes a message unless, after `first`, an account has it. The caller holds its lock.
    async fn delete_message(&self, key: &str, first: Option<Statement>) -> Result<(), Error> {
        let blobs = records::description(&self.database, key)
            .await?
            .unwrap_or_default()
            .blobs()?;
        let deletion = first.into_iter().chain([records::delete_message(key)]);
        let commit = self.change(deletion.chain(blobs.iter().copied().map(Blobs::disown)));
        match commit.await {
            Err(StorageError::Conflict) => return Ok(()),
            outcome => outcome?,
        };
        for blob in blobs {
            self.files.blobs.erase(blob).await;
        }
        Ok(())
    }
}

impl fmt::Debug for MessageStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MessageStore").finish_non_exhaustive()
    }
}
