//! PUBLISH of affiliations (TS 24.282 8.3.2.3) and of functional aliases (22.2.2.2.3).

use std::sync::Arc;

use mbcast_signalling::{FOREVER, Presence, RequestType, Subject, Warning};
use mbcast_sip::{Incoming, Response};
use mbcast_storage::StorageError;

use super::Contents;
use crate::cluster::SharedTurn;
use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::Caller;

/// Publication IDs are echoed, and so are kept.
const MAX_PUBLICATION_BYTES: usize = 256;

pub(super) async fn publish(node: &Arc<Node>, request: Incoming, contents: Contents) {
    let expires = request.headers().expires();
    let (caller, presence) = match read(node, contents, expires) {
        Ok(publication) => publication,
        Err(refusal) => return node.answer(request, Err(refusal)),
    };
    let entries = presence
        .tuples
        .iter()
        .flat_map(|tuple| &tuple.entries)
        .filter(|_| expires != Some(0));
    let wanted: Vec<_> = entries.map(|entry| entry.uri.as_str()).collect();
    let id = presence
        .publication_id
        .clone()
        .filter(|id| id.len() <= MAX_PUBLICATION_BYTES);
    let response = Response::new(200)
        .with_header("Expires", expires.unwrap_or(0))
        .with_header("SIP-ETag", format_args!("{:x}", rand::random::<u64>()));
    let _turn = node.turns.of(&caller.user).await;
    if presence.subject == Subject::Alias {
        let _aliases = match node.shared_turn().await {
            Ok(turn) => turn,
            Err(error) => return node.answer(request, Err(error.into())),
        };
        let user = &caller.user;
        node.change_and_answer(request, |state, _| {
            Ok((
                state.activate_aliases(user, &wanted, presence.take_over, id),
                response,
            ))
        })
        .await;
    } else {
        node.change_and_answer(request, |state, _| {
            Ok((state.affiliate(&caller, &wanted, id)?, response))
        })
        .await;
    }
}

fn read(
    node: &Node,
    mut contents: Contents,
    expires: Option<u32>,
) -> Result<(Caller, Presence), Refusal> {
    let presence = contents.body.get::<Presence>()?;
    if let Some(tuple) = presence.iter().flat_map(|presence| &presence.tuples).next() {
        contents.credentials.client = Some(tuple.id.clone());
    }
    let caller = contents.caller(node)?;
    require_own(&caller, contents.info.request_uri.as_deref())?;
    if !matches!(expires, Some(0 | FOREVER)) {
        return Err(Refusal::new(423, "").with_header("Min-Expires", FOREVER));
    }
    let presence = match presence {
        Some(presence) => presence,
        None if expires == Some(0) => Presence::new(subject_of(&contents), caller.user.to_string()),
        None => return Err(Warning::W199.into()),
    };
    require_own(&caller, Some(&presence.entity))?;
    Ok((caller, presence))
}

pub(super) fn subject_of(contents: &Contents) -> Subject {
    match contents.info.request_type {
        Some(RequestType::AliasStatus) => Subject::Alias,
        _ => Subject::Affiliation,
    }
}

/// A user may speak only of their own status.
pub(super) fn require_own(caller: &Caller, named: Option<&str>) -> Result<(), Refusal> {
    match named {
        Some(uri) if Id::parse(uri).as_ref() != Some(&caller.user) => {
            Err(Refusal::forbidden("the request names another user"))
        }
        _ => Ok(()),
    }
}

/// The turn that a log-off needs if it may release aliases.
pub(crate) async fn alias_turn(
    node: &Arc<Node>,
    user: &Id,
) -> Result<Option<SharedTurn>, StorageError> {
    if node.read(|state| state.aliases_of(user).is_empty()) {
        return Ok(None);
    }
    Box::pin(node.shared_turn()).await.map(Some)
}
