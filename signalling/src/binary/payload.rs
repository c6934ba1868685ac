use std::fmt;
use std::str::FromStr;

use bytes::Bytes;

use super::element::{self as ie, Elements};
use super::kind;
use crate::{Coordinate, Error, Format, mime};

/// What a payload holds (15.2.13).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum PayloadType {
    /// Text, taken to be UTF-8.
    Text = 1,
    /// Any octets.
    Binary,
    /// URLs.
    Hyperlinks,
    /// The URL of a file on a content server.
    FileUrl,
    /// A [`Coordinate`].
    Location,
    /// The number of a status in the group's document.
    EnhancedStatus,
    /// Content for an interworking function (TS 29.582).
    Interworking,
    /// An altitude (TS 23.032 6.3).
    Altitude,
    /// When a location was measured.
    LocationTimestamp,
    /// Text that starts with the number of its character set.
    CodedText,
    /// Content under the end-to-end protection of TS 33.180, whose type is hidden.
    Protected,
}

/// In the order of their codes.
const TYPES: [(PayloadType, &str); 11] = [
    (PayloadType::Text, "text"),
    (PayloadType::Binary, "binary"),
    (PayloadType::Hyperlinks, "hyperlinks"),
    (PayloadType::FileUrl, "file-url"),
    (PayloadType::Location, "location"),
    (PayloadType::EnhancedStatus, "enhanced-status"),
    (PayloadType::Interworking, "interworking"),
    (PayloadType::Altitude, "altitude"),
    (PayloadType::LocationTimestamp, "location-timestamp"),
    (PayloadType::CodedText, "coded-text"),
    (PayloadType::Protected, "protected"),
];

impl fmt::Display for PayloadType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(TYPES[*self as usize - 1].1)
    }
}

impl FromStr for PayloadType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let found = TYPES
            .iter()
            .find(|(_, name)| name.eq_ignore_ascii_case(text));
        found
            .map(|(kind, _)| *kind)
            .ok_or(Error::Malformed("the payload type"))
    }
}

/// One piece of a message's content.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Payload {
    kind: PayloadType,
    data: Bytes,
    /// Whether `data` is a whole protected DATA PAYLOAD message rather than one element.
    whole_message: bool,
}

impl Payload {
    /// The most data in one payload: the element's length counts the type octet too.
    pub const MAX_LEN: usize = ie::MAX_VALUE - 1;

    /// A payload of at most [`MAX_LEN`](Self::MAX_LEN) bytes.
    pub fn new(kind: PayloadType, data: impl Into<Bytes>) -> Result<Self, Error> {
        let data = data.into();
        if data.len() > Self::MAX_LEN {
            return Err(Error::Limit {
                what: "the size of a payload",
                limit: Self::MAX_LEN,
            });
        }
        Ok(Self {
            kind,
            data,
            whole_message: false,
        })
    }

    /// A TEXT payload.
    pub fn text(text: &str) -> Result<Self, Error> {
        Self::new(PayloadType::Text, text.to_owned())
    }

    /// A FILEURL payload.
    pub fn file_url(url: &str) -> Result<Self, Error> {
        Self::new(PayloadType::FileUrl, url.to_owned())
    }

    /// A LOCATION payload.
    pub fn location(coordinate: Coordinate) -> Self {
        Self::copied(PayloadType::Location, &coordinate.to_bytes())
    }

    /// What it holds.
    pub fn kind(&self) -> PayloadType {
        self.kind
    }

    /// Its data, without the type octet.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    /// Its data, if that is of a textual type and is UTF-8.
    pub fn as_text(&self) -> Option<&str> {
        let text = match self.kind {
            PayloadType::Text | PayloadType::Hyperlinks | PayloadType::FileUrl => &self.data,
            PayloadType::LocationTimestamp => self.data.get(1..)?,
            // 106 is UTF-8 in IANA's list of character sets.
            PayloadType::CodedText => self.data.strip_prefix(&[0, 106])?,
            _ => return None,
        };
        str::from_utf8(text).ok()
    }

