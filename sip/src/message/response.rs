use std::borrow::Cow;
use std::fmt::Display;
use std::io::Write;
use std::net::SocketAddr;

use bytes::Bytes;

use super::{ContactParts, Headers, Via, escape_uri, write_body};

/// A SIP response. The endpoint adds the headers that tie it to its request.
#[derive(Clone, Debug)]
pub struct Response {
    pub(crate) status: u16,
    reason: Cow<'static, str>,
    pub(crate) headers: Headers,
    body: Bytes,
    pub(crate) contact: Option<Box<ContactParts>>,
}

impl Response {
    /// A response with the usual reason phrase. A status outside 100 to 699 becomes 500.
    pub fn new(status: u16) -> Self {
        let status = if (100..700).contains(&status) {
            status
        } else {
            500
        };
        Self {
            status,
            reason: reason(status).into(),
            headers: Headers::default(),
            body: Bytes::new(),
            contact: None,
        }
    }

    pub(crate) fn from_parts(status: u16, reason: String, headers: Headers, body: Bytes) -> Self {
        Self {
            status,
            reason: reason.into(),
            headers,
            body,
            contact: None,
        }
    }

    /// Replaces the reason phrase.
    #[must_use]
    pub fn with_reason(mut self, reason: &str) -> Self {
        self.reason = reason.replace(char::is_control, " ").into();
        self
    }

    /// Appends a header.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push(name, value);
        self
    }

    /// Appends `Warning: 399 host "text"` (RFC 3261 §20.43).
    #[must_use]
    pub fn with_warning(self, host: &str, text: &str) -> Self {
        let text = text.replace('\\', r"\\").replace('"', "\\\"");
        self.with_header(
            "Warning",
            format_args!("399 {} \"{text}\"", escape_uri(host)),
        )
    }

    /// Sets the user part of the `Contact` that the endpoint makes.
    #[must_use]
    pub fn with_contact_user(mut self, user: &str) -> Self {
        self.contact.get_or_insert_default().user = escape_uri(user);
        self
    }

    /// Sets what follows the URI in the `Contact` that the endpoint makes, such as `;isfocus`.
    #[must_use]
    pub fn with_contact_params(mut self, params: &str) -> Self {
        params.clone_into(&mut self.contact.get_or_insert_default().params);
        self
    }

    /// Sets the body, which may hold any bytes.
    #[must_use]
    pub fn with_body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        self.headers.set("Content-Type", content_type);
        self.body = body.into();
        self
    }

    /// The status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// Whether the status is 2xx.
    pub fn is_success(&self) -> bool {
        self.status / 100 == 2
    }

    /// The reason phrase.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// The headers.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// The body.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The text of the first `Warning`, unquoted.
    pub fn warning(&self) -> Option<String> {
        let mut quoted = self.headers.get("Warning")?.split_once('"')?.1.chars();
        let mut text = String::new();
        loop {
            match quoted.next()? {
                '"' => return Some(text),
                '\\' => text.push(quoted.next()?),
                other => text.push(other),
            }
        }
    }

    /// Encodes this as the answer to a request with these headers (RFC 3261 §8.2.6.2).
    /// `tag` is added to a `To` that has none.
    pub(crate) fn encode(&self, request: &Headers, source: SocketAddr, tag: u64) -> Bytes {
        let mut out = Vec::with_capacity(384 + self.headers.wire_len() + self.body.len());
        // Writing to a vector cannot fail.
        let _ = write!(out, "SIP/2.0 {} {}\r\n", self.status, self.reason);
        let mut line = |pieces: &[&str]| {
            pieces
                .iter()
                .for_each(|piece| out.extend_from_slice(piece.as_bytes()));
            out.extend_from_slice(b"\r\n");
        };
        let mut vias = request.list("Via");
        if let Some(top) = vias.next().and_then(Via::parse) {
            line(&["Via: ", &top.stamped(source)]);
        }
        vias.for_each(|via| line(&["Via: ", via]));
        for name in ["From", "To", "Call-ID", "CSeq"] {
            match request.get(name) {
                Some(to) if name == "To" && self.status > 100 && request.tag("To").is_none() => {
                    line(&["To: ", to, &format!(";tag={tag:x}")]);
                }
                Some(value) => line(&[name, ": ", value]),
                None => {}
            }
        }
        self.headers.write(&mut out);
        write_body(&mut out, &self.body);
        out.into()
    }
}

/// RFC 3261 §21, with the codes of RFC 3903, RFC 4028, RFC 6086 and RFC 6665.
fn reason(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        182 => "Queued",
        183 => "Session Progress",
        200 => "OK",
        202 => "Accepted",
        300 => "Multiple Choices",
        302 => "Moved Temporarily",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        469 => "Bad Info Package",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        504 => "Server Time-out",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        603 => "Decline",
        _ => match status / 100 {
            1 => "Progress",
            2 => "Success",
            3 => "Redirection",
            _ => "Failure",
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_keeps_quotes_and_loses_line_breaks() {
        let response = Response::new(403).with_warning("h", "116 \"a\\b\"\r\nEvil: 1");
        assert_eq!(
            response.headers().get("Warning"),
            Some(r#"399 h "116 \"a\\b\"  Evil: 1""#)
        );
        assert_eq!(response.warning().unwrap(), "116 \"a\\b\"  Evil: 1");
    }
}
