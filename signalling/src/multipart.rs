//! MIME multipart framing (RFC 2046 §5.1).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use memchr::memmem;

use crate::{Error, Part};

/// An aggregated report has a part for each member that reported.
const MAX_PARTS: usize = 4096;
const MAX_HEADERS: usize = 32;
const MAX_HEADER_BYTES: usize = 8192;

pub(crate) fn split(boundary: &str, data: &Bytes) -> Result<Vec<Part>, Error> {
    let delimiter = format!("--{boundary}");
    let mut parts = Vec::new();
    // Where the open part starts, and whether the delimiter before it ended in CRLF.
    let mut open: Option<(usize, bool)> = None;
    let mut push = |content: Bytes| {
        if parts.len() == MAX_PARTS {
            return Err(Error::Limit {
                what: "the number of body parts",
                limit: MAX_PARTS,
            });
        }
        entity(content).map(|part| parts.push(part))
    };
    for at in memmem::find_iter(data, &delimiter) {
        if at > 0 && data[at - 1] != b'\n' {
            continue;
        }
        let after = &data[at + delimiter.len()..];
        let closing = after.starts_with(b"--");
        let after = &after[if closing { 2 } else { 0 }..];
        let padding = after
            .iter()
            .take_while(|b| matches!(b, b' ' | b'\t'))
            .count();
        let (rest, crlf) = match &after[padding..] {
            [b'\r', b'\n', rest @ ..] => (rest, true),
            [b'\n', rest @ ..] | rest @ [] => (rest, false),
            _ => continue,
        };
        if let Some((start, crlf)) = open {
            // Where lines end in a bare LF, a CR before the delimiter belongs to the content.
            let line_break = if crlf && data[..at].ends_with(b"\r\n") {
                2
            } else {
                1
            };
            push(data.slice(start..at.saturating_sub(line_break).max(start)))?;
        }
        if closing {
            return Ok(parts);
        }
        open = Some((data.len() - rest.len(), crlf));
    }
    let (start, _) = open.ok_or(Error::Missing("the first multipart delimiter"))?;
    if !data[start..].trim_ascii().is_empty() {
        push(data.slice(start..))?;
    }
    Ok(parts)
}

/// Reads headers, an empty line and content.
pub(crate) fn entity(content: Bytes) -> Result<Part, Error> {
    let mut headers: Vec<(String, String)> = Vec::new();
    let mut at = 0;
    for line in content.split_inclusive(|b| *b == b'\n') {
        at += line.len();
        if matches!(line, b"\n" | b"\r\n") {
            break;
        } else if at > MAX_HEADER_BYTES {
            return Err(Error::Limit {
                what: "the size of a part's headers",
                limit: MAX_HEADER_BYTES,
            });
        }
        // A control character is written as a blank, so it is read as one. Otherwise a part could
        // mean one thing here and another to whoever it is passed on to.
        let mut text = String::from_utf8_lossy(line.trim_ascii_end());
        if text.bytes().any(|byte| byte.is_ascii_control()) {
            text = text.replace(|c: char| c.is_ascii_control(), " ").into();
        }
        let folded = line[0] == b' ' || line[0].is_ascii_control();
        if let Some((_, value)) = headers.last_mut().filter(|_| folded) {
            if !value.is_empty() && !text.trim().is_empty() {
                value.push(' ');
            }
            value.push_str(text.trim());
        } else if headers.len() == MAX_HEADERS {
            return Err(Error::Limit {
                what: "the number of a part's headers",
                limit: MAX_HEADERS,
            });
        } else {
            let (name, value) = text
                .split_once(':')
                .ok_or(Error::Malformed("a part's header"))?;
            headers.push((name.trim().to_owned(), value.trim().to_owned()));
        }
    }
    let mut take = |name: &str, only: Option<&str>| {
        let at = headers.iter().position(|(key, value)| {
            key.eq_ignore_ascii_case(name)
                && only.is_none_or(|only| value.eq_ignore_ascii_case(only))
        })?;
        Some(headers.remove(at).1)
    };
    // RFC 2045 §5.2 gives the default.
    let content_type = take("Content-Type", None).unwrap_or_else(|| "text/plain".to_owned());
    let mut data = content.slice(at..);
    if take("Content-Transfer-Encoding", Some("base64")).is_some() {
        take("Content-Length", None);
        // A repeat that stayed would have the next reader decode the content once more.
        while take("Content-Transfer-Encoding", None).is_some() {}
        let digits: Vec<u8> = data
            .iter()
            .copied()
            .filter(|b| !b.is_ascii_whitespace())
            .collect();
        data = STANDARD
            .decode(digits)
            .map_err(|_| Error::Malformed("a base64 part"))?
            .into();
    }
    Ok(Part {
        content_type,
        headers,
        data,
    })
}

/// Joins `parts` under a boundary that none of them holds.
pub(crate) fn join(parts: &[Part]) -> (String, Vec<u8>) {
    let mut boundary = String::from("mbcast-part");
    while parts
        .iter()
        .any(|part| memmem::find(&part.data, boundary.as_bytes()).is_some())
    {
        boundary = random_boundary();
    }
    let data = join_with(&boundary, parts);
    (boundary, data)
}

pub(crate) fn random_boundary() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

pub(crate) fn join_with(boundary: &str, parts: &[Part]) -> Vec<u8> {
    let mut out = Vec::with_capacity(parts.iter().map(|part| part.data.len() + 128).sum());
    for part in parts {
        out.extend_from_slice(b"--");
        out.extend_from_slice(boundary.as_bytes());
        let others = part
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), value));
        for (name, value) in [("Content-Type", &part.content_type)]
            .into_iter()
            .chain(others)
        {
            out.extend_from_slice(b"\r\n");
            let line = name.bytes().chain(*b": ").chain(value.bytes());
            out.extend(line.map(|b| if b.is_ascii_control() { b' ' } else { b }));
        }
        out.extend_from_slice(b"\r\n\r\n");
        out.extend_from_slice(&part.data);
        out.extend_from_slice(b"\r\n");
    }
    for piece in [b"--", boundary.as_bytes(), b"--\r\n"] {
        out.extend_from_slice(piece);
    }
    out
}
