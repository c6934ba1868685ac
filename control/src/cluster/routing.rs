//! Brings each request to the node that owns its share.

use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::{Message, RequestType, mime};
use mbcast_sip::{Error, Incoming, Method, Response};
use tokio::time::{Instant, sleep, timeout};

use super::hop::pass_on;
use super::{bridge, lease_of, unavailable};
use crate::id::Id;
use crate::mbms::share_announced_as;
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::{Refusal, SHARE_HEADER};
use crate::rules::{Share, has_indicator, share_key, share_of};

/// A request waits this many leases for its share to have an owner, which covers a failover.
const PATIENCE_LEASES: u32 = 3;
/// The pause before an owner that failed, or that has yet to hear of a change, is asked again.
const RETRY: Duration = Duration::from_millis(100);

/// Gives a request back if it is to be served here, and otherwise has its owner answer it.
pub(crate) async fn route(
    node: &Arc<Node>,
    request: Incoming,
    contents: &Contents,
) -> Option<Incoming> {
    match foreign_share(node, &request, contents) {
        Some(share) => Box::pin(bring_to_owner(node, request, contents, share)).await,
        None => {
            spread_usage(node, &request, contents);
            Some(request)
        }
    }
}

/// A report that names no share, as when a Map overtakes its bearer's announcement, goes to every node.
fn spread_usage(node: &Node, request: &Incoming, contents: &Contents) {
    if let Some(membership) = node.cluster.as_ref().filter(|_| !contents.passed_on)
        && *request.method() == Method::Message
        && contents.body.part(mime::MBMS_USAGE).is_some()
        && share_announced_as(request.uri()).is_none()
        && let Ok(caller) = contents.caller(node)
    {
        for peer in membership.peers() {
            let onward = pass_on(node, request, contents, &caller);
            drop(node.endpoint.send(onward, &peer.flow));
        }
    }
}

/// The share of a request, if that is not served here just now.
fn foreign_share(node: &Node, request: &Incoming, contents: &Contents) -> Option<Share> {
    let membership = node.cluster.as_ref()?;
    let named = request
        .headers()
        .get(SHARE_HEADER)
        .filter(|_| contents.passed_on);
    let share = match named {
        Some(share) => share.parse().ok()?,
        None => share_for(node, request, contents)?,
    };
    (share < node.config.shares && !membership.serves(share)).then_some(share)
}

/// `None` for what any node can serve or refuse. A report that is sent to the wrong share is sent
/// on from there, once its communication has been found.
fn share_for(node: &Node, request: &Incoming, contents: &Contents) -> Option<Share> {
    use RequestType::*;
    if !matches!(request.method(), Method::Message | Method::Invite) {
        return None;
    }
    let (info, of) = (&contents.info, |key: &str| {
        share_of(key, node.config.shares)
    });
    let named = |uri: &Option<String>| uri.as_deref().and_then(Id::parse);
    let of_pair = || {
        let other = match contents.listed().ok()? {
            Some(listed) => Id::parse(listed.first()?)?,
            // A partner system's report names its sender so.
            None => named(&info.request_uri)?,
        };
        let caller = contents.caller(node).ok()?;
        Some(of(share_key(None, &caller.user, Some(&other))))
    };
    if contents.body.part(mime::MBMS_USAGE).is_some() {
        return share_announced_as(request.uri());
    }
    match (contents.body.get().ok().flatten(), &info.request_type) {
        (Some(Message::SdsNotification(_) | Message::FdNotification(_)), _) => {
            named(&info.calling_group)
                .map(|group| of(&group))
                .or_else(of_pair)
        }
        // Any one node will do, as long as every step of a release comes to it.
        (Some(Message::Termination(step)), _) => step.file_url.map(|url| of(&url)),
        (_, Some(OneToOneSds | OneToOneSdsSession | OneToOneFd | OneToOneIp)) => of_pair(),
        (_, Some(GroupSds | GroupSdsSession | GroupFd | GroupIp)) => {
            named(&info.request_uri).map(|group| of(&group))
        }
        _ if has_indicator(info) => named(&info.request_uri).map(|group| of(&group)),
        _ => None,
    }
}

/// Has the owner of `share` answer a request, waiting for there to be one. Gives the request back
/// if this node becomes the owner.
///
/// A request that the old owner may have taken goes to the new one too, as a client would send it.
pub(crate) async fn bring_to_owner(
    node: &Arc<Node>,
    request: Incoming,
    contents: &Contents,
    mut share: Share,
) -> Option<Incoming> {
    let (Some(membership), Ok(caller)) = (&node.cluster, contents.caller(node)) else {
        return Some(request);
    };
    let lease = membership.cluster.lease();
    let deadline = Instant::now() + lease * PATIENCE_LEASES;
    let mut changes = membership.serving.subscribe();
    while Instant::now() < deadline && !node.stop.is_cancelled() {
        if changes.borrow_and_update().has(share) {
            return Some(request);
        }
        let holder = membership.holder(&lease_of(share));
        if contents.passed_on && holder != Some(membership.id()) {
            request.respond(Refusal::elsewhere(share).response(node.identity.host()));
            return None;
        }
        if let Some(peer) = holder.and_then(|id| membership.peer(id)) {
            let onward = pass_on(node, &request, contents, &caller);
            let sent = bridge::send(node, onward.with_header(SHARE_HEADER, share), &peer.flow);
            let answer = tokio::select! {
                answer = sent => match answer {
                    Err(Error::TooLarge) => Some((Response::new(513), None)),
                    answer => answer.ok(),
                },
                () = peer.gone.cancelled() => None,
                () = silence(lease, || peer.probe(node)) => break,
                () = node.stop.cancelled() => None,
                () = request.cancelled() => return None,
            };
            if let Some(answer) = answer {
                let Some(moved) = answer.0.headers().get(SHARE_HEADER) else {
                    bridge::answer(node, request, answer, peer.gone);
                    return None;
                };
                let moved = moved.parse().unwrap_or(share);
                if std::mem::replace(&mut share, moved) != moved {
                    continue;
                }
            }
        }
        let _ = timeout(RETRY, changes.changed()).await;
    }
    node.answer(
        request,
        Err(unavailable("no node serves this group or user just now")),
    );
    None
}

/// Resolves when an owner that keeps its lease cannot be reached from here.
///
/// Its answer may rightly take long, as when users ring, so it is a probe that has to come back.
async fn silence<F: Future>(lease: Duration, probe: impl Fn() -> F) {
    loop {
        sleep(lease).await;
        if timeout(lease * (PATIENCE_LEASES - 1), probe())
            .await
            .is_err()
        {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(2);

    #[tokio::test(start_paused = true)]
    async fn an_owner_is_waited_for_only_while_it_answers_probes() {
        let slow = silence(LEASE, || sleep(LEASE * 2 - RETRY));
        assert!(timeout(LEASE * 100, slow).await.is_err());

        let start = Instant::now();
        silence(LEASE, std::future::pending::<()>).await;
        assert_eq!(start.elapsed(), LEASE * 3);
    }
}
