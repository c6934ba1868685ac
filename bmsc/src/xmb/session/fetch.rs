//! Fetching one file or manifest from a content provider (TS 29.116 6.2.3).

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use mbcast_xmb::{FileEntry, parse_manifest};
use url::Url;

use super::files::content_type;
use crate::xmb::Shared;
use crate::xmb::edit::MAX_RESOURCE_BYTES;
use crate::xmb::outbound::OutboundError;
use crate::xmb::spool::Spooled;
use crate::xmb::store::Origin;

/// A body gets this long, and a second more for each [`SLOWEST_FETCH`] bytes that it declares.
const BODY_LIMIT: Duration = Duration::from_secs(600);
const SLOWEST_FETCH: u64 = 32_000;

pub(super) enum Fetched {
    /// The version held is still the newest.
    Unchanged,
    File {
        content: Spooled,
        content_type: String,
        origin: Origin,
    },
    Manifest(Vec<FileEntry>),
}

/// Fetches `known.url`, unless the validators in `known` show that it has not changed.
pub(super) async fn file(
    shared: &Shared,
    known: Origin,
    expected_size: Option<u64>,
) -> Result<Fetched, OutboundError> {
    let validators = [
        (header::IF_NONE_MATCH, &known.etag),
        (header::IF_MODIFIED_SINCE, &known.last_modified),
    ];
    // RFC 9110 13.1.3: the date, which tells only whole seconds, is for when there is no tag.
    let condition = validators
        .into_iter()
        .find_map(|(name, value)| Some((name, HeaderValue::from_str(value.as_ref()?).ok()?)));
    let conditional = condition.is_some();
    let mut headers = HeaderMap::from_iter(condition);
    headers.insert(
        header::ACCEPT_ENCODING,
        HeaderValue::from_static("identity"),
    );
    let (head, body) = shared
        .outbound
        .send(Method::GET, &known.url, headers, Bytes::new())
        .await?
        .into_parts();
    match head.status {
        StatusCode::OK => {}
        StatusCode::NOT_MODIFIED if conditional => return Ok(Fetched::Unchanged),
        status => return Err(OutboundError::Status(status)),
    }
    let text = |name| {
        head.headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .filter(|text| (1..=256).contains(&text.len()))
    };
    if text(header::CONTENT_ENCODING).is_some_and(|coding| !coding.eq_ignore_ascii_case("identity"))
    {
        return Err(OutboundError::failed(
            "the server applied a content coding that was not asked for",
        ));
    }
    let declared = text(header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
    let limit =
        BODY_LIMIT + Duration::from_secs(declared.or(expected_size).unwrap_or(0) / SLOWEST_FETCH);
    let content = tokio::time::timeout(limit, shared.spool.receive(body, declared)).await;
    let content = content
        .map_err(|_| OutboundError::failed("the file arrives too slowly"))?
        .map_err(OutboundError::failed)?;
    // A body that ends with its connection shows a cut only against the size that was listed.
    let framed = declared.is_some() || head.headers.contains_key(header::TRANSFER_ENCODING);
    if let Some(size) = expected_size.filter(|&size| !framed && content.length < size) {
        return Err(OutboundError::failed(format_args!(
            "the file was cut off at {} of {size} bytes",
            content.length
        )));
    }
    let origin = Origin {
        url: known.url,
        etag: text(header::ETAG).map(Into::into),
        last_modified: text(header::LAST_MODIFIED).map(Into::into),
    };
    Ok(Fetched::File {
        content,
        content_type: content_type(&head.headers),
        origin,
    })
}

/// Fetches a manifest. Its file URLs may be relative to its own.
pub(super) async fn manifest(shared: &Shared, url: &str) -> Result<Fetched, OutboundError> {
    let response = shared
        .outbound
        .send(Method::GET, url, HeaderMap::new(), Bytes::new())
        .await?;
    if response.status() != StatusCode::OK {
        return Err(OutboundError::Status(response.status()));
    }
    let body = tokio::time::timeout(
        BODY_LIMIT,
        axum::body::to_bytes(response.into_body(), MAX_RESOURCE_BYTES),
    )
    .await;
    let body = body
        .map_err(OutboundError::failed)?
        .map_err(OutboundError::failed)?;
    let mut entries = parse_manifest(&body).map_err(OutboundError::failed)?;
    let base = Url::parse(url).map_err(OutboundError::failed)?;
    for url in entries
        .iter_mut()
        .filter_map(|entry| entry.file_url.as_mut())
    {
        *url = base.join(url).map_err(OutboundError::failed)?.into();
    }
    Ok(Fetched::Manifest(entries))
}
