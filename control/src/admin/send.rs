//! Messages and files from the server itself, with which an operator tests a group or a user.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use futures_util::StreamExt;
use http::StatusCode;
use mbcast_content_store::{ContentStore, FileInfo, NewFile};
use mbcast_signalling::{
    DataPayload, DispositionRequest, FdSignalling, FileMetadata, Ids, Info, Message, Part, Payload,
    PayloadType, RequestType, SdsSignalling, mime,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Holder, Input, MAX_BODY_BYTES, OPERATOR, Problem, Query, identity};
use crate::FieldError;
use crate::id::Id;
use crate::node::Node;
use crate::rules::{self, Admission, Communication, Content, Kind, Start};

const MAX_NAME_BYTES: usize = 255;

type Sent = Result<(StatusCode, Json<Value>), Problem>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Text {
    /// A group or a user.
    to: String,
    text: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Label {
    to: String,
    name: String,
}

pub(super) async fn message(
    State(node): State<Arc<Node>>,
    caller: Holder<OPERATOR>,
    Input(input): Input<Text>,
) -> Sent {
    let to = identity("to", &input.to)?;
    let limit = node.config.limits.signalling_bytes;
    let payload = Payload::text(&input.text)
        .and_then(|text| DataPayload::new(vec![text]))
        .ok();
    let payload = payload.filter(|_| (1..=limit).contains(&(input.text.len() as u64)));
    let payload = payload
        .ok_or_else(|| FieldError::new("text", format!("must have from 1 to {limit} bytes")))?;
    let ids = Ids::random();
    let mut signalling = SdsSignalling::new(node.clock.now().seconds(), ids);
    signalling.disposition = Some(DispositionRequest::DeliveryAndRead);
    let content = Content {
        ids: Some(ids),
        parts: vec![Part::of(&Message::from(signalling)), Part::of(&payload)],
        wants_reports: true,
        file: None,
    };
    let accepted = node.change(|state, now| {
        let mut admission = admit(state, &node.identity, &to, Kind::Sds)?;
        let deposits = admission.take_deposits(false);
        let (changes, communication) = state.accept(now, admission, content, Start::Now);
        Ok::<_, Problem>((changes, (communication, deposits)))
    });
    let (communication, deposits) = accepted.await?;
    caller.did("send", &to);
    conclude(&node, &communication, &deposits, None).await
}

/// The body is the file. It is a mandatory download, and is broadcast as any other would be.
pub(super) async fn file(
    State(node): State<Arc<Node>>,
    caller: Holder<OPERATOR>,
    Query(Label { to, name }): Query<Label>,
    request: Request,
) -> Sent {
    let to = identity("to", &to)?;
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
        let problem = format!("must be from 1 to {MAX_NAME_BYTES} bytes of plain text");
        return Err(FieldError::new("name", problem).into());
    }
    super::require_type(&request, &[mime::OCTET_STREAM])?;
    node.read(|state| admit(state, &node.identity, &to, Kind::File))?;
    let store = (node.content.clone())
        .ok_or_else(|| Problem::unavailable("the server has no content store"))?;
    let file = upload(&store, NewFile::new(&*node.identity).name(name), request).await?;
    // A task of its own, so that a caller who hangs up cannot leave an offer without its broadcast.
    let task = node.tasks.clone().spawn(async move {
        let offered = offer(&node, &to, &file).await;
        if offered.is_err() {
            // If this fails too, the file expires in its time.
            let _ = store.remove(file.id, None).await;
        }
        let (communication, deposits) = offered?;
        caller.did("send a file", &to);
        conclude(&node, &communication, &deposits, Some(&file)).await
    });
    (task.await).map_err(|_| Problem::unavailable("the server is stopping"))?
}

async fn upload(
    store: &ContentStore,
    file: NewFile,
    request: Request,
) -> Result<Arc<FileInfo>, Problem> {
    let mut upload = store.create(file.limit(MAX_BODY_BYTES as u64)).await?;
    let mut body = request.into_body().into_data_stream();
    while let Some(chunk) = body.next().await {
        let chunk = chunk.map_err(|error| FieldError::new("body", error.to_string()))?;
        upload.write(chunk).await?;
    }
    Ok(upload.finish().await?)
}

async fn offer(
    node: &Arc<Node>,
    to: &Id,
    file: &Arc<FileInfo>,
) -> Result<(Arc<Communication>, Vec<Id>), Problem> {
    let unfit = |error: mbcast_signalling::Error| FieldError::new("name", error.to_string());
    let mut metadata = FileMetadata::default();
    (metadata.name, metadata.media_type) = (file.name.clone(), Some(file.content_type.clone()));
    (metadata.size, metadata.sha256) = (Some(file.size), Some(file.sha256));
    let mut signalling = FdSignalling::new(node.clock.now().seconds(), Ids::random());
    (signalling.mandatory, signalling.report_completion) = (true, true);
    signalling.metadata = Some(metadata);
    signalling.payloads = vec![Payload::file_url(&file.url).map_err(unfit)?];
    let encoded = Message::Fd(signalling.clone())
        .try_encode()
        .map_err(unfit)?;
    let parts = vec![Part::new(mime::SIGNALLING, encoded)];

    let mut admission = node.read(|state| admit(state, &node.identity, to, Kind::File))?;
    let deposits = admission.take_deposits(false);
    let offered = crate::fd::distribute(node, admission, &signalling, parts, file, None).await;
    let offered = offered.map_err(|_| Problem::unavailable("the offer could not be stored"))?;
    Ok((offered, deposits))
}

/// The server needs no rights, but somebody has to be there to receive.
fn admit(state: &rules::State, sender: &Id, to: &Id, kind: Kind) -> Result<Admission, Problem> {
    let group = state.directory.groups.contains_key(to).then(|| to.clone());
    let (payload, request) = match (kind, &group) {
        (Kind::File, Some(_)) => (PayloadType::FileUrl, RequestType::GroupFd),
        (Kind::File, None) => (PayloadType::FileUrl, RequestType::OneToOneFd),
        (_, Some(_)) => (PayloadType::Text, RequestType::GroupSds),
        (_, None) => (PayloadType::Text, RequestType::OneToOneSds),
    };
    let audience = match &group {
        Some(group) => state.group_audience(sender, group, None, &[payload], false),
        None => state.private_audience(sender, to, false),
    };
    if audience.present.is_empty() {
        let problem = format!("nobody is logged on as {to}, or affiliated to it");
        return Err(FieldError::new("to", problem).into());
    }
    let mut info = Info::new(request);
    info.calling_user = Some(sender.to_string());
    info.calling_group = group.as_ref().map(ToString::to_string);
    let urgency = state.urgency_of(sender, group.as_ref());
    Ok(Admission::granted(
        sender.clone(),
        kind,
        group,
        audience,
        info,
        urgency,
    ))
}

/// Answers with the identifiers under which the history has the dispositions.
async fn conclude(
    node: &Node,
    communication: &Communication,
    deposits: &[Id],
    file: Option<&FileInfo>,
) -> Sent {
    let file = file.map(|file| file.id);
    let deposited = crate::procedures::deposit(node, communication, deposits, file).await;
    deposited
        .map_err(|_| Problem::unavailable("it was sent, but the message store did not take it"))?;
    let sent = json!({
        "conversation": communication.ids.map(|ids| ids.conversation),
        "message": communication.ids.map(|ids| ids.message),
        "recipients": communication.present,
    });
    Ok((StatusCode::ACCEPTED, Json(sent)))
}
