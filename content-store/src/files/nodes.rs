//! What it takes for several nodes to serve the same files.
//!
//! Each use of a remembered record first checks it against the database, so a request sees all
//! that any node has acknowledged. The feed only tells of removals, to end transfers in progress.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use mbcast_storage::{Feed, Statement};
use serde::{Deserialize, Serialize};

use super::{File, Files, records};
use crate::{Cause, Error, FileInfo, Removal};

pub(super) const TOPIC: &str = "content-removal";

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
struct Notice {
    node: u64,
    id: String,
    url: String,
    owner: String,
    group: Option<String>,
    name: Option<String>,
    content_type: String,
    size: u64,
    sha256: [u8; 32],
    md5: [u8; 16],
    pull_key: String,
    expired: bool,
    by: Option<String>,
}

impl Files {
    /// Brings a remembered file up to date. False if it has gone, and is forgotten.
    pub(super) async fn refresh(&self, file: &File) -> Result<bool, Error> {
        if !self.blobs.is_shared() {
            return Ok(true);
        }
        let Some(state) = records::state(&self.database, file).await? else {
            self.forget(file);
            return Ok(false);
        };
        *file.availability.lock() = state.availability;
        if let Some((origin, blob)) = file.origin.as_ref().zip(state.blob) {
            origin.held_in(blob);
        }
        if state.grants != file.grants.load(Ordering::Acquire) {
            records::load_grants(&self.database, file).await?;
        }
        Ok(true)
    }

    /// Tells the other nodes of a removal.
    pub(super) fn announce(&self, file: &File, cause: &Cause) -> Result<Statement, Error> {
        let info = FileInfo::clone(&file.info);
        let notice = Notice {
            node: self.node,
            id: info.id.to_string(),
            url: info.url,
            owner: info.owner,
            group: info.group,
            name: info.name,
            content_type: info.content_type,
            size: info.size,
            sha256: info.sha256,
            md5: info.md5,
            pull_key: file.pull_key.clone(),
            expired: *cause == Cause::Expired,
            by: match cause {
                Cause::Expired => None,
                Cause::Removed { by } => by.clone(),
            },
        };
        let payload = serde_json::to_vec(&notice).map_err(Error::other)?;
        Ok(Statement::publish(TOPIC, payload))
    }

    /// Acts on the removals that other nodes make.
    pub(super) async fn follow(self: Arc<Self>, mut feed: Feed) {
        loop {
            let heard = feed.next().await.map_err(Error::from);
            let outcome =
                heard.and_then(|all| all.iter().try_for_each(|one| self.hear(&one.payload)));
            if let Err(error) = outcome {
                tracing::warn!(%error, "some removals by other nodes were missed");
                self.counters.fault("removal_unreported");
                feed = loop {
                    match self.database.position().await {
                        Ok(position) => break self.database.follow(TOPIC, position),
                        Err(_) => tokio::time::sleep(std::time::Duration::from_secs(1)).await,
                    }
                };
            }
        }
    }

    fn hear(&self, payload: &[u8]) -> Result<(), Error> {
        let notice: Notice = serde_json::from_slice(payload).map_err(Error::other)?;
        if notice.node == self.node {
            return Ok(());
        }
        let id = notice.id.parse()?;
        let remembered = self.remembered.lock().get(&id).cloned();
        if let Some(file) = remembered.filter(|file| file.pull_key == notice.pull_key) {
            self.forget(&file);
        }
        let file = Arc::new(FileInfo {
            id,
            url: notice.url,
            owner: notice.owner,
            group: notice.group,
            name: notice.name,
            content_type: notice.content_type,
            size: notice.size,
            sha256: notice.sha256,
            md5: notice.md5,
        });
        let cause = match notice.expired {
            true => Cause::Expired,
            false => Cause::Removed { by: notice.by },
        };
        self.report(Removal { file, cause });
        Ok(())
    }

    /// Sets the totals to those of all the nodes.
    pub(crate) async fn recount(&self) -> Result<(), Error> {
        let usage = records::total_usage(&self.database).await?;
        self.counters.files.set(usage.files);
        self.counters.stored_bytes.set(usage.bytes);
        Ok(())
    }
}
