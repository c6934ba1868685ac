//! What is asked of a SIP request whatever its procedure: a safe transport, and a user who is within
//! their limits. Log-ons, and refusals of credentials, go into the audit log.

use std::net::IpAddr;
use std::time::Instant;

use mbcast_access::{AuditEntry, RateLimit, Share, ShareLimit};
use mbcast_signalling::{Body, MsrpSdp, Warning, mime, msrp};
use mbcast_sip::{Incoming, Method, Transport};

use crate::Limits;
use crate::id::Id;
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::Refusal;
use crate::rules::Urgency;

pub(crate) struct Gate {
    requests: RateLimit,
    sessions: ShareLimit,
}

impl Gate {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self {
            requests: RateLimit::new(limits.requests_per_second),
            sessions: ShareLimit::new(limits.sessions as usize),
        }
    }
}

/// Whether SIP and MSRP may come from `peer` without TLS.
fn takes_plain(node: &Node, peer: IpAddr) -> bool {
    let (config, peer) = (&node.config, peer.to_canonical());
    node.lab
        || node.endpoint.tls_addr().is_none()
        || config.trusts(peer)
        || (config.plain_networks.iter()).any(|network| network.contains(&peer))
}

/// In clear, a token can be overheard, and the address that stands for it afterwards can be forged.
pub(crate) fn check_transport(node: &Node, request: &Incoming, body: &Body) -> Result<(), Refusal> {
    let is_plain = |sdp: MsrpSdp| msrp::Uri::parse(&sdp.path).is_some_and(|uri| !uri.secure);
    let refusal = match request.method() {
        _ if takes_plain(node, request.source().ip()) => return Ok(()),
        Method::Options => return Ok(()),
        _ if request.transport() != Transport::Tls => {
            Refusal::forbidden("this server takes SIP from your network only over TLS")
        }
        Method::Invite if body.get().is_ok_and(|offer| offer.is_some_and(is_plain)) => {
            Refusal::new(
                488,
                "this server takes MSRP from your network only over TLS",
            )
        }
        _ => return Ok(()),
    };
    record_refusal(node, request, &refusal, "not over TLS");
    Err(refusal)
}

/// Limits the requests that carry no communication. Those that do have a rate of their own, and a
/// user owes as many reports as others send messages.
pub(crate) fn check_rate(
    node: &Node,
    request: &Incoming,
    contents: &Contents,
) -> Result<(), Refusal> {
    let counted = match request.method() {
        Method::Register | Method::Publish | Method::Subscribe => true,
        Method::Message => contents.body.part(mime::SIGNALLING).is_none(),
        _ => false,
    };
    if node.lab || !counted {
        return Ok(());
    }
    let holder = (contents.credentials.token.as_ref()).map(|(user, _)| user.clone());
    let user = holder.or_else(|| Some(contents.caller(node).ok()?.user));
    if user.is_none_or(|user| node.gate.requests.admits(&user, Instant::now()))
        || (*request.method() == Method::Message && contents.is_urgent(node))
    {
        return Ok(());
    }
    Err(Refusal::busy("too many requests from this user"))
}

/// Counts a communication that `user` starts on the media plane, for as long as the result lives.
pub(crate) fn take_session(
    node: &Node,
    user: &Id,
    urgency: Urgency,
) -> Result<Option<Share>, Refusal> {
    match node.gate.sessions.take(user) {
        None if urgency == Urgency::Normal && !node.lab => {
            Err(Refusal::busy("this user has too many sessions open"))
        }
        share => Ok(share),
    }
}

pub(crate) fn record_log_on(node: &Node, user: &Id, from: IpAddr, client: &str) {
    let entry = AuditEntry::request("sip", "log on", from, 200).by(Some(user));
    let detail = serde_json::json!({ "client": client });
    node.verifier.audit().record(entry.with(detail));
}

/// Records a refusal if it is one of credentials.
pub(crate) fn note_refusal(node: &Node, request: &Incoming, refusal: &Refusal) {
    match refusal.warning {
        Some(Warning::W101) => record_refusal(node, request, refusal, "no valid token of a user"),
        Some(Warning::W180) => record_refusal(node, request, refusal, "not a partner's to ask"),
        _ => {}
    }
}

fn record_refusal(node: &Node, request: &Incoming, refusal: &Refusal, why: &str) {
    let claimed = request.headers().from_uri().unwrap_or_default();
    let action = format!("{} as {claimed}", request.method());
    let entry = AuditEntry::request("sip", action, request.source().ip(), refusal.status);
    let detail = serde_json::json!({ "why": why });
    node.verifier.audit().record(entry.with(detail));
}
