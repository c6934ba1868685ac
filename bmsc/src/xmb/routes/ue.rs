//! What UEs ask of the BM-SC after a broadcast: byte-range repair (TS 26.346 9.3.6.2) and
//! reception reports (9.4). The SA file and the FDT give them the URLs.

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use base64::Engine;
use http::{HeaderMap, StatusCode, Uri, header};
use mbcast_flute::ReceptionReport;

use super::caller::Segments;
use super::{App, query, ranges, read_body};
use crate::xmb::catalog::Catalog;
use crate::xmb::refusal::Refusal;
use crate::xmb::store::FileRecord;

/// Room for a line about each of several hundred files.
const MAX_REPORT_BYTES: usize = 64 << 10;

/// At the FDT's `Alternate-Content-Location-1`.
pub(super) async fn repair_by_id(
    State(catalog): App,
    path: Segments,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let id: u64 = path.get("file")?;
    repair(&catalog, &path, &headers, |file| file.id == id).await
}

/// At the SA file's `postFileRepair` service URI.
pub(super) async fn repair_by_uri(
    State(catalog): App,
    path: Segments,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let location =
        query(&uri, "fileURI").ok_or_else(|| Refusal::malformed("the query needs fileURI"))?;
    if query(&uri, "SBN").is_some() {
        return Err(Refusal::malformed(
            "symbol-based repair is not supported: ask for byte ranges",
        ));
    }
    repair(&catalog, &path, &headers, |file| file.location == location).await
}

async fn repair(
    catalog: &Catalog,
    path: &Segments,
    headers: &HeaderMap,
    wanted: impl Fn(&FileRecord) -> bool,
) -> Result<Response, Refusal> {
    let session = catalog.session_by_secret(&path.get::<String>("secret")?)?;
    let file = {
        let live = session.lock().await?;
        live.find_file(&wanted)
            .ok_or_else(|| Refusal::not_found("file"))?;
        let other_version = || {
            Refusal::new(
                StatusCode::PRECONDITION_FAILED,
                "version",
                "that version of the file is gone",
            )
        };
        live.find_file(|file| wanted(file) && is_version(file, headers))
            .ok_or_else(other_version)?
    };
    catalog.shared.metrics.repair_requests.inc();
    catalog.shared.spool.hold(&file).await?;
    let path = catalog.shared.spool.path(file.id);
    Ok(ranges::serve(&file, path, headers))
}

/// A UE names the version by its `File-ETag`, or else by its MD5.
fn is_version(file: &FileRecord, headers: &HeaderMap) -> bool {
    let Some(tags) = headers.get(header::IF_MATCH) else {
        return true;
    };
    let (etag, md5) = (
        file.etag(),
        base64::engine::general_purpose::STANDARD.encode(file.md5),
    );
    let mut tags = tags
        .to_str()
        .unwrap_or_default()
        .split(',')
        .map(|tag| tag.trim().trim_matches('"'));
    tags.any(|tag| tag == "*" || tag == etag.trim_matches('"') || tag == md5)
}

pub(super) async fn report(
    State(catalog): App,
    path: Segments,
    body: Body,
) -> Result<StatusCode, Refusal> {
    let session = catalog.session_by_secret(&path.get::<String>("secret")?)?;
    let body = read_body(body, MAX_REPORT_BYTES).await?;
    ReceptionReport::parse(&body).map_err(Refusal::malformed)?;
    let stored = session
        .lock()
        .await?
        .add_report(String::from_utf8_lossy(&body).into_owned());
    stored.await?;
    Ok(StatusCode::OK)
}
