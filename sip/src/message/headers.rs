use std::fmt::{self, Display, Write};

use super::{Address, Via, is_token, is_token_byte, split_outside_quotes};

/// The header fields of a message, in order.
///
/// Names are case-insensitive and compact forms are understood. Control characters in a value
/// become spaces, so no text can add a header or end the head.
#[derive(Clone, Default)]
pub struct Headers {
    /// The fields as they go on the wire, so that sending is one copy.
    text: String,
    fields: Vec<Field>,
}

/// Offsets of `name: value` in the text; `end` is before the CRLF.
#[derive(Clone, Copy)]
struct Field {
    start: usize,
    colon: usize,
    end: usize,
}

impl Headers {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self {
            text: String::with_capacity(bytes),
            fields: Vec::with_capacity(14),
        }
    }

    /// The first value of `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The value of each line called `name`.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let name = long_form(name);
        let named = move |field: &&Field| {
            field.colon - field.start == name.len()
                && self.text.as_bytes()[field.start..field.colon]
                    .eq_ignore_ascii_case(name.as_bytes())
        };
        self.fields
            .iter()
            .filter(named)
            .map(|field| &self.text[field.colon + 2..field.end])
    }

    /// Every element of a comma-separated header, over all its lines (RFC 3261 §7.3.1).
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name)
            .flat_map(|value| split_outside_quotes(value, b','))
            .filter(|item| !item.is_empty())
    }

    /// Every name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields
            .iter()
            .map(|f| (&self.text[f.start..f.colon], &self.text[f.colon + 2..f.end]))
    }

    /// The first address in `name`.
    pub fn address(&self, name: &str) -> Option<Address<'_>> {
        Address::parse(self.list(name).next()?)
    }

    /// The URI in `From`.
    pub fn from_uri(&self) -> Option<&str> {
        Some(Address::parse(self.get("From")?)?.uri())
    }

    /// The URI in `To`.
    pub fn to_uri(&self) -> Option<&str> {
        Some(Address::parse(self.get("To")?)?.uri())
    }

    /// The `Call-ID`.
    pub fn call_id(&self) -> Option<&str> {
        self.get("Call-ID")
    }

    /// The `Content-Type`, with its parameters.
    pub fn content_type(&self) -> Option<&str> {
        self.get("Content-Type")
    }

    /// The protocol and the cause of each `Reason` (RFC 3326).
    pub fn reasons(&self) -> impl Iterator<Item = (&str, Option<u16>)> {
        self.list("Reason").map(|reason| {
            let (protocol, params) = reason.split_once(';').unwrap_or((reason, ""));
            let cause = super::parameter(params, "cause").and_then(|cause| cause.parse().ok());
            (protocol.trim_end(), cause)
        })
    }

    /// Seconds in `Expires`, or else in the first `Contact`'s `expires`. Larger values than
    /// 2³² − 1 count as that (RFC 3261 §20.19). For REGISTER see [`Request::expires`].
    ///
    /// [`Request::expires`]: crate::Request::expires
    pub fn expires(&self) -> Option<u32> {
        self.get("Expires")
            .and_then(seconds)
            .or_else(|| self.contact_expires())
    }

    pub(crate) fn contact_expires(&self) -> Option<u32> {
        seconds(self.address("Contact")?.param("expires")?)
    }

    /// Appends a field.
    pub fn push(&mut self, name: &str, value: impl Display) {
        let (start, colon) = self.push_name(name);
        // Only a faulty `Display` fails, and what it wrote until then is kept.
        let _ = write!(self.text, "{value}");
        self.finish(start, colon);
    }

    /// Replaces every field called `name` with one.
    pub fn set(&mut self, name: &str, value: impl Display) {
        self.remove(name);
        self.push(name, value);
    }

    /// Removes every field called `name`.
    pub fn remove(&mut self, name: &str) {
        if self.get(name).is_none() {
            return;
        }
        let name = long_form(name);
        let old = std::mem::replace(self, Self::with_capacity(self.text.len()));
        for (kept, value) in old
            .iter()
            .filter(|(other, _)| !other.eq_ignore_ascii_case(name))
        {
            self.push_str(kept, value);
        }
    }

    pub(crate) fn push_str(&mut self, name: &str, value: &str) {
        let (start, colon) = self.push_name(name);
        self.text.push_str(value);
        self.finish(start, colon);
    }

    /// Appends each of `other`'s fields called `name`.
    pub(crate) fn copy(&mut self, other: &Self, name: &str) {
        other.all(name).for_each(|value| self.push_str(name, value));
    }

    /// Adds a folded line to the last value (RFC 3261 §7.3.1). False if there is none.
    pub(crate) fn continue_last(&mut self, more: &str) -> bool {
        let Some(last) = self.fields.pop() else {
            return false;
        };
        self.text.truncate(last.end);
        if last.end > last.colon + 2 && !more.is_empty() {
            self.text.push(' ');
        }
        self.text.push_str(more);
        self.blank_controls(last.end);
        self.close(last.start, last.colon);
        true
    }

    fn push_name(&mut self, name: &str) -> (usize, usize) {
        let start = self.text.len();
        if is_token(name) {
            self.text.push_str(long_form(name));
        } else {
            self.text.push_str("X-");
            self.text.extend(
                name.bytes()
                    .filter(|byte| is_token_byte(*byte))
                    .map(char::from),
            );
        }
        let colon = self.text.len();
        self.text.push_str(": ");
        (start, colon)
    }

    fn finish(&mut self, start: usize, colon: usize) {
        self.blank_controls(colon);
        self.close(start, colon);
    }

    fn blank_controls(&mut self, from: usize) {
        // Without an early exit the scan is vectorised.
        if self.text.as_bytes()[from..]
            .iter()
            .fold(false, |found, byte| found | byte.is_ascii_control())
        {
            let clean = self.text[from..].replace(|c: char| c.is_ascii_control(), " ");
            self.text.replace_range(from.., &clean);
        }
    }

    fn close(&mut self, start: usize, colon: usize) {
        self.fields.push(Field {
            start,
            colon,
            end: self.text.len(),
        });
        self.text.push_str("\r\n");
    }

    pub(crate) fn len(&self) -> usize {
        self.fields.len()
    }

    /// Appends the fields, but for `Content-Length`, which only the body's real length may set.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        if self.get("Content-Length").is_none() {
            return out.extend_from_slice(self.text.as_bytes());
        }
        let mut rest = self.clone();
        rest.remove("Content-Length");
        rest.write(out);
    }

    pub(crate) fn wire_len(&self) -> usize {
        self.text.len()
    }

    pub(crate) fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.list("Via").next()?)
    }

    /// The `tag` of `From` or `To`.
    pub(crate) fn tag(&self, name: &str) -> Option<&str> {
        Address::parse(self.get(name)?)?.param("tag")
    }

    /// The number and method in `CSeq`.
    pub(crate) fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.get("CSeq")?.split_once(' ')?;
        Some((number.parse().ok()?, method.trim_start()))
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.iter().map(|(name, value)| {
            let secret = name.to_ascii_lowercase().ends_with("authorization");
            (name, if secret { "(hidden)" } else { value })
        });
        f.debug_map().entries(shown).finish()
    }
}

