//! An ingested file, or ranges of it, as an HTTP answer (RFC 9110 clause 14).

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use http::{HeaderMap, StatusCode, header};

use crate::xmb::refusal::Refusal;
use crate::xmb::store::FileRecord;

/// Read in one go off the runtime, however many small ranges that covers.
const PIECE_BYTES: usize = 128 << 10;

/// Text, and then a range of the file.
type Part = (String, Range<u64>);

pub(super) fn serve(file: &FileRecord, path: PathBuf, request: &HeaderMap) -> Response {
    let (size, etag) = (file.length, file.etag());
    let wanted = request.get(header::RANGE).filter(|_| {
        request
            .get(header::IF_RANGE)
            .is_none_or(|tag| *tag == *etag)
    });
    let ranges = match wanted.map_or(Ok(None), |wanted| {
        mbcast_net::select_ranges(wanted.to_str().unwrap_or_default(), size)
    }) {
        Ok(ranges) => ranges,
        Err(error) => {
            let refusal = Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, "range", error);
            return (
                [(header::CONTENT_RANGE, format!("bytes */{size}"))],
                refusal,
            )
                .into_response();
        }
    };
    let span = |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    let (mut content_type, mut content_range) = (file.content_type.clone(), None);
    let parts: VecDeque<Part> = match ranges.as_deref() {
        None => [(String::new(), 0..size)].into(),
        Some([only]) => {
            content_range = Some([(header::CONTENT_RANGE, span(only))]);
            [(String::new(), only.clone())].into()
        }
        Some(several) => {
            let boundary = format!("{:032x}", rand::random::<u128>());
            content_type = format!("multipart/byteranges; boundary={boundary}");
            let head = |range| {
                format!(
                    "\r\n--{boundary}\r\nContent-Type: {}\r\nContent-Range: {}\r\n\r\n",
                    file.content_type,
                    span(range)
                )
            };
            let parts = several.iter().map(|range| (head(range), range.clone()));
            parts
                .chain([(format!("\r\n--{boundary}--\r\n"), 0..0)])
                .collect()
        }
    };
    let length: u64 = parts
        .iter()
        .map(|(text, range)| text.len() as u64 + (range.end - range.start))
        .sum();
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_LENGTH, length.to_string()),
        (header::ETAG, etag),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
        // A browser must not run a content provider's file with this origin's rights.
        (header::CONTENT_DISPOSITION, "attachment".to_owned()),
    ];
    let pieces = stream::try_unfold((path, parts), |(path, mut parts)| async move {
        let read = move || {
            Ok::<_, io::Error>(next_piece(&path, &mut parts)?.map(|piece| (piece, (path, parts))))
        };
        tokio::task::spawn_blocking(read).await?
    });
    let status = if ranges.is_some() {
        StatusCode::PARTIAL_CONTENT
    } else {
        StatusCode::OK
    };
    (status, headers, content_range, Body::from_stream(pieces)).into_response()
}

fn next_piece(path: &Path, parts: &mut VecDeque<Part>) -> io::Result<Option<Vec<u8>>> {
    if parts.is_empty() {
        return Ok(None);
    }
    let (file, mut piece) = (File::open(path)?, Vec::new());
    while piece.len() < PIECE_BYTES
        && let Some((text, range)) = parts.front_mut()
    {
        let taken = (range.end - range.start).min((PIECE_BYTES - piece.len()) as u64);
        piece.extend(std::mem::take(text).into_bytes());
        let start = piece.len();
        piece.resize(start + taken as usize, 0);
        file.read_exact_at(&mut piece[start..], range.start)?;
        range.start += taken;
        if range.is_empty() {
            parts.pop_front();
        }
    }
    Ok(Some(piece))
}
