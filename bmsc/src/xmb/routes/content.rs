//! Push ingest (TS 29.116 6.2.2) and the SA file.

use axum::body::Body;
use axum::response::IntoResponse;
use base64::Engine;
use http::{HeaderMap, StatusCode, header};
use mbcast_flute::ServiceAnnouncement;

use super::caller::Caller;
use crate::xmb::refusal::Refusal;
use crate::xmb::session::content_type;

pub(super) async fn push(
    caller: Caller,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Refusal> {
    let session = caller.session()?;
    let name: String = caller.path.get("name")?;
    // `push-url` ends in a slash, and scripts often add another.
    let name = name.trim_start_matches('/');
    let unfit = name.contains(char::is_control)
        || name
            .split(['/', '\\'])
            .any(|part| matches!(part, "" | "." | ".."));
    if unfit {
        return Err(Refusal::malformed(
            "a file name is a relative path, without . or ..",
        ));
    }
    // RFC 9110 14.5: a part must not be taken for the whole. Nor does the FDT have room for a coding.
    if headers.contains_key(header::CONTENT_RANGE)
        || headers
            .get(header::CONTENT_ENCODING)
            .is_some_and(|coding| coding != "identity")
    {
        return Err(Refusal::malformed(
            "push a file whole, without Content-Range or Content-Encoding",
        ));
    }
    session.lock().await?.check_push()?;

    let shared = caller.shared();
    let declared = headers
        .get(header::CONTENT_LENGTH)
        .and_then(|length| length.to_str().ok()?.parse().ok());
    let content = shared.spool.receive(body, declared).await?;
    let digest = base64::engine::general_purpose::STANDARD.encode(content.md5);
    if headers
        .get("content-md5")
        .is_some_and(|claimed| *claimed != *digest)
    {
        return Err(Refusal::malformed(
            "the file does not match its Content-MD5",
        ));
    }
    session
        .lock()
        .await?
        .push(name, content_type(&headers), content)
        .await?;
    Ok(StatusCode::CREATED)
}

pub(super) async fn sa_file(caller: Caller) -> Result<impl IntoResponse, Refusal> {
    let announcement = caller
        .session()?
        .lock()
        .await?
        .announcement()
        .ok_or_else(|| Refusal::not_found("SA file"))?;
    Ok((
        [(header::CONTENT_TYPE, ServiceAnnouncement::CONTENT_TYPE)],
        announcement.to_bytes(),
    ))
}
