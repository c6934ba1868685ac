//! File distribution over HTTP (TS 24.282 10.2), and by the MBMS download method (TS 23.282 7.5.2.10).

mod broadcast;
mod config;
mod offer;
mod policy;

use std::collections::VecDeque;
use std::sync::Arc;

use mbcast_signalling::{Info, Message, RequestType, Service, Warning};
use parking_lot::Mutex;
use serde::Serialize;

use broadcast::Broadcaster;
pub use config::FilesConfig;

use crate::node::Node;
use crate::procedures::{Contents, Reply};
use crate::refusal::Refusal;
use crate::rules::{Disposition, Serial, Template};

/// Distributions that the status lists.
const RECENT: usize = 64;

/// A file that was offered.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct FileStatus {
    /// Its place in the history.
    pub serial: u64,
    /// Its URL in the content store.
    pub url: String,
    /// Its size in bytes.
    pub size: u64,
    /// Users who were offered it.
    pub recipients: usize,
    /// Those who accepted.
    pub accepted: usize,
    /// Those who reported the download complete.
    pub completed: usize,
    /// Whether it went by the MBMS download method.
    pub broadcast: bool,
    /// The bytes of that broadcast, with FEC, as the BM-SC gave them.
    pub transmission_size: Option<u64>,
}

pub(crate) struct Files {
    broadcaster: Option<Broadcaster>,
    recent: Mutex<VecDeque<FileStatus>>,
}

impl Files {
    pub(crate) fn new(xmb: Option<mbcast_xmb::Client>) -> Self {
        Self {
            broadcaster: xmb.map(Broadcaster::new),
            recent: Mutex::default(),
        }
    }

    fn record(&self, status: FileStatus) {
        let mut recent = self.recent.lock();
        recent.retain(|other| other.serial != status.serial);
        if recent.len() == RECENT {
            recent.pop_front();
        }
        recent.push_back(status);
    }

    fn amend(&self, serial: Serial, change: impl FnOnce(&mut FileStatus)) {
        self.recent
            .lock()
            .iter_mut()
            .find(|status| status.serial == serial)
            .map(change);
    }

    pub(crate) fn status(&self, node: &Node) -> Vec<FileStatus> {
        let mut files: Vec<_> = self.recent.lock().iter().cloned().collect();
        node.read(|state| {
            files.retain_mut(|file| {
                let entry = state.ledger.get(file.serial);
                entry
                    .inspect(|entry| {
                        file.accepted = entry.reported(Disposition::Accepted);
                        file.completed = entry.reported(Disposition::Completed);
                    })
                    .is_some()
            });
        });
        files
    }

    pub(crate) async fn shutdown(&self) {
        if let Some(broadcaster) = &self.broadcaster {
            broadcaster.shutdown().await;
        }
    }
}

pub(crate) fn start(node: &Arc<Node>) {
    if let Some(store) = &node.content {
        store.set_policy(Arc::new(policy::Rules(Arc::downgrade(node))));
    }
    if node.files.broadcaster.is_some() {
        node.spawn(broadcast::follow_notifications(node.clone()));
    }
}

/// Serves a MESSAGE about files, other than a report.
pub(crate) async fn serve(
    node: &Arc<Node>,
    contents: &Contents,
    signalling: Option<Message>,
) -> Result<Reply, Refusal> {
    contents.require_service(Service::Fd)?;
    let caller = contents.caller(node)?;
    match (&contents.info.request_type, signalling) {
        // 10.2.1.3.3.
        (Some(RequestType::DiscoveryRequest), _) => {
            let mut info = Info::new(RequestType::DiscoveryResponse);
            info.controller_psi = Some(node.content.as_ref().ok_or(Warning::W142)?.upload_url());
            info.calling_group = contents.info.calling_group.clone();
            Ok(Reply::ok().then(caller.device, Service::Fd, Template::new(info, [])))
        }
        (_, signalling) => offer::serve(node, &caller, contents, signalling).await,
    }
}
