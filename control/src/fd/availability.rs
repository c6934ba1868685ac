//! The end of an offer: by expiry, removal, withdrawal or everyone's refusal (TS 24.282 12.4).

use std::sync::Arc;
use std::time::Duration;

use mbcast_content_store::{Cause, ContentStore};
use mbcast_signalling::{FileGone, Info, Message, Notification, Part, RequestType};
use mbcast_storage::StorageError;
use tokio::time::sleep;

use crate::clock::Time;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Change, Communication, Disposition, Kind, Serial, Stored, Template};

/// The pause after storage has failed.
const RETRY: Duration = Duration::from_secs(5);

/// Why an offer ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Expired,
    /// The file has gone from the store, or never arrived whole.
    Removed,
    /// The file goes with the offer, unless another offer needs it.
    Withdrawn,
}

pub(super) fn start(node: &Arc<Node>, store: ContentStore) {
    let started = Communication::first_serial_at(node.clock.now());
    node.spawn(expire(node.clone()));
    let (node, mut removals) = (node.clone(), store.removals());
    node.clone().spawn(async move {
        log(close_lost(&node, &store, started).await);
        while let Some(removal) = removals.recv().await {
            let ending = if removal.cause == Cause::Expired {
                Ending::Expired
            } else {
                Ending::Removed
            };
            log(close_offers_of(&node, &removal.file.url, ending).await);
        }
    });
}

/// An offer that stays open is closed when it expires, or at the next start.
fn log(outcome: Result<(), Refusal>) {
    if outcome.is_err() {
        tracing::warn!("recipients could not be told that a file is gone");
    }
}

/// Closes the offers whose file went while the server was down.
async fn close_lost(node: &Arc<Node>, store: &ContentStore, before: Serial) -> Result<(), Refusal> {
    for url in node.store.offered_files(before, node.clock.now()).await? {
        if store.find(&url).await?.is_none() {
            close_offers_of(node, &url, Ending::Removed).await?;
        }
    }
    Ok(())
}

async fn close_offers_of(node: &Arc<Node>, url: &str, ending: Ending) -> Result<(), Refusal> {
    for serial in node.store.offers_of(url).await? {
        close(node, serial, ending).await?;
    }
    Ok(())
}

/// TDC2 of every offer.
async fn expire(node: Arc<Node>) {
    loop {
        let pause = match node.store.next_expiry().await {
            Ok(Some((serial, at))) if at <= node.clock.now() => {
                close(&node, serial, Ending::Expired)
                    .await
                    .map_or(RETRY, |_| Duration::ZERO)
            }
            Ok(next) => next.map_or(Time::NEVER, |(_, at)| at) - node.clock.now(),
            Err(_) => RETRY,
        };
        tokio::select! {
            () = sleep(pause) => {}
            () = node.files.offered.notified() => {}
        }
    }
}

/// Every recipient has had their last word. If all refused, nobody needs the file.
pub(crate) fn finished(node: &Arc<Node>, serial: Serial) {
    let unwanted = node.read(|state| {
        let entry = state.ledger.get(serial)?;
        let refused = entry.reported(Disposition::Rejected) == entry.communication.recipients.len();
        // Rejection after acceptance is a failed download, which the sender may want to offer again.
        Some(
            refused
                && entry.reported(Disposition::Accepted) + entry.reported(Disposition::Completed)
                    == 0,
        )
    });
    if unwanted == Some(true) {
        let node = node.clone();
        node.clone()
            .spawn(async move { log(close(&node, serial, Ending::Withdrawn).await.map(drop)) });
    }
}

/// Stops an offer's delivery and its broadcast, and tells those who have not downloaded the file.
/// Returns whether it was still open.
pub(crate) async fn close(
    node: &Arc<Node>,
    serial: Serial,
    ending: Ending,
) -> Result<bool, Refusal> {
    let _closing = node.files.closing.lock().await;
    let Some(stored) = node.store.load(serial).await? else {
        return Ok(false);
    };
    let offer = stored.communication.clone();
    let url = offer.file.as_deref().unwrap_or_default();
    let open = node.store.offers_of(url).await?;
    if !open.contains(&serial) {
        return Ok(false);
    }
    let closed = node.change(|state, now| {
        let mut changes = vec![Change::Withdrawn(serial), Change::Closed(serial)];
        let users = uninformed(&stored);
        if let Some(template) = notice(&offer, ending, now).filter(|_| !users.is_empty()) {
            let mut notice = state.notice(now, Kind::FileNotice, &offer.sender, users, template);
            // It must not overtake the offer, so the same node delivers both.
            notice.group.clone_from(&offer.group);
            changes.push(notice.into());
        }
        Ok::<_, StorageError>((changes, ()))
    });
    match closed.await {
        // Another node was first.
        Err(StorageError::Conflict) => return Ok(false),
        closed => closed?,
    }
    if let Some(store) = node
        .content
        .as_ref()
        .filter(|_| ending == Ending::Withdrawn && open.len() == 1)
        && let Some(file) = store
            .find(url)
            .await?
            .filter(|file| *file.owner == *offer.sender)
    {
        store.remove(file.id, Some(&offer.sender)).await?;
    }
    Ok(true)
}

/// Those who may know of the offer and have neither downloaded nor refused it, in order.
fn uninformed(stored: &Stored) -> Vec<crate::id::Id> {
    let offer = &stored.communication;
    let done = |set| Disposition::Completed.is_in(set) || Disposition::Rejected.is_in(set);
    let never_offered = |index| index >= offer.present && stored.is_pending(index);
    let recipients = offer.recipients[..offer.addressed]
        .iter()
        .zip(stored.reported())
        .enumerate();
    let mut users: Vec<_> = recipients
        .filter(|&(index, (_, set))| !done(set) && !never_offered(index))
        .map(|(_, (user, _))| user.clone())
        .collect();
    users.sort();
    users
}

fn notice(offer: &Communication, ending: Ending, now: Time) -> Option<Template> {
    let Ok(Some(Message::Fd(signalling))) = offer.template.body().get() else {
        return None;
    };
    let kind = if ending == Ending::Expired {
        FileGone::Expired
    } else {
        FileGone::Deleted
    };
    let mut notification = Notification::new(kind, now.seconds(), signalling.ids);
    notification.application = signalling.application;
    let mut info = Info::new(RequestType::Notify);
    (info.calling_user, info.calling_group) = (
        Some(offer.sender.to_string()),
        offer.group.as_ref().map(ToString::to_string),
    );
    Some(Template::new(
        info,
        [Part::of(&Message::from(notification))],
    ))
}
