//! An ingested file, or ranges of it, as an HTTP answer (RFC 9110 clause 14).

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use http::{HeaderMap, StatusCode, header};
use mbcast_net::{ByteRanges, select_ranges};

use crate::xmb::refusal::Refusal;
use crate::xmb::store::FileRecord;

/// Read in one go off the runtime, however many small ranges that covers.
const PIECE_BYTES: usize = 128 << 10;

pub(super) fn serve(file: &FileRecord, path: PathBuf, request: &HeaderMap) -> Response {
    let (size, etag) = (file.length, file.etag());
    let wanted = request.get(header::RANGE).filter(|_| {
        request
            .get(header::IF_RANGE)
            .is_none_or(|tag| *tag == *etag)
    });
    let ranges = match wanted.map_or(Ok(None), |wanted| {
        select_ranges(wanted.to_str().unwrap_or_default(), size)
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
    let (mut content_type, mut content_range) = (file.content_type.clone(), None);
    let mut reader = Reader {
        path,
        current: 0..size,
        parts: None,
    };
    let mut length = size;
    match ranges.as_deref() {
        None => {}
        Some([only]) => {
            let span = format!("bytes {}-{}/{size}", only.start, only.end - 1);
            content_range = Some([(header::CONTENT_RANGE, span)]);
            (length, reader.current) = (only.end - only.start, only.clone());
        }
        Some(several) => {
            let parts = ByteRanges::new(several.to_vec(), size, &file.content_type);
            (length, content_type) = (parts.content_length(), parts.content_type());
            (reader.current, reader.parts) = (0..0, Some(parts));
        }
    }
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_LENGTH, length.to_string()),
        (header::ETAG, etag),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
        // A browser must not run a content provider's file with this origin's rights.
        (header::CONTENT_DISPOSITION, "attachment".to_owned()),
    ];
    let pieces = stream::try_unfold(reader, |mut reader| async move {
        let read = move || {
            reader
                .next_piece()
                .map(|piece| (!piece.is_empty()).then_some((piece, reader)))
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

struct Reader {
    path: PathBuf,
    current: Range<u64>,
    parts: Option<ByteRanges>,
}

impl Reader {
    /// The next bytes of the body; none at its end.
    fn next_piece(&mut self) -> io::Result<Vec<u8>> {
        let (file, mut piece) = (File::open(&self.path)?, Vec::new());
        while piece.len() < PIECE_BYTES {
            if self.current.is_empty() {
                match self
                    .parts
                    .as_mut()
                    .and_then(|parts| parts.next_part(&mut piece))
                {
                    Some(next) => self.current = next,
                    None => break,
                }
            }
            let (start, taken) = (
                piece.len(),
                (self.current.end - self.current.start).min(PIECE_BYTES as u64),
            );
            piece.resize(start + taken as usize, 0);
            file.read_exact_at(&mut piece[start..], self.current.start)?;
            self.current.start += taken;
        }
        Ok(piece)
    }
}
