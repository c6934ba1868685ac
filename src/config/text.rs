//! Reads a file that a person saved, whatever their editor marked it with.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::failure::Failure;

/// Room for a million users.
const MAX_BYTES: u64 = 256 << 20;

/// Reads UTF-8 or UTF-16 text, without its byte-order mark and with every line ending as `\n`.
pub(crate) fn read_text(path: &Path) -> Result<String, Failure> {
    let refuse = |cause: String| Failure::usage(format!("{}: {cause}", path.display()));
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(error.to_string()))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(refuse(format!("larger than {} MiB", MAX_BYTES >> 20)));
    }
    decode(&bytes).map_err(refuse)
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // Without a mark, UTF-16 shows by the zero byte in a first character that is ASCII.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let bad = |c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER);
    match text.lines().position(|line| line.contains(bad)) {
        // A legacy code page cannot be told from the bytes, so it is not guessed.
        Some(line) => Err(format!(
            "line {} is not {} text: save the file as UTF-8",
            line + 1,
            encoding.name()
        )),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn marks_and_line_endings_make_no_difference() {
        let utf16 = |text: &str| {
            text.encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>()
        };
        for bytes in [
            "\u{feff}a\r\né\r\n".as_bytes(),
            "a\ré\r".as_bytes(),
            &utf16("\u{feff}a\r\né\r\n"),
            &utf16("a\né\n"),
        ] {
            assert_eq!(decode(bytes).unwrap(), "a\né\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert!(
            decode(b"a\n\xe9\n")
                .unwrap_err()
                .starts_with("line 2 is not UTF-8")
        );
    }
}
