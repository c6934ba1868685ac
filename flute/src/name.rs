//! From file names to locations, and from locations to paths that stay inside a folder.

use std::path::PathBuf;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// Everything but the unreserved characters of RFC 3986 §2.3.
pub(crate) const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
/// The longest name on common file systems, in bytes.
const MAX_NAME: usize = 255;
const MAX_DEPTH: usize = 16;

/// The `Content-Location` for a bare file name.
pub fn file_url(name: &str) -> String {
    format!("file:///{}", utf8_percent_encode(name, RESERVED))
}

/// The decoded path of a location, without scheme, host, query and fragment.
pub(crate) fn location_path(location: &str) -> String {
    let location = location.split(['?', '#']).next().unwrap_or_default();
    let path = match location.split_once("://") {
        // `file://name` is a common slip; the host is then all there is to go by.
        Some((_, rest)) => rest.split_once('/').map_or(rest, |(_, path)| path),
        None => location.strip_prefix("file:").unwrap_or(location),
    };
    percent_decode_str(path).decode_utf8_lossy().into_owned()
}

/// A relative path with no `..` and no control character; `None` if nothing is left of the name.
pub(crate) fn safe_path(name: &str) -> Option<PathBuf> {
    let parts: Vec<String> = name
        .split(['/', '\\'])
        .filter(|part| !matches!(*part, "" | "." | ".."))
        .map(|part| {
            let part = part.replace(char::is_control, "_");
            // The end of a long name is kept, for its extension.
            part[part.ceil_char_boundary(part.len().saturating_sub(MAX_NAME))..].to_owned()
        })
        .collect();
    (!parts.is_empty()).then(|| {
        parts[parts.len().saturating_sub(MAX_DEPTH)..]
            .iter()
            .collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locations_become_paths_inside_the_folder() {
        for (location, path) in [
            ("file:///map.png", Some("map.png")),
            ("file://map.png", Some("map.png")),
            ("http://cdn.example/a/b%20c.txt?v=2#top", Some("a/b c.txt")),
            ("../../up", Some("up")),
            ("/root/x", Some("root/x")),
            ("file:///a/%2e%2e%2f%2E%2E/x", Some("a/x")),
            ("..\\..\\x", Some("x")),
            ("a%00b%0a", Some("a_b_")),
            ("http://cdn.example/../", None),
            (&file_url("100% plan #2?.pdf"), Some("100% plan #2?.pdf")),
        ] {
            assert_eq!(
                safe_path(&location_path(location)),
                path.map(PathBuf::from),
                "{location}"
            );
        }
        let long = safe_path(&format!("{}.pdf", "é".repeat(300))).unwrap();
        assert!(long.as_os_str().len() <= MAX_NAME && long.extension().unwrap() == "pdf");
    }
}
