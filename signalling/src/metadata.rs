use jiff::Timestamp;
use jiff::fmt::rfc2822::{DateTimeParser, DateTimePrinter};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

/// RFC 5547 §6: these are escaped in a file name.
const NAME_ESCAPES: &AsciiSet = &CONTROLS.add(b'"').add(b'%').add(b'/').add(b'\\');

const KEYS: [&str; 3] = ["file-date:", "file-availability:", "file-description:"];

/// What a file is (TS 24.282 15.2.17; RFC 5547). Values that cannot be read are left out.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileMetadata {
    /// Its name, as the sender gave it: not safe to use as a path.
    pub name: Option<String>,
    /// Its media type.
    pub media_type: Option<String>,
    /// Its size in bytes.
    pub size: Option<u64>,
    /// Its SHA-256 digest.
    pub sha256: Option<[u8; 32]>,
    /// When it was made or last changed, in Unix seconds.
    pub date: Option<u64>,
    /// Until when it can be downloaded, in Unix seconds.
    pub available_until: Option<u64>,
    /// Words about it, on one line.
    pub description: Option<String>,
}

impl FileMetadata {
    /// No separator is defined between the keys, so they are found wherever they are not quoted.
    pub(crate) fn parse(text: &str) -> Self {
        let mut metadata = Self::default();
        let (mut key, mut start, mut quoted) = ("", 0, false);
        for (at, character) in text.char_indices() {
            quoted ^= character == '"';
            if let Some(next) = KEYS
                .iter()
                .find(|next| !quoted && text[at..].starts_with(**next))
            {
                metadata.read(key, &text[start..at]);
                (key, start) = (next.trim_end_matches(':'), at + next.len());
                if key == "file-description" {
                    break;
                }
            }
        }
        metadata.read(key, &text[start..]);
        metadata
    }

    pub(crate) fn to_text(&self) -> String {
        let lines: Vec<_> = self
            .attributes()
            .map(|(key, value)| format!("{key}:{value}"))
            .collect();
        lines.join("\r\n")
    }

    /// Takes in one key and its value, which are also an SDP attribute.
    pub(crate) fn read(&mut self, key: &str, value: &str) {
        let value = value.trim();
        match key {
            "" | "file-selector" => self.read_selector(value.trim_start_matches("file-selector:")),
            "file-date" => self.date = value.split('"').nth(1).and_then(read_date),
            "file-availability" => self.available_until = read_date(value.trim_matches('"')),
            "file-description" => self.description = Some(value.to_owned()),
            _ => {}
        }
    }

    fn read_selector(&mut self, selector: &str) {
        let mut quoted = false;
        let between_words = |character: char| {
            quoted ^= character == '"';
            !quoted && character.is_ascii_whitespace()
        };
        for (key, value) in selector
            .split(between_words)
            .filter_map(|word| word.split_once(':'))
        {
            match key {
                "name" => {
                    let name = percent_decode_str(value.trim_matches('"'));
                    self.name = Some(name.decode_utf8_lossy().into_owned());
                }
                "type" => self.media_type = Some(value.to_owned()),
                "size" => self.size = value.parse().ok(),
                "hash" => self.sha256 = read_sha256(value).or(self.sha256),
                _ => {}
            }
        }
    }

    /// Each key with its value, in the order of 15.2.17.
    pub(crate) fn attributes(&self) -> impl Iterator<Item = (&'static str, String)> {
        // With a colon, a media type could spell one of the keys.
        let unfit = |c: char| !c.is_ascii_graphic() || matches!(c, '"' | ':');
        let token = |text: &String| text.replace(unfit, "");
        let selector = [
            self.name
                .as_ref()
                .map(|name| format!("name:\"{}\"", utf8_percent_encode(name, NAME_ESCAPES))),
            self.media_type
                .as_ref()
                .map(|media_type| format!("type:{}", token(media_type))),
            self.size.map(|size| format!("size:{size}")),
            self.sha256.map(|hash| {
                format!(
                    "hash:sha-256:{}",
                    hash.map(|b| format!("{b:02X}")).join(":")
                )
            }),
        ];
        let selector: Vec<_> = selector.into_iter().flatten().collect();
        [
            Some(("file-selector", selector.join(" "))),
            self.date
                .and_then(write_date)
                .map(|date| ("file-date", format!("creation:\"{date}\""))),
            self.available_until
                .and_then(write_date)
                .map(|date| ("file-availability", date)),
            self.description
                .as_ref()
                .map(|text| ("file-description", text.replace(char::is_control, " "))),
        ]
        .into_iter()
        .flatten()
    }
}

fn read_sha256(value: &str) -> Option<[u8; 32]> {
    let (_, digits) = value
        .split_once(':')
        .filter(|(name, _)| name.eq_ignore_ascii_case("sha-256"))?;
    hex::decode(digits.replace(':', "")).ok()?.try_into().ok()
}

fn read_date(text: &str) -> Option<u64> {
    let time = DateTimeParser::new()
        .relaxed_weekday(true)
        .parse_timestamp(text)
        .ok()?;
    time.as_second().try_into().ok()
}

fn write_date(seconds: u64) -> Option<String> {
    let time = Timestamp::from_second(seconds.try_into().ok()?).ok()?;
    DateTimePrinter::new().timestamp_to_string(&time).ok()
}