    /// Its data, if it is a LOCATION.
    pub fn as_location(&self) -> Option<Coordinate> {
        let bytes = self
            .data
            .first_chunk()
            .filter(|_| self.kind == PayloadType::Location)?;
        Some(Coordinate::from_bytes(*bytes))
    }

    fn copied(kind: PayloadType, data: &[u8]) -> Self {
        Self {
            kind,
            data: Bytes::copy_from_slice(data),
            whole_message: false,
        }
    }

    pub(super) fn read(element: &[u8]) -> Result<Self, Error> {
        let field = "the payload content type";
        let (&value, data) = element.split_first().ok_or(Error::Truncated(field))?;
        let found = TYPES
            .iter()
            .find(|(kind, _)| *kind as u8 == value && *kind != PayloadType::Protected);
        Ok(Self::copied(
            found.ok_or(Error::Reserved { field, value })?.0,
            data,
        ))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        // Only a whole protected message can be too long, and DATA PAYLOAD writes that as it is.
        let _ = match self.kind {
            PayloadType::Protected => ie::write(out, ie::PROTECTED_PAYLOAD, &[&self.data]),
            kind => ie::write(out, ie::PAYLOAD, &[&[kind as u8], &self.data]),
        };
    }
}

impl Elements<'_> {
    pub(super) fn payloads(&self) -> Result<Vec<Payload>, Error> {
        let payloads = self.list.iter().filter_map(|element| match element.id {
            ie::PAYLOAD => Some(Payload::read(element.value)),
            ie::PROTECTED_PAYLOAD => {
                Some(Ok(Payload::copied(PayloadType::Protected, element.value)))
            }
            _ => None,
        });
        payloads.collect()
    }
}

/// DATA PAYLOAD (15.1.4): the content of short data.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DataPayload {
    /// From 1 to 255 payloads; no more are written.
    pub payloads: Vec<Payload>,
}

impl DataPayload {
    /// A message of 1 to 255 payloads.
    pub fn new(payloads: Vec<Payload>) -> Result<Self, Error> {
        match payloads.len() {
            0 => Err(Error::Missing("a payload")),
            1..=255 => Ok(Self { payloads }),
            _ => Err(Error::Limit {
                what: "the number of payloads",
                limit: 255,
            }),
        }
    }

    /// The size that limits apply to, which leaves out the type octets (9.2.2.3.1).
    pub fn size(&self) -> usize {
        self.payloads.iter().map(|payload| payload.data.len()).sum()
    }
}

impl Format for DataPayload {
    const MIME: &'static str = mime::PAYLOAD;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        let (&[first, count], rest) = data
            .split_first_chunk()
            .ok_or(Error::Truncated("the number of payloads"))?;
        if first & !kind::SECURED != kind::DATA {
            return Err(Error::Reserved {
                field: "the message type",
                value: first,
            });
        } else if first != kind::DATA {
            return Self::new(vec![Payload {
                whole_message: true,
                ..Payload::copied(PayloadType::Protected, data)
            }]);
        }
        let payloads = Elements::read(rest)?.payloads()?;
        if payloads.len() != usize::from(count) {
            return Err(Error::Malformed("the number of payloads"));
        }
        Self::new(payloads)
    }

    fn encode(&self) -> Vec<u8> {
        if let [
            Payload {
                data,
                whole_message: true,
                ..
            },
        ] = &self.payloads[..]
        {
            return data.to_vec();
        }
        let count = u8::try_from(self.payloads.len()).unwrap_or(u8::MAX);
        let mut out = Vec::with_capacity(2 + self.size() + 4 * self.payloads.len());
        out.extend([kind::DATA, count]);
        self.payloads[..count.into()]
            .iter()
            .for_each(|payload| payload.write(&mut out));
        out
    }
}
