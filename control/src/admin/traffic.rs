//! Looking at, and acting on, what is going on.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use mbcast_signalling::{
    DataPayload, DispositionRequest, Ids, Info, Location, Message, Part, Payload, PayloadType,
    RequestType, SdsSignalling, Service,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Holder, Input, Named, OPERATOR, Problem, Query, VIEWER, identity};
use crate::node::Node;
use crate::rules::{Admission, Content, Kind, Start, Template};
use crate::{FieldError, SessionStatus};

pub(super) async fn devices(
    State(node): State<Arc<Node>>,
    _: Holder<VIEWER>,
    Named(user): Named,
) -> Result<Json<Value>, Problem> {
    node.read(|state| {
        state.directory.users.get(&user).ok_or_else(|| Problem::missing("user", &user))?;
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
        Ok(Json(json!({"devices": devices, "aliases": state.aliases_of(&user), "urgency": state.urgency_of(&user, None)})))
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
        [Part::of(&Location::Request {
            id: uuid::Uuid::new_v4().to_string(),
        })],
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Text {
    /// A group or a user.
    to: String,
    text: String,
}

/// Sends a text from the server itself. Its dispositions are found in the history.
pub(super) async fn send(
    State(node): State<Arc<Node>>,
    caller: Holder<OPERATOR>,
    Input(input): Input<Text>,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let (to, limit) = (
        identity("to", &input.to)?,
        node.config.limits.signalling_bytes,
    );
    let payload = Payload::text(&input.text)
        .and_then(|text| DataPayload::new(vec![text]))
        .ok();
    let payload = payload.filter(|_| (1..=limit).contains(&(input.text.len() as u64)));
    let payload = payload
        .ok_or_else(|| FieldError::new("text", format!("must have from 1 to {limit} bytes")))?;
    let (sender, ids) = (&node.identity, Ids::random());
    let mut signalling = SdsSignalling::new(node.clock.now().seconds(), ids);
    signalling.disposition = Some(DispositionRequest::DeliveryAndRead);
    let parts = vec![Part::of(&Message::from(signalling)), Part::of(&payload)];
    let accepted = node.change(|state, now| {
        let group = state.directory.groups.contains_key(&to).then(|| to.clone());
        let mut audience = match &group {
            Some(group) => state.group_audience(sender, group, None, &[PayloadType::Text], false),
            None => state.private_audience(sender, &to, false),
        };
        if audience.present.is_empty() {
            return Err(FieldError::new(
                "to",
                format!("nobody is logged on as {to}, or affiliated to it"),
            )
            .into());
        }
        let deposits = std::mem::take(&mut audience.deposits);
        let mut info = Info::new(if group.is_some() {
            RequestType::GroupSds
        } else {
            RequestType::OneToOneSds
        });
        (info.calling_user, info.calling_group) = (
            Some(sender.to_string()),
            group.as_ref().map(ToString::to_string),
        );
        let urgency = state.urgency_of(sender, group.as_ref());
        let admission =
            Admission::granted(sender.clone(), Kind::Sds, group, audience, info, urgency);
        let content = Content {
            ids: Some(ids),
            parts,
            wants_reports: true,
            file: None,
        };
        let (changes, communication) = state.accept(now, admission, content, Start::Now);
        Ok::<_, Problem>((changes, (communication, deposits)))
    });
    let (communication, deposits) = accepted.await?;
    caller.did("send", &to);
    let deposited = crate::procedures::deposit(&node, &communication, &deposits, None).await;
    deposited.map_err(|_| {
        Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "it was sent, but the message store did not take it",
        )
    })?;
    Ok((
        StatusCode::ACCEPTED,
        Json(
            json!({"conversation": ids.conversation, "message": ids.message, "recipients": communication.present}),
        ),
    ))
}
