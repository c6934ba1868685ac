//! Sends GCS-Notification-Requests.

use std::sync::Arc;

use mbcast_diameter::{Endpoint, Group, ResultCode};
use mbcast_mb2::control_plane::{GCS_NOTIFICATION, avp};

use super::holdings::Letter;

/// Returns the addressee and, if the letter reached it, the restart counter in its answer.
pub(super) async fn deliver(
    endpoint: Arc<Endpoint>,
    letter: Letter,
) -> (String, Option<Option<u32>>) {
    let arrived = send(&endpoint, &letter).await;
    (letter.to.host, arrived)
}

async fn send(endpoint: &Endpoint, Letter { to, notification }: &Letter) -> Option<Option<u32>> {
    let node = endpoint.node();
    let body = notification.to_avps();
    let request = node.request(
        GCS_NOTIFICATION,
        &node.new_session(),
        &to.realm,
        Some(&to.host),
        body,
    );
    let answer = endpoint
        .connection(&to.route)?
        .request(request)
        .await
        .ok()?;
    match answer.outcome() {
        Ok(()) => Some(answer.avps.optional(avp::RESTART_COUNTER).ok().flatten()),
        // A relay could not pass it on, or the server is busy.
        Err(refusal) if refusal.result.is_some_and(ResultCode::is_protocol_error) => None,
        Err(refusal) => {
            tracing::warn!(server = to.host, %refusal, "a GCS AS refused a notification");
            Some(None)
        }
    }
}