fn seconds(text: &str) -> Option<u32> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().unwrap_or(u32::MAX))
}

/// RFC 3261 §7.3.3, and the later compact forms in IANA's registry of SIP header fields.
fn long_form(name: &str) -> &str {
    let [letter] = name.as_bytes() else {
        return name;
    };
    match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'b' => "Referred-By",
        b'c' => "Content-Type",
        b'd' => "Request-Disposition",
        b'e' => "Content-Encoding",
        b'f' => "From",
        b'i' => "Call-ID",
        b'j' => "Reject-Contact",
        b'k' => "Supported",
        b'l' => "Content-Length",
        b'm' => "Contact",
        b'o' => "Event",
        b'r' => "Refer-To",
        b's' => "Subject",
        b't' => "To",
        b'u' => "Allow-Events",
        b'v' => "Via",
        b'x' => "Session-Expires",
        _ => name,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_split_only_at_top_level_commas() {
        let mut headers = Headers::default();
        headers.push("m", r#""Doe, J" <sip:a,b@x>;q=1, <sip:c@x>"#);
        headers.push("CONTACT", "<sip:d@x>");
        let all: Vec<_> = headers.list("Contact").collect();
        assert_eq!(
            all,
            [r#""Doe, J" <sip:a,b@x>;q=1"#, "<sip:c@x>", "<sip:d@x>"]
        );
    }

    #[test]
    fn expires_saturates_and_refuses_words() {
        let mut headers = Headers::default();
        headers.push("Expires", "99999999999");
        assert_eq!(headers.expires(), Some(u32::MAX));
        headers.set("expires", "soon");
        assert_eq!(headers.expires(), None);
    }

    #[test]
    fn credentials_are_not_printed() {
        let mut headers = Headers::default();
        headers.push("Authorization", "Bearer secret");
        assert!(!format!("{headers:?}").contains("secret"));
    }
}
