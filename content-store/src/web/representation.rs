//! Answers a `GET` or `HEAD` of stored bytes: conditions and ranges (RFC 9110 §13, §14).

use std::ops::Range;

use axum::body::Body;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::stream::{self, Stream, TryStreamExt};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use mbcast_net::{ByteRanges, select_ranges};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Answer, Refusal, Service};
use crate::Error;
use crate::blobs::Reader;

/// Small ranges are gathered into pieces of about this size, so that many share one write.
const PIECE_BYTES: u64 = 64 << 10;
/// Room for a part's head that begins just before a piece is full.
const PART_HEAD_BYTES: usize = 512;
const NAME_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub(super) struct Representation<'a> {
    pub(super) content_type: &'a str,
    pub(super) name: Option<&'a str>,
    pub(super) size: u64,
    pub(super) sha256: &'a [u8; 32],
}

/// The headers that keep a browser from running a user's upload.
pub(super) fn attachment(name: Option<&str>) -> http::response::Builder {
    let name = name.map(|name| {
        format!(
            "; filename*=UTF-8''{}",
            utf8_percent_encode(name, NAME_ESCAPES)
        )
    });
    Response::builder()
        .header(
            header::CONTENT_DISPOSITION,
            format!("attachment{}", name.unwrap_or_default()),
        )
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

impl Representation<'_> {
    pub(super) async fn serve(
        &self,
        service: &Service,
        head: &Parts,
        reader: Reader,
        user: Option<&str>,
        emergency: bool,
    ) -> Answer {
        let tag = format!("\"{}\"", hex::encode(self.sha256));
        if lists(&head.headers, header::IF_MATCH, |listed| listed == tag) == Some(false) {
            return Err(Refusal::new(
                StatusCode::PRECONDITION_FAILED,
                "changed",
                "If-Match names another entity",
            ));
        }
        let answer = attachment(self.name)
            .header(header::ETAG, &tag)
            .header(header::ACCEPT_RANGES, "bytes")
            .header(
                "repr-digest",
                format!("sha-256=:{}:", STANDARD.encode(self.sha256)),
            );
        if lists(&head.headers, header::IF_NONE_MATCH, |listed| {
            listed.trim_start_matches("W/") == tag
        }) == Some(true)
        {
            return finish(answer.status(StatusCode::NOT_MODIFIED), Body::empty());
        }
        let typed = |answer: http::response::Builder, length: u64| {
            answer
                .header(header::CONTENT_TYPE, self.content_type)
                .header(header::CONTENT_LENGTH, length)
        };
        if head.method == Method::HEAD {
            return finish(typed(answer, self.size), Body::empty());
        }
        let ranges = self.ranges(&head.headers, &tag)?;
        let turn = service.downloads.take(user, emergency).await?;
        let mut reader = reader.urgent(emergency);
        let first = ranges.as_ref().and_then(|ranges| ranges.first().cloned());
        reader.begin(first.unwrap_or(0..self.size)).await?;
        let counters = service.files.counters.clone();
        match &ranges {
            None => (
                counters.downloads.inc(),
                counters.download_bytes.inc_by(self.size),
            ),
            Some(ranges) => (
                counters.range_requests.inc(),
                counters.range_bytes.inc_by(total(ranges)),
            ),
        };
        // The body keeps the turn. An error ends the connection short of its Content-Length.
        let failed = move |error: &Error| {
            let _held = &turn;
            counters.fault(if *error == Error::Removed {
                "removed_in_transfer"
            } else {
                "read_failed"
            });
        };
        let Some(ranges) = ranges else {
            return finish(
                typed(answer, self.size),
                Body::from_stream(reader.stream(0..self.size).inspect_err(failed)),
            );
        };
        let answer = answer.status(StatusCode::PARTIAL_CONTENT);
        if let [only] = &ranges[..] {
            let answer = typed(answer, total(&ranges)).header(
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{}", only.start, only.end - 1, self.size),
            );
            return finish(
                answer,
                Body::from_stream(reader.stream(only.clone()).inspect_err(failed)),
            );
        }
        let parts = ByteRanges::new(ranges, self.size, self.content_type);
        let answer = answer
            .header(header::CONTENT_TYPE, parts.content_type())
            .header(header::CONTENT_LENGTH, parts.content_length());
        finish(
            answer,
            Body::from_stream(Gathering::stream(parts, reader).inspect_err(failed)),
        )
    }

    fn ranges(&self, headers: &HeaderMap, tag: &str) -> Result<Option<Vec<Range<u64>>>, Refusal> {
        let unchanged = headers
            .get(header::IF_RANGE)
            .is_none_or(|known| known == tag);
        let Some(wanted) = headers.get(header::RANGE).filter(|_| unchanged) else {
            return Ok(None);
        };
        select_ranges(wanted.to_str().unwrap_or_default(), self.size).map_err(|error| {
            Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, "range", error)
                .with_header(header::CONTENT_RANGE, format!("bytes */{}", self.size))
        })
    }
}

pub(super) fn finish(answer: http::response::Builder, body: Body) -> Answer {
    Ok(answer.body(body).map_err(Error::other)?)
}

/// Whether a list of entity tags has a match, if the header is there at all.
fn lists(headers: &HeaderMap, name: HeaderName, matches: impl Fn(&str) -> bool) -> Option<bool> {
    let lines = headers
        .get_all(&name)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    let mut tags = lines.flat_map(|line| line.split(',')).map(str::trim);
    headers
        .contains_key(&name)
        .then(|| tags.any(|tag| tag == "*" || matches(tag)))
}

fn total(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// A `multipart/byteranges` body in the making.
struct Gathering {
    parts: ByteRanges,
    reader: Reader,
    /// What is left of the current part.
    current: Range<u64>,
    unsent: u64,
}

impl Gathering {
    fn stream(parts: ByteRanges, reader: Reader) -> impl Stream<Item = Result<Bytes, Error>> {
        let start = Self {
            unsent: parts.content_length(),
            parts,
            reader,
            current: 0..0,
        };
        stream::try_unfold(start, |mut gathering| async move {
            let piece = gathering.next_piece().await?;
            Ok((!piece.is_empty()).then(|| (piece.into(), gathering)))
        })
    }

    async fn next_piece(&mut self) -> Result<Vec<u8>, Error> {
        let full = self.unsent.min(PIECE_BYTES) as usize;
        let mut piece = Vec::with_capacity(full + PART_HEAD_BYTES);
        while piece.len() < full {
            if self.current.is_empty() {
                let Some(next) = self.parts.next_part(&mut piece) else {
                    break;
                };
                self.current = next;
            } else {
                let end = self
                    .current
                    .end
                    .min(self.current.start + (full - piece.len()) as u64);
                let mut fitting = self.current.start..end;
                self.reader.copy_some(&mut fitting, &mut piece).await?;
                self.current.start = fitting.start;
            }
        }
        self.unsent -= piece.len() as u64;
        Ok(piece)
    }
}
