//! Commits changes together with the notifications that tell of them (TS 29.116 5.2.4).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mbcast_storage::{Database, Statement, StorageError};
use mbcast_xmb::Notification;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::service::ServiceEntry;
use super::store::{documents, to_json};
use super::unix_now;

pub(super) struct Journal {
    database: Database,
    keep: u32,
    silent: bool,
    providers: Mutex<HashMap<String, Log>>,
}

/// One content provider's notifications, which are numbered in the order of their commits.
struct Log {
    last_id: u64,
    grown: watch::Sender<()>,
}

impl Default for Log {
    /// Counts on from the clock, so that a cursor from before the data was wiped hides nothing.
    fn default() -> Self {
        Self {
            last_id: unix_now().as_millis() as u64,
            grown: watch::Sender::new(()),
        }
    }
}

impl Journal {
    pub(super) async fn open(
        database: Database,
        keep: u32,
        silent: bool,
    ) -> Result<Self, StorageError> {
        let mut providers = HashMap::new();
        for row in database
            .query(Statement::new(
                "SELECT provider, MAX(id) FROM xmb_notifications GROUP BY provider",
            ))
            .await?
        {
            providers.insert(
                row.get(0)?,
                Log {
                    last_id: row.get(1)?,
                    ..Log::default()
                },
            );
        }
        Ok(Self {
            database,
            keep,
            silent,
            providers: Mutex::new(providers),
        })
    }

    /// Stores `statements` and `notifications`, all or none, and then delivers the notifications.
    /// The write takes its place in the order at this call, not when it is awaited.
    pub(super) fn commit(
        &self,
        service: &Arc<ServiceEntry>,
        mut statements: Vec<Statement>,
        notifications: &[Notification],
    ) -> impl Future<Output = Result<(), StorageError>> + use<> {
        let (service, mut notifications) = (service.clone(), notifications.to_vec());
        notifications.retain(|_| !self.silent);
        let provider = &service.provider;
        let mut providers = self.providers.lock();
        let grown = (!notifications.is_empty()).then(|| {
            let log = providers.entry(provider.clone()).or_default();
            for notification in &mut notifications {
                log.last_id += 1;
                notification.id = log.last_id.to_string();
                let insert = Statement::new("INSERT INTO xmb_notifications VALUES ($1, $2, $3)");
                statements.push(
                    insert
                        .bind(provider)
                        .bind(log.last_id)
                        .bind(to_json(notification)),
                );
            }
            let prune =
                Statement::new("DELETE FROM xmb_notifications WHERE provider = $1 AND id <= $2");
            statements.push(
                prune
                    .bind(provider)
                    .bind(log.last_id.saturating_sub(self.keep.into())),
            );
            log.grown.clone()
        });
        let commit = self.database.write(statements);
        drop(providers);
        async move {
            commit.await?;
            if let Some(grown) = grown {
                grown.send_replace(());
                service.push(&notifications);
            }
            Ok(())
        }
    }

    /// The notifications past `after`, oldest first; waits up to `wait` for there to be one.
    pub(super) async fn after(
        &self,
        provider: &str,
        after: u64,
        wait: Duration,
    ) -> Result<Vec<Notification>, StorageError> {
        let deadline = tokio::time::Instant::now() + wait;
        let mut grown = self
            .providers
            .lock()
            .entry(provider.to_owned())
            .or_default()
            .grown
            .subscribe();
        loop {
            let select = Statement::new(
                "SELECT body FROM xmb_notifications WHERE provider = $1 AND id > $2 ORDER BY id",
            );
            let found = self
                .read(select.bind(provider).bind(after.min(i64::MAX as u64)))
                .await?;
            if !found.is_empty()
                || tokio::time::timeout_at(deadline, grown.changed())
                    .await
                    .is_err()
            {
                return Ok(found);
            }
        }
    }

    pub(super) async fn one(
        &self,
        provider: &str,
        id: u64,
    ) -> Result<Option<Notification>, StorageError> {
        let select =
            Statement::new("SELECT body FROM xmb_notifications WHERE provider = $1 AND id = $2");
        Ok(self.read(select.bind(provider).bind(id)).await?.pop())
    }

    async fn read(&self, select: Statement) -> Result<Vec<Notification>, StorageError> {
        documents(&self.database, select).await
    }
}
