//! File distribution over HTTP (TS 24.282 10.2), and by the MBMS download method (TS 23.282 7.5.2.10).

mod availability;
mod broadcast;
mod broadcaster;
mod config;
mod offer;
mod pipe;
mod planning;
mod policy;
mod progress;
mod setup;
mod termination;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::{DeferredFile, Info, Message, Part, RequestType, Service, Warning};
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use availability::{Ending, close, finished};
pub(crate) use broadcast::Transfer;
pub use config::{FilesConfig, Ingest};
pub(crate) use offer::{available_until, distribute, is_small};
pub(crate) use planning::{Coverage, observe};
pub use progress::FileStatus;
use progress::Progress;

use crate::id::Id;
use crate::node::Node;
use crate::planner::{AreaLoss, Planner};
use crate::procedures::{Contents, Reply};
use crate::refusal::Refusal;
use crate::rules::{Caller, Communication, Disposition, Serial, Share, Template};

/// Distributions that the status lists, and that the planner still learns from.
const RECENT: usize = 256;
/// Entries in a deferred list: what its one-octet count and a SIP MESSAGE can hold.
const MAX_DEFERRED: u32 = 100;

struct Recent {
    progress: Progress,
    /// Listeners who have not yet said how they received it, and their areas.
    observed: HashMap<Id, u16>,
}

pub(crate) struct Files {
    broadcaster: Option<broadcaster::Broadcaster>,
    planner: Mutex<Planner>,
    recent: Mutex<VecDeque<Recent>>,
    /// Held while offers are being closed, so that the last of a file's is known for the last.
    closing: tokio::sync::Mutex<()>,
    /// A new offer may be the next to expire.
    offered: Notify,
    notices: termination::Notices,
}

impl Files {
    pub(crate) fn new(config: &FilesConfig, xmb: Option<mbcast_xmb::Client>) -> Self {
        let (recent, closing, offered, notices) = Default::default();
        let planner = Mutex::new(Planner::new(config.min_listeners));
        Self {
            broadcaster: xmb.map(broadcaster::Broadcaster::new),
            planner,
            recent,
            closing,
            offered,
            notices,
        }
    }

    /// Notes an offer that has been stored. `broadcast` says whether the BM-SC took what was planned.
    pub(crate) fn record(
        &self,
        offer: &Communication,
        size: u64,
        coverage: &Coverage,
        broadcast: bool,
    ) {
        self.offered.notify_one();
        let progress = Progress::new(offer, size, coverage.plan.clone(), broadcast);
        let observed = if broadcast {
            coverage.observed()
        } else {
            HashMap::new()
        };
        let mut recent = self.recent.lock();
        recent.retain(|other| other.progress.status.serial != offer.serial);
        if recent.len() == RECENT {
            recent.pop_front();
        }
        recent.push_back(Recent { progress, observed });
    }

    fn amend(&self, serial: Serial, change: impl FnOnce(&mut Recent)) {
        self.recent
            .lock()
            .iter_mut()
            .rfind(|file| file.progress.status.serial == serial)
            .map(change);
    }

    pub(crate) fn status(&self, node: &Node) -> Vec<FileStatus> {
        let mut files: Vec<_> = self
            .recent
            .lock()
            .iter()
            .map(|file| file.progress.status_at(node.clock.now()))
            .collect();
        node.read(|state| {
            files.retain_mut(|file| {
                let Some(entry) = state.ledger.get(file.serial) else {
                    return false;
                };
                (file.accepted, file.completed) = (
                    entry.reported(Disposition::Accepted),
                    entry.reported(Disposition::Completed),
                );
                true
            });
        });
        files
    }

    pub(crate) fn losses(&self, node: &Node) -> Vec<AreaLoss> {
        self.planner.lock().losses(node.clock.now().to_system())
    }

    /// Takes an offer's file off the air.
    pub(crate) fn cancel_broadcast(&self, serial: Serial) {
        (self.broadcaster.iter())
            .for_each(|broadcaster| broadcaster.cancel(|offer, _| offer == serial));
    }

    /// Leaves the broadcasts of a share that is no longer served to its next owner.
    pub(crate) fn abandon(&self, share: Share) {
        (self.broadcaster.iter()).for_each(|broadcaster| broadcaster.cancel(|_, of| of == share));
    }
}

/// Takes up the broadcasts and the offers that a share's last owner, or an earlier run, left.
pub(crate) fn resume(node: &Arc<Node>, share: Share) {
    node.files.offered.notify_one();
    let owner = node.clone();
    node.spawn(async move {
        while owner.serves(share)
            && let Err(error) = Transfer::resume_all(&owner, share).await
        {
            tracing::debug!(%error, "interrupted broadcasts cannot be resumed yet");
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    });
}

/// The nodes of a cluster share their MBMS user service, so it outlasts each.
pub(crate) async fn shutdown(node: &Node) {
    if let (Some(broadcaster), None) = (&node.files.broadcaster, &node.cluster) {
        broadcaster.shutdown().await;
    }
}

pub(crate) fn start(node: &Arc<Node>) {
    if let Some(store) = &node.content {
        store.set_policy(Arc::new(policy::Rules(Arc::downgrade(node))));
        availability::start(node, store.clone());
    }
    if node.files.broadcaster.is_some() {
        node.spawn(broadcaster::follow_notifications(node.clone()));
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
        (_, Some(Message::DeferredRequest)) => list_deferred(node, &caller).await,
        (_, Some(Message::Termination(step))) => termination::serve(node, &caller, step).await,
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

/// 11.3.
async fn list_deferred(node: &Node, caller: &Caller) -> Result<Reply, Refusal> {
    let mut files = Vec::new();
    for serial in node
        .store
        .deferred(&caller.user, node.clock.now(), MAX_DEFERRED)
        .await?
    {
        let Some(stored) = node.store.load(serial).await? else {
            continue;
        };
        let communication = stored.communication;
        if let Ok(Some(Message::Fd(mut offer))) = communication.template.body().get() {
            offer.sender = Some(communication.sender.to_string());
            files.push(DeferredFile::new(
                communication.group.as_ref().map(Id::to_string),
                offer,
            ));
        }
    }
    // An offer too large for the list's length field must not keep the others out.
    files.retain(|file| {
        Message::DeferredResponse(vec![file.clone()])
            .try_encode()
            .is_ok()
    });
    let list = Part::of(&Message::DeferredResponse(files));
    Ok(Reply::ok().then(
        caller.device,
        Service::Fd,
        Template::new(Info::default(), [list]),
    ))
}
