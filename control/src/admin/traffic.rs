//! Looking at, and acting on, what is going on.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use mbcast_signalling::{Info, Location, Part, Service};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Holder, Named, OPERATOR, Problem, Query, VIEWER};
use crate::SessionStatus;
use crate::node::Node;
use crate::rules::Template;

pub(super) async fn devices(
    State(node): State<Arc<Node>>,
    _: Holder<VIEWER>,
    Named(user): Named,
) -> Result<Json<Value>, Problem> {
    if (node.cluster.as_ref()).is_some_and(|member| !member.cluster.is_valid()) {
        return Err(Problem::unavailable(
            "this node is cut off from the database, and may be behind",
        ));
    }
    node.read(|state| {
        state
            .directory
            .users
            .get(&user)
            .ok_or_else(|| Problem::missing("user", &user))?;
        let devices = state.registry.of_user(&user).map(|device| {
            json!({
                "client": device.binding.client,
                "identity": device.binding.identity,
                "address": device.binding.flow.as_ref().map(|flow| flow.remote()),
                "expires": device.binding.expires.seconds(),
                "affiliations": device.groups,
                "location": device.place,
            })
        });
        let devices: Vec<_> = devices.collect();
        Ok(Json(json!({
            "devices": devices,
            "aliases": state.aliases_of(&user),
            "urgency": state.urgency_of(&user, None),
        })))
    })
}

/// TS 24.282 17.2.3. The reports show among the user's devices.
pub(super) async fn request_location(
    State(node): State<Arc<Node>>,
    caller: Holder<OPERATOR>,
    Named(user): Named,
) -> Result<StatusCode, Problem> {
    let template = Template::new(
        Info::default(),
        [Part::of(&Location::request(
            uuid::Uuid::new_v4().to_string(),
        ))],
    );
    if !node.tell_user(&user, Service::Base, &template) {
        return Err(Problem::missing("device within reach for", &user));
    }
    caller.did("request location", &user);
    Ok(StatusCode::ACCEPTED)
}

pub(super) async fn end_emergency(
    State(node): State<Arc<Node>>,
    caller: Holder<OPERATOR>,
    Named(group): Named,
) -> Result<StatusCode, Problem> {
    let ended = node.change(|state, now| {
        state
            .directory
            .groups
            .get(&group)
            .ok_or_else(|| Problem::missing("group", &group))?;
        Ok::<_, Problem>((state.clear_group(now, &node.identity, &group), ()))
    });
    ended.await?;
    caller.did("end emergency", &group);
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn sessions(
    State(node): State<Arc<Node>>,
    _: Holder<VIEWER>,
) -> Json<Vec<SessionStatus>> {
    Json(node.sessions.status())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Manner {
    /// Whether the initiator is told first, and TDC3 runs.
    #[serde(default)]
    notice: bool,
}

pub(super) async fn release(
    State(node): State<Arc<Node>>,
    caller: Holder<OPERATOR>,
    Path(id): Path<String>,
    Query(manner): Query<Manner>,
) -> Result<StatusCode, Problem> {
    if !node.release(&id, manner.notice)
        && !crate::cluster::release_elsewhere(&node, &id, manner.notice).await
    {
        return Err(Problem::missing("session", &id));
    }
    caller.did("release", &id);
    Ok(StatusCode::ACCEPTED)
}
