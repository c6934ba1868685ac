//! The file delivery manifest (TS 26.348 5.6.2), the other way to list a pull session's files.

use serde_json::{Map, Value};

use crate::FileEntry;

const NTP_TO_UNIX: f64 = 2_208_988_800.0;

/// Each name of the manifest with the `file-list` property of the same meaning.
const NAMES: &[(&str, &str)] = &[
    ("fileURL", "file-url"),
    ("fileDisplayURL", "file-display-url"),
    ("fileEarliestFetchTime", "file-earliest-fetch-time"),
    ("fileLatestFetchTime", "file-latest-fetch-time"),
    ("fileSize", "file-size"),
    (
        "targetReceptionCompletionTime",
        "target-reception-completion-time",
    ),
    ("keepUpdatedInterval", "keep-update-interval"),
    ("unicastAvailability", "unicast-availability"),
    ("byteRange", "byte-range"),
    ("ETag", "e-tag"),
    ("fileRepetition", "file-repeatition-duration"),
];

/// Why a manifest could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("bad file delivery manifest: {0}")]
pub struct ManifestError(String);

/// Reads a manifest. Names match whatever their case, and numeric times are NTP seconds.
pub fn parse_manifest(json: &[u8]) -> Result<Vec<FileEntry>, ManifestError> {
    let root: Map<String, Value> =
        serde_json::from_slice(json).map_err(|error| ManifestError(error.to_string()))?;
    match root
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case("FileList"))
    {
        Some((_, Value::Array(entries))) => entries
            .into_iter()
            .enumerate()
            .map(|(index, value)| {
                entry(value).map_err(|why| ManifestError(format!("FileList[{index}]: {why}")))
            })
            .collect(),
        _ => Err(ManifestError("no FileList array".to_owned())),
    }
}

fn entry(value: Value) -> Result<FileEntry, String> {
    let Value::Object(fields) = value else {
        return Err("not an object".to_owned());
    };
    let renamed = fields.into_iter().filter_map(|(name, value)| {
        let (_, property) = NAMES
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(&name))?;
        let value = match value.as_f64() {
            Some(ntp) if property.ends_with("-time") => (ntp - NTP_TO_UNIX).max(0.0).into(),
            _ => value,
        };
        Some(((*property).to_owned(), value))
    });
    let entry: FileEntry = serde_path_to_error::deserialize(Value::Object(renamed.collect()))
        .map_err(|error| error.to_string())?;
    match entry.file_url {
        Some(_) => Ok(entry),
        None => Err("no fileURL".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn times_are_ntp_seconds_and_names_ignore_case() {
        let json = br#"{"fileList": [{"FileUrl": "https://cp.example/a", "fileEarliestFetchTime": 3208988800, "fileRepetition": 3}]}"#;
        let [entry] = &parse_manifest(json).unwrap()[..] else {
            panic!("not one entry")
        };
        assert_eq!(entry.file_url.as_deref(), Some("https://cp.example/a"));
        assert_eq!(
            entry.file_earliest_fetch_time,
            Some(UNIX_EPOCH + Duration::from_secs(1_000_000_000))
        );
        assert_eq!(entry.file_repetition, Some(3));
    }

    #[test]
    fn errors_name_the_entry() {
        let error = parse_manifest(br#"{"FileList": [{"fileURL": "a"}, {}]}"#).unwrap_err();
        assert_eq!(
            error.to_string(),
            "bad file delivery manifest: FileList[1]: no fileURL"
        );
        assert!(parse_manifest(b"{}").is_err());
    }
}
