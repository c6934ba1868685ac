use std::fmt::{self, Display};

use bytes::Bytes;

use super::{
    ContactParts, Headers, Method, ParseError, StartLine, datagram, escape_uri, write_body,
};
use crate::Limits;

/// A SIP request.
///
/// The endpoint adds `Via`, `Max-Forwards`, the `From` tag, `Call-ID`, `CSeq`, `Content-Length`
/// and, where the method needs one, `Contact`.
#[derive(Clone)]
pub struct Request {
    pub(crate) method: Method,
    pub(crate) uri: String,
    pub(crate) headers: Headers,
    pub(crate) body: Bytes,
    pub(crate) contact: ContactParts,
    /// The URI for a `From` that has no tag yet.
    pub(crate) from: Option<String>,
}

impl Request {
    /// A request without headers.
    pub fn new(method: Method, uri: &str) -> Self {
        Self::from_parts(
            method,
            escape_uri(uri),
            Headers::with_capacity(768),
            Bytes::new(),
        )
    }

    pub(crate) fn from_parts(method: Method, uri: String, headers: Headers, body: Bytes) -> Self {
        Self {
            method,
            uri,
            headers,
            body,
            contact: ContactParts::default(),
            from: None,
        }
    }

    /// Reads a whole request, such as a `message/sip` body.
    pub fn parse(bytes: Bytes) -> Result<Self, ParseError> {
        let (head, body) = datagram(&bytes, Limits::default().max_headers)?;
        match (head.start, head.fault) {
            (_, Some(fault)) => Err(fault),
            (StartLine::Response(..), _) => Err(ParseError::StartLine),
            (StartLine::Request(method, uri), _) => Ok(Self::from_parts(
                method,
                uri,
                head.headers,
                bytes.slice_ref(body),
            )),
        }
    }

    /// Sets the URI that `From` will have when the request is sent. The default is anonymous.
    #[must_use]
    pub fn with_from(mut self, uri: &str) -> Self {
        self.from = Some(escape_uri(uri));
        self
    }

    /// Sets the URI in `To`. The default is the Request-URI.
    #[must_use]
    pub fn with_to(mut self, uri: &str) -> Self {
        self.headers
            .set("To", format_args!("<{}>", escape_uri(uri)));
        self
    }

    /// Appends a header.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push(name, value);
        self
    }

    /// Sets the user part of the `Contact` that the endpoint makes.
    #[must_use]
    pub fn with_contact_user(mut self, user: &str) -> Self {
        self.contact.user = escape_uri(user);
        self
    }

    /// Sets what follows the URI in the `Contact` that the endpoint makes, such as `;isfocus`.
    #[must_use]
    pub fn with_contact_params(mut self, params: &str) -> Self {
        params.clone_into(&mut self.contact.params);
        self
    }

    /// Sets the body, which may hold any bytes.
    #[must_use]
    pub fn with_body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        self.headers.set("Content-Type", content_type);
        self.body = body.into();
        self
    }

    /// The method.
    pub fn method(&self) -> &Method {
        &self.method
    }

    /// The Request-URI.
    pub fn uri(&self) -> &str {
        &self.uri
    }

    /// Replaces the Request-URI.
    pub fn set_uri(&mut self, uri: &str) {
        self.uri = escape_uri(uri);
    }

    /// The headers.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// The headers, to change them.
    pub fn headers_mut(&mut self) -> &mut Headers {
        &mut self.headers
    }

    /// The body.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The lifetime asked for, in seconds. In a REGISTER the `Contact`'s `expires` comes before
    /// the `Expires` header (RFC 3261 §10.3, step 7).
    pub fn expires(&self) -> Option<u32> {
        let of_contact = (self.method == Method::Register).then(|| self.headers.contact_expires());
        of_contact.flatten().or_else(|| self.headers.expires())
    }

    /// Checks the headers that transactions and dialogs rest on (RFC 3261 §8.1.1).
    pub(crate) fn validate(&self) -> Result<(), ParseError> {
        let headers = &self.headers;
        let checks = [
            ("From", headers.from_uri().is_some()),
            ("To", headers.to_uri().is_some()),
            (
                "Call-ID",
                headers.call_id().is_some_and(|id| !id.is_empty()),
            ),
            (
                "CSeq",
                headers
                    .cseq()
                    .is_some_and(|(_, method)| method == self.method.as_str()),
            ),
        ];
        match checks
            .into_iter()
            .find(|(name, sound)| !sound || headers.all(name).count() > 1)
        {
            Some((name, _)) => Err(ParseError::Header(name)),
            None => Ok(()),
        }
    }

    /// Whether an endpoint with these limits reads it, once it has its `Via` and `Content-Length`.
    pub(crate) fn is_within(&self, limits: &Limits) -> bool {
        self.size_hint() <= limits.max_message_bytes && self.headers.len() + 2 <= limits.max_headers
    }

    /// Roughly the encoded size, for reserving room.
    pub(crate) fn size_hint(&self) -> usize {
        self.uri.len() + self.headers.wire_len() + self.body.len() + 192
    }

    /// Appends the request, with `via` as its first header.
    pub(crate) fn write(&self, via: &str, out: &mut Vec<u8>) {
        out.reserve(self.size_hint());
        for piece in [
            self.method.as_str(),
            " ",
            &self.uri,
            " SIP/2.0\r\nVia: ",
            via,
            "\r\n",
        ] {
            out.extend_from_slice(piece.as_bytes());
        }
        self.headers.write(out);
        write_body(out, &self.body);
    }
}

/// The body is left out, as it may hold an access token.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {} {:?} and {} bytes",
            self.method,
            self.uri,
            self.headers,
            self.body.len()
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_text_can_add_a_header_or_a_body(text in "(\r\n|\r|\n|\0|[ <>\":;é]|Evil: 1|l: 9){0,12}") {
            let request = Request::new(Method::Other(text.as_str().into()), &format!("sip:{text}"))
                .with_to(&format!("sip:{text}"))
                .with_header("Subject", &text)
                .with_header(&text, "x")
                .with_header("Content-Length", 1)
                .with_body(&text, "body");
            let mut wire = Vec::new();
            request.write("SIP/2.0/TCP h", &mut wire);
            let read = Request::parse(wire.into()).unwrap();
            prop_assert_eq!(read.headers().len(), 6);
            prop_assert_eq!(read.headers().get("Evil"), None);
            prop_assert_eq!(read.headers().to_uri(), Some(read.uri()));
            prop_assert_eq!(read.body(), "body");
        }
    }

    #[test]
    fn a_control_character_is_taken_only_inside_a_value() {
        let parse = |line| Request::parse(format!("INFO sip:x SIP/2.0\r\n{line}\r\n\r\n").into());
        for line in ["Expires: \x0160", "Expires: 60\0 ", "Expires:\r\n \x7f60"] {
            assert_eq!(parse(line).unwrap_err(), ParseError::HeaderLine);
        }
        let quoted = parse("To:\t\"\\\x07\" <sip:a@x>\t").unwrap();
        assert_eq!(quoted.headers().to_uri(), Some("sip:a@x"));
    }

    #[test]
    fn a_contact_expiry_wins_in_a_register() {
        let wire = "REGISTER sip:x SIP/2.0\r\nExpires: 60\r\nContact: <sip:a@h>;expires=0\r\n\r\n";
        assert_eq!(Request::parse(wire.into()).unwrap().expires(), Some(0));
    }
}
