//! The HTTP side of byte-range repair (TS 26.346 §9.3.6.2, RFC 9110 §14), without the I/O.

use std::ops::Range;

use mbcast_signalling::mime;

use crate::{ObjectId, ReceiveError, Receiver};

/// Ranges to ask for at once. Servers refuse long lists, or answer them with the whole file.
pub const MAX_RANGES_PER_REQUEST: usize = 64;
/// Bytes before, between or after the parts of a multipart answer.
const MAX_FRAMING: usize = 8192;

/// The value of a `Range` header for these ranges.
pub fn range_header(ranges: &[Range<u64>]) -> String {
    let ranges = ranges.iter().filter(|range| !range.is_empty());
    let list: Vec<String> = ranges
        .map(|range| format!("{}-{}", range.start, range.end - 1))
        .collect();
    format!("bytes={}", list.join(","))
}

/// Why the answer to a range request cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RangeError {
    /// The status is neither 200 nor 206.
    #[error("the server answered {0}")]
    Status(u16),
    /// A `Content-Range` is absent or malformed, or is of a file of another size.
    #[error("Content-Range \"{0}\" does not fit the file")]
    ContentRange(String),
    /// The body is not framed as its headers say.
    #[error("the answer {0}")]
    Framing(&'static str),
    /// The receiver refused the data.
    #[error(transparent)]
    Receiver(#[from] ReceiveError),
}

/// Passes the body of a 200, a 206 or a `multipart/byteranges` 206 to a [`Receiver`] as it arrives.
#[derive(Debug)]
pub struct RangeBody {
    file_length: u64,
    /// What is left of the current range.
    data: Range<u64>,
    parts: Option<Parts>,
}

/// The lines between the ranges of a multipart answer (RFC 9110 §14.6).
#[derive(Debug, Default)]
struct Parts {
    delimiter: String,
    line: Vec<u8>,
    framing_bytes: usize,
    /// `Some` within the headers of a part, with its `Content-Range` once seen.
    content_range: Option<String>,
    closed: bool,
}

impl RangeBody {
    /// Starts from the status and the headers of the answer.
    pub fn new(
        status: u16,
        content_type: Option<&str>,
        content_range: Option<&str>,
        file_length: u64,
    ) -> Result<Self, RangeError> {
        let multipart = content_type
            .filter(|value| content_range.is_none() && mime::is(value, "multipart/byteranges"));
        let (data, parts) = match (status, multipart) {
            (200, _) => (0..file_length, None),
            (206, None) => (
                parse_content_range(content_range.unwrap_or_default(), file_length)?,
                None,
            ),
            (206, Some(value)) => {
                let boundary = mime::parameter(value, "boundary")
                    .ok_or(RangeError::Framing("names no boundary"))?;
                (
                    0..0,
                    Some(Parts {
                        delimiter: format!("--{boundary}"),
                        ..Parts::default()
                    }),
                )
            }
            _ => return Err(RangeError::Status(status)),
        };
        Ok(Self {
            file_length,
            data,
            parts,
        })
    }

    /// Takes the next bytes of the body, split anywhere.
    pub fn feed(
        &mut self,
        mut chunk: &[u8],
        receiver: &mut Receiver,
        id: ObjectId,
    ) -> Result<(), RangeError> {
        while !chunk.is_empty() {
            let len = if self.data.is_empty() {
                let parts = self
                    .parts
                    .as_mut()
                    .ok_or(RangeError::Framing("is longer than the file or range"))?;
                let line = chunk
                    .split_inclusive(|&b| b == b'\n')
                    .next()
                    .unwrap_or(chunk);
                if let Some(value) = parts.push(line)? {
                    self.data = parse_content_range(&value, self.file_length)?;
                }
                line.len()
            } else {
                let len = (self.data.end - self.data.start).min(chunk.len() as u64) as usize;
                receiver.handle_repair(id, self.data.start, &chunk[..len])?;
                self.data.start += len as u64;
                len
            };
            chunk = &chunk[len..];
        }
        Ok(())
    }

    /// Checks that the body was whole. What came of a short one has been kept.
    pub fn finish(&self) -> Result<(), RangeError> {
        let closed = self
            .parts
            .as_ref()
            .is_none_or(|parts| parts.closed || parts.at_closing_delimiter());
        if closed && self.data.is_empty() {
            Ok(())
        } else {
            Err(RangeError::Framing("ends early"))
        }
    }
}

impl Parts {
    /// Takes a line or a piece of one. Where a part's data starts, returns its `Content-Range`.
    fn push(&mut self, piece: &[u8]) -> Result<Option<String>, RangeError> {
        self.framing_bytes += piece.len();
        if self.framing_bytes > MAX_FRAMING {
            return Err(RangeError::Framing("has too much between its parts"));
        }
        self.line.extend_from_slice(piece);
        if !piece.ends_with(b"\n") {
            return Ok(None);
        }
        self.closed |= self.at_closing_delimiter();
        let line = String::from_utf8_lossy(self.line.trim_ascii()).into_owned();
        self.line.clear();
        match (&mut self.content_range, line.split_once(':')) {
            (None, _) if line == self.delimiter && !self.closed => {
                self.content_range = Some(String::new())
            }
            (Some(_), _) if line.is_empty() => {
                self.framing_bytes = 0;
                return Ok(self.content_range.take());
            }
            (Some(range), Some((name, value))) if name.eq_ignore_ascii_case("Content-Range") => {
                value.clone_into(range)
            }
            _ => {}
        }
        Ok(None)
    }

    fn at_closing_delimiter(&self) -> bool {
        self.line
            .trim_ascii()
            .strip_prefix(self.delimiter.as_bytes())
            == Some(b"--")
    }
}

fn parse_content_range(value: &str, file_length: u64) -> Result<Range<u64>, RangeError> {
    let parse = || {
        let (unit, rest) = value.trim().split_once(' ')?;
        let (range, total) = rest.trim().split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
        let same_file = total == "*" || total.parse() == Ok(file_length);
        (unit.eq_ignore_ascii_case("bytes") && same_file && first <= last && last < file_length)
            .then(|| first..last + 1)
    };
    parse().ok_or_else(|| RangeError::ContentRange(format!("{:.80}", value.trim())))
}
