//! SIP messages and their syntax (RFC 3261 §7). Nothing here does I/O.

mod address;
mod framer;
mod head;
mod headers;
mod method;
mod request;
mod response;
mod via;

pub use address::Address;
pub(crate) use framer::{Frame, Framer, datagram};
pub use head::ParseError;
pub(crate) use head::{Head, StartLine};
pub use headers::Headers;
pub use method::Method;
pub use request::Request;
pub use response::Response;
pub(crate) use via::Via;

use std::io::Write;

/// What the caller wants in the `Contact` that the endpoint makes.
#[derive(Clone, Debug, Default)]
pub(crate) struct ContactParts {
    pub(crate) user: String,
    pub(crate) params: String,
}

/// Appends `Content-Length`, the empty line and the body.
fn write_body(out: &mut Vec<u8>, body: &[u8]) {
    // Writing to a vector cannot fail.
    let _ = write!(out, "Content-Length: {}\r\n\r\n", body.len());
    out.extend_from_slice(body);
}

/// Percent-codes whatever could end a URI early, in a start line or between angle brackets.
fn escape_uri(uri: &str) -> String {
    let is_unsafe = |byte: u8| byte <= b' ' || matches!(byte, b'<' | b'>' | b'"' | 0x7f);
    if !uri.bytes().any(is_unsafe) {
        return uri.to_owned();
    }
    let mut escaped = String::with_capacity(uri.len() + 8);
    for c in uri.chars() {
        match u8::try_from(c) {
            Ok(byte) if is_unsafe(byte) => escaped.push_str(&format!("%{byte:02X}")),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// RFC 3261 §25.1, `token`.
fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(is_token_byte)
}

fn is_token_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric()
        || matches!(
            byte,
            b'-' | b'.' | b'!' | b'%' | b'*' | b'_' | b'+' | b'`' | b'\'' | b'~'
        )
}

/// Splits at each `separator` that is outside quotes and angle brackets, and trims the pieces.
fn split_outside_quotes(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_outside_quotes(text, separator);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim())
    })
}

fn find_outside_quotes(text: &str, wanted: u8) -> Option<usize> {
    let (mut quoted, mut bracketed, mut escaped) = (false, false, false);
    for (index, byte) in text.bytes().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' if !bracketed => quoted = !quoted,
            _ if quoted => {}
            _ if byte == wanted && !bracketed => return Some(index),
            b'<' => bracketed = true,
            b'>' => bracketed = false,
            _ => {}
        }
    }
    None
}

/// The value of `name` in a `;`-separated list, without its quotes. A flag has the value `""`.
fn parameter<'a>(params: &'a str, name: &str) -> Option<&'a str> {
    split_outside_quotes(params, b';').find_map(|param| {
        let (key, value) = param.split_once('=').unwrap_or((param, ""));
        key.trim_end()
            .eq_ignore_ascii_case(name)
            .then(|| value.trim_start().trim_matches('"'))
    })
}
