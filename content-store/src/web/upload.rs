//! `POST /files` (TS 24.282 10.2.2.2).

use axum::extract::Request;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::{HeaderMap, header};
use mbcast_net::Peer;
use mbcast_signalling::{Format, Info, RequestType, mime};

use super::inflow::{Inflow, Part, PartReader, collect, content_type};
use super::turns::Turn;
use super::{Answer, Refusal, Service, created, place, query};
use crate::{NewFile, Transfer, Upload};

const MAX_INFO_BYTES: usize = 64 << 10;
/// Four times what a file system allows in a name.
const MAX_NAME_BYTES: usize = 1024;

/// An upload that has all its bytes, and its turn.
type Received = (Upload, Turn);

pub(super) async fn upload(service: &Service, request: Request) -> Answer {
    let (head, body) = Inflow::split(request);
    let mut file = NewFile::new(service.user_or_anonymous(&head.headers)?);
    file.name = query(&head.uri, "name");
    file.group = query(&head.uri, "group");
    let (kind, peer) = (content_type(&head.headers), head.extensions.get());
    let (upload, _turn) =
        if mime::is(kind, "multipart/mixed") || mime::is(kind, "multipart/form-data") {
            receive_parts(service, peer, file, PartReader::new(&head.headers, body)?).await?
        } else {
            receive(service, peer, describe(file, &head.headers)?, body).await?
        };
    let file = upload.finish().await?;
    let (sha256, md5) = (hex::encode(file.sha256), hex::encode(file.md5));
    created(
        &file.url,
        serde_json::json!({ "url": file.url, "size": file.size, "sha256": sha256, "md5": md5 }),
    )
}

/// Reads the mcdata-info part, if there is one, and then one file or a reference to one.
async fn receive_parts(
    service: &Service,
    peer: Option<&Peer>,
    mut file: NewFile,
    mut parts: PartReader,
) -> Result<Received, Refusal> {
    let mut received = None;
    while let Some(part) = parts.next().await? {
        let is_info = mime::is(content_type(part.field.headers()), mime::INFO);
        match (is_info, &received) {
            (true, None) => {
                let info = Info::decode(&collect(part, MAX_INFO_BYTES).await?)
                    .map_err(Refusal::malformed)?;
                apply(service, &mut file, info)?;
            }
            (false, None) => {
                received = Some(receive_part(service, peer, file.clone(), part).await?)
            }
            // The rights and the limit depend on it, so it is needed before the file is taken.
            (true, Some(_)) => {
                return Err(Refusal::malformed(
                    "the mcdata-info part must come before the file",
                ));
            }
            (false, Some(_)) => return Err(Refusal::malformed("an upload holds one file")),
        }
    }
    received.ok_or_else(|| Refusal::malformed("the body has no file part"))
}

fn apply(service: &Service, file: &mut NewFile, info: Info) -> Result<(), Refusal> {
    match info.calling_user {
        // Lab mode believes a caller's word.
        Some(user) if service.is_anonymous(&file.owner) => file.owner = user,
        Some(user) if user != file.owner => {
            return Err(Refusal::forbidden(
                "mcdata-calling-user-id is not the user in the token",
            ));
        }
        _ => {}
    }
    if info.request_type == Some(RequestType::GroupFd) {
        file.group = Some(
            info.request_uri
                .ok_or_else(|| Refusal::malformed("a group-fd upload needs mcdata-request-uri"))?,
        );
    }
    Ok(())
}

async fn receive_part(
    service: &Service,
    peer: Option<&Peer>,
    mut file: NewFile,
    part: Part,
) -> Result<Received, Refusal> {
    let kind = content_type(part.field.headers());
    if mime::is(kind, "message/external-body") {
        // RFC 2017. Only the user's own account is looked in: the store fetches no URL.
        let url = mime::parameter(kind, "URL")
            .ok_or_else(|| Refusal::malformed("the external body has no URL"))?;
        let payload = place::payload_at(service, &file.owner, url).await?;
        file.name = file.name.or_else(|| payload.part.name.clone());
        let file = file
            .content_type(&payload.part.content_type)
            .size(payload.part.size);
        return receive(service, None, file, payload.stream()).await;
    }
    file.name = part.field.file_name().map(String::from).or(file.name);
    let file = describe(file, part.field.headers())?;
    receive(service, peer, file, part).await
}

/// Takes what the headers of the body or part declare.
fn describe(mut file: NewFile, headers: &HeaderMap) -> Result<NewFile, Refusal> {
    let text = |name: &str| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default().trim())
    };
    if let Some(length) = text(header::CONTENT_LENGTH.as_str()) {
        file.size = Some(
            length
                .parse()
                .map_err(|_| Refusal::malformed("Content-Length is not a number"))?,
        );
    }
    if text("content-transfer-encoding").is_some_and(|coding| {
        !["binary", "8bit", "7bit"]
            .iter()
            .any(|raw| coding.eq_ignore_ascii_case(raw))
    }) {
        return Err(Refusal::malformed(
            "the file must be sent without a transfer encoding",
        ));
    }
    file.md5 = text("content-md5").map(digest).transpose()?;
    // RFC 9530.
    let listed = ["repr-digest", "content-digest"]
        .into_iter()
        .filter_map(text)
        .flat_map(|list| list.split(','));
    file.sha256 = listed
        .filter_map(|entry| entry.trim().strip_prefix("sha-256="))
        .next()
        .map(digest)
        .transpose()?;
    Ok(match content_type(headers) {
        // What curl says unless it is told otherwise.
        "application/x-www-form-urlencoded" => file,
        kind => file.content_type(kind),
    })
}

fn digest<const N: usize>(text: &str) -> Result<[u8; N], Refusal> {
    let bytes = STANDARD
        .decode(text.trim_matches(':'))
        .ok()
        .and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| Refusal::malformed(format!("a declared hash is not {N} bytes in base64")))
}

/// Checks the rights, waits for a turn and writes the content, which comes from `peer` if any.
async fn receive<E: Into<Refusal>>(
    service: &Service,
    peer: Option<&Peer>,
    file: NewFile,
    mut content: impl Stream<Item = Result<Bytes, E>> + Unpin,
) -> Result<Received, Refusal> {
    if [&file.name, &file.group]
        .into_iter()
        .flatten()
        .any(|text| text.len() > MAX_NAME_BYTES)
    {
        return Err(Refusal::malformed(format!(
            "a name or group is longer than {MAX_NAME_BYTES} bytes"
        )));
    }
    let policy = service
        .policy()
        .ok_or_else(|| Refusal::busy("the server is starting"))?;
    let (owner, group) = (&file.owner, file.group.as_deref());
    let limit = match service.is_anonymous(owner) {
        true => u64::MAX,
        false => policy
            .upload_limit(owner, group)
            .map_err(Refusal::forbidden)?,
    };
    let turn = service
        .uploads
        .take(Some(owner), policy.uploads_in_emergency(owner, group))
        .await?;
    let _held = peer.and_then(|peer| {
        policy.begin_transfer(&Transfer {
            upload: true,
            user: owner,
            owner,
            group,
            size: file.size,
            device: peer.addr,
            server: peer.local,
        })
    });
    let mut upload = Upload::start(service.files.clone(), file.limit(limit)).await?;
    while let Some(piece) = content.next().await.map(|piece| piece.map_err(Into::into)) {
        upload.write(piece?).await?;
    }
    Ok((upload, turn))
}
