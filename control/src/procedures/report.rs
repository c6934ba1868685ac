//! Disposition notifications and download reports from recipients (TS 24.282 12.2.2).

use std::time::Duration;

use bytes::Bytes;
use mbcast_signalling::{FdDisposition, Ids, Message, Warning, mime};
use mbcast_sip::Response;

use super::{Contents, Reply};
use crate::cluster::{Membership, unavailable};
use crate::id::Id;
use crate::node::Node;
use crate::refusal::{Refusal, require};
use crate::rules::{Disposition, Kind, Serial, State};
use crate::store::Search;

/// A report can overtake the message that a session has forwarded and is still storing. This much
/// more is allowed for a bearer on another of the engine's threads than the session.
const OVERTAKING: Duration = Duration::from_millis(250);
/// Senders choose message IDs, so a few stored communications may share one.
const CANDIDATES: u32 = 8;

pub(super) async fn serve(
    node: &Node,
    contents: &Contents,
    message: &Message,
) -> Result<Reply, Refusal> {
    let caller = contents.caller(node)?;
    let completion = matches!(
        message,
        Message::FdNotification(report) if report.kind == FdDisposition::Completed
    );
    let sender = match contents.listed()?.as_deref() {
        Some([sender]) => Some(Id::parse(sender).ok_or(Warning::W145)?),
        // 12.2.2.1: a completion that the sender did not ask for names nobody.
        None if completion => None,
        _ => return Err(Warning::W145.into()),
    };
    if let Some(group) = contents.info.calling_group.as_deref().and_then(Id::parse) {
        let outsider = |state: &State| {
            state
                .directory
                .groups
                .get(&group)
                .is_some_and(|group| !group.has(&caller.user))
        };
        require(!node.read(outsider), Warning::W116)?;
    }
    let part = contents.body.part(mime::SIGNALLING).ok_or(Warning::W199)?;
    let reception = contents.body.get()?;
    let serial =
        record_notification(node, &caller.user, sender.as_ref(), message, &part.data).await?;
    reception.inspect(|reception| crate::fd::observe(node, serial, &caller.user, reception));
    Ok(Response::new(if sender.is_some() { 202 } else { 200 }).into())
}

/// Stores a notification, whose encoding is `part`, however it arrived.
pub(crate) async fn record_notification(
    node: &Node,
    user: &Id,
    sender: Option<&Id>,
    message: &Message,
    part: &[u8],
) -> Result<Serial, Refusal> {
    let (kind, ids, disposition) = match message {
        Message::SdsNotification(report) => {
            (Kind::Sds, report.ids, Disposition::of_sds(report.kind))
        }
        Message::FdNotification(report) => (
            Kind::File,
            report.ids,
            Some(Disposition::of_file(report.kind)),
        ),
        _ => return Err(Warning::W199.into()),
    };
    let served = || node.cluster.as_ref().map(Membership::served);
    let before = served();
    let record = async {
        let serial = find(node, ids, user, |state| {
            state.correlate(kind, ids, user, sender)
        })
        .await?;
        // A copy, as the part would keep its whole request in memory.
        let part = Bytes::copy_from_slice(part);
        node.change(|state, now| Ok((state.report(now, serial, user, disposition, part)?, serial)))
            .await
    };
    // Its communication may have left with a share meanwhile, and a client does not repeat after a 403.
    record
        .await
        .map_err(|refusal: Refusal| match refusal.status {
            403 if served() != before => {
                unavailable("a share moved while the report was being served")
            }
            _ => refusal,
        })
}

async fn find(
    node: &Node,
    ids: Ids,
    user: &Id,
    correlate: impl Fn(&State) -> Option<Serial>,
) -> Result<Serial, Refusal> {
    if let Some(serial) = node.read(&correlate) {
        return Ok(serial);
    }
    let search = Search {
        message: Some(ids.message),
        serials: 0..Serial::MAX,
        limit: CANDIDATES,
        ..Search::default()
    };
    let serials = node.store.search(&search).await?;
    let (accepted, stored) = (!serials.is_empty(), node.store.load_all(&serials).await?);
    // One that is on disk but not applied yet must not be restored: it would then be started twice.
    node.settle().await?;
    let (found, elsewhere) = node.update(|state, _| {
        let theirs = stored.iter().map(|stored| &stored.communication);
        let elsewhere = theirs
            .filter(|communication| communication.position(user).is_some())
            .map(|communication| state.share_of_communication(communication))
            .next()
            .filter(|&share| !state.owns(share));
        stored.into_iter().for_each(|stored| state.restore(stored));
        (correlate(state), elsewhere)
    });
    if let (None, Some(share)) = (found, elsewhere) {
        return Err(Refusal::elsewhere(share));
    }
    if found.is_none() && !accepted && node.sessions.catch_up(node, user).await {
        node.settle().await?;
        return node
            .until(OVERTAKING, correlate)
            .await
            .ok_or(Warning::W216.into());
    }
    found.ok_or(Warning::W216.into())
}
