use bytes::Bytes;

use crate::{Error, Format, mime, multipart};

/// One part of a [`Body`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Part {
    /// `Content-Type`, with its parameters.
    pub content_type: String,
    /// The other headers.
    pub headers: Vec<(String, String)>,
    /// The content, with any base64 transfer encoding undone.
    pub data: Bytes,
}

impl Part {
    /// A part with no other header.
    pub fn new(content_type: impl Into<String>, data: impl Into<Bytes>) -> Self {
        Self {
            content_type: content_type.into(),
            headers: Vec::new(),
            data: data.into(),
        }
    }

    /// The part that holds `value`.
    pub fn of<T: Format>(value: &T) -> Self {
        Self::new(T::MIME, value.encode())
    }

    /// Adds a header.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// The first header of that name, in any case.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter();
        headers
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// Whether the part is of media type `mime`.
    pub fn is(&self, mime: &str) -> bool {
        mime::is(&self.content_type, mime)
    }
}

/// The body of a SIP or MSRP message, bare or multipart (TS 24.282 6.4), or an SA file.
///
/// Reading is lenient: lines may end in a bare LF, and the closing delimiter may be absent.
/// A body has at most 4096 parts, and a part at most 32 headers in 8 KiB.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Body {
    /// The parts in order. Parts that are themselves multipart stay whole.
    pub parts: Vec<Part>,
}

impl Body {
    /// A body with no parts.
    pub fn new() -> Self {
        Self::default()
    }

    /// Splits `data` into parts that share its memory.
    pub fn parse(content_type: &str, data: &Bytes) -> Result<Self, Error> {
        let major = content_type.split('/').next().unwrap_or_default();
        let parts = if data.is_empty() {
            Vec::new()
        } else if major.trim().eq_ignore_ascii_case("multipart") {
            let boundary = mime::parameter(content_type, "boundary").filter(|b| !b.is_empty());
            multipart::split(
                boundary.ok_or(Error::Missing("the multipart boundary"))?,
                data,
            )?
        } else {
            vec![Part::new(content_type, data.clone())]
        };
        Ok(Self { parts })
    }

    /// Reads a MIME document that starts with its own headers, as an SA file does.
    pub fn parse_document(document: &Bytes) -> Result<Self, Error> {
        let bom = if document.starts_with("\u{feff}".as_bytes()) {
            3
        } else {
            0
        };
        let whole = multipart::entity(document.slice(bom..))?;
        Self::parse(&whole.content_type, &whole.data)
    }

    /// Appends `value` as a part.
    #[must_use]
    pub fn with(self, value: &impl Format) -> Self {
        self.with_part(Part::of(value))
    }

    /// Appends a part.
    #[must_use]
    pub fn with_part(mut self, part: Part) -> Self {
        self.parts.push(part);
        self
    }

    /// The first part of media type `mime`.
    pub fn part(&self, mime: &str) -> Option<&Part> {
        self.parts.iter().find(|part| part.is(mime))
    }

    /// Every part of media type `mime`.
    pub fn parts_of<'a>(&'a self, mime: &'a str) -> impl Iterator<Item = &'a Part> {
        self.parts.iter().filter(move |part| part.is(mime))
    }

    /// Decodes the first part of `T`'s media type, if there is one.
    pub fn get<T: Format>(&self) -> Result<Option<T>, Error> {
        self.all().next().transpose()
    }

    /// Decodes every part of `T`'s media type.
    pub fn all<T: Format>(&self) -> impl Iterator<Item = Result<T, Error>> {
        self.parts_of(T::MIME).map(|part| T::decode(&part.data))
    }

    /// The `Content-Type` and the data: bare for one plain part, else `multipart/mixed`.
    pub fn encode(&self) -> (String, Bytes) {
        match &self.parts[..] {
            [only] if only.headers.is_empty() => (only.content_type.clone(), only.data.clone()),
            _ => self.encode_multipart("mixed"),
        }
    }

    /// The `Content-Type` and the data of a `multipart/<subtype>` body.
    pub fn encode_multipart(&self, subtype: &str) -> (String, Bytes) {
        let (boundary, data) = multipart::join(&self.parts);
        (
            format!("multipart/{subtype};boundary={boundary}"),
            data.into(),
        )
    }

    /// The `Content-Type` of a `multipart/mixed` body, and the data before and after the end of
    /// its last part, so that more of that part can be streamed in between.
    pub fn encode_around_last(&self) -> (String, Bytes, Bytes) {
        let boundary = multipart::random_boundary();
        let mut head = Bytes::from(multipart::join_with(&boundary, &self.parts));
        let tail = head.split_off(
            head.len()
                .saturating_sub(boundary.len() + "\r\n----\r\n".len()),
        );
        (format!("multipart/mixed;boundary={boundary}"), head, tail)
    }

    /// A MIME document with its own headers, whose `type` parameter is `root_type` (RFC 2387).
    pub fn encode_document(&self, subtype: &str, root_type: &str) -> Bytes {
        let (boundary, data) = multipart::join(&self.parts);
        let head = format!(
            "MIME-Version: 1.0\r\nContent-Type: multipart/{subtype}; \
             boundary=\"{boundary}\"; type=\"{root_type}\"\r\n\r\n"
        );
        [head.as_bytes(), &data].concat().into()
    }
}
