//! A downlink body, encoded once for all its recipients.

use bytes::Bytes;
use mbcast_signalling::{Body, Info, Part};
use uuid::Uuid;

/// An encoded body, cut where `mcdata-request-uri` names the recipient.
#[derive(Debug)]
pub(crate) struct Template {
    pub(crate) content_type: String,
    pub(crate) head: Bytes,
    pub(crate) tail: Bytes,
}

impl Template {
    pub(crate) fn new(mut info: Info, parts: impl IntoIterator<Item = Part>) -> Self {
        let mark = format!("urn:uuid:{}", Uuid::new_v4());
        info.request_uri = Some(mark.clone());
        // TS 24.282 6.4: only SDP has a fixed place, the first.
        let (mut body, others): (Vec<_>, Vec<_>) = parts
            .into_iter()
            .partition(|part| part.is(mbcast_signalling::mime::SDP));
        body.push(Part::of(&info));
        body.extend(others);
        let (content_type, encoded) = body
            .into_iter()
            .fold(Body::default(), Body::with_part)
            .encode();
        let at = memchr::memmem::find(&encoded, mark.as_bytes())
            .expect("a UUID is written as it stands");
        Self {
            content_type,
            head: encoded.slice(..at),
            tail: encoded.slice(at + mark.len()..),
        }
    }

    /// The body for one recipient. Of XML's special characters an `Id` can hold only `&` and `'`.
    pub(crate) fn render(&self, recipient: &str) -> Bytes {
        let escaped;
        let recipient = if recipient.contains('&') {
            escaped = recipient.replace('&', "&amp;");
            &escaped
        } else {
            recipient
        };
        [&self.head, recipient.as_bytes(), &self.tail]
            .concat()
            .into()
    }

    /// The parts again, for the rare reader of a body that was accepted earlier.
    pub(crate) fn body(&self) -> Body {
        Body::parse(
            &self.content_type,
            &self.render("sip:anonymous@anonymous.invalid"),
        )
        .unwrap_or_default()
    }

    pub(crate) fn len(&self) -> usize {
        self.head.len() + self.tail.len()
    }
}

#[cfg(test)]
mod tests {
    use mbcast_signalling::mime;

    use super::*;

    #[test]
    fn each_recipient_is_named_and_binary_parts_are_untouched() {
        let binary = Bytes::from_static(b"\0\xff\r\n--\r\n");
        let template = Template::new(Info::default(), [Part::new(mime::PAYLOAD, binary.clone())]);
        let body = Body::parse(&template.content_type, &template.render("sip:r&d's@x")).unwrap();
        let info: Info = body.get().unwrap().unwrap();
        assert_eq!(info.request_uri.as_deref(), Some("sip:r&d's@x"));
        assert_eq!(body.part(mime::PAYLOAD).unwrap().data, binary);
    }
}
