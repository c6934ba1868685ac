//! The properties of a session that delivers files (TS 29.116 5.2.2.1).

use std::time::SystemTime;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::resource::properties;
use crate::scalar;
use crate::token::tokens;

properties! {
    /// How files reach the BM-SC.
    FilesSession {
        /// Who moves the files.
        ingest_mode: IngestMode,
        /// Where to put files in push mode; set by the BM-SC.
        push_url: String,
        /// What takes the place of `push_url` in the URLs that UEs see.
        display_base_url: String,
        /// The files to fetch in pull mode.
        file_list: Vec<FileEntry>,
        /// Where a manifest lists them instead.
        file_delivery_manifest_url: String,
        /// Where the session's SA file is; set by the BM-SC.
        sa_file_url: String,
    }
}

tokens! {
    /// Who moves files to the BM-SC.
    IngestMode {
        /// The BM-SC fetches them.
        Pull = "Pull",
        /// The content provider puts them.
        Push = "Push",
    }
}

properties! {
    /// One file of a pull session.
    FileEntry {
        /// Where the BM-SC fetches it.
        file_url: String,
        /// The URL that UEs see.
        file_display_url: String,
        /// It is not fetched before this time.
        #[serde(with = "scalar::date_time")]
        file_earliest_fetch_time: SystemTime,
        /// It is not fetched after this time.
        #[serde(with = "scalar::date_time")]
        file_latest_fetch_time: SystemTime,
        /// Its size in bytes, an estimate until the BM-SC has fetched it.
        file_size: u64,
        /// Set by the BM-SC.
        file_status: FileStatus,
        /// When UEs should have it.
        #[serde(with = "scalar::date_time")]
        target_reception_completion_time: SystemTime,
        /// Seconds between checks for a new version.
        #[serde(serialize_with = "scalar::plain")]
        keep_update_interval: f64,
        /// Seconds expected between versions.
        #[serde(serialize_with = "scalar::plain")]
        periodic_update_interval: f64,
        /// Whether the display URL serves the file.
        unicast_availability: bool,
        /// Whether the display URL serves byte-range repair.
        byte_range: bool,
        /// The version to name in repair requests.
        #[serde(deserialize_with = "scalar::entity_tag")]
        e_tag: String,
        /// Transmissions still to make, counting down.
        #[serde(rename = "file-repeatition-duration")]
        file_repetition: u32,
    }
}

tokens! {
    /// How far a file has come.
    FileStatus {
        /// Not fetched yet.
        Pending = "pending",
        /// Stored at the BM-SC.
        Fetched = "fetched",
        /// Waiting for its turn on an active bearer.
        Prepared = "prepared",
        /// On air.
        Transmitting = "transmitting",
        /// All its transmissions are done.
        Sent = "sent",
    }
}

/// Percent-encodes a file name for appending to `push-url` or `display-base-url`; slashes stay.
pub fn encode_name(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'.')
        .remove(b'_')
        .remove(b'~')
        .remove(b'/');
    utf8_percent_encode(name, ESCAPED).to_string()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use serde_json::json;

    use super::*;

    #[test]
    fn times_are_rfc_3339_and_a_boolean_tag_names_nothing() {
        let entry: FileEntry = serde_json::from_value(json!({
            "file-earliest-fetch-time": "2001-09-09T03:46:40+02:00",
            "file-latest-fetch-time": 1000000060,
            "e-tag": true,
        }))
        .unwrap();
        assert_eq!(
            entry.file_earliest_fetch_time,
            Some(UNIX_EPOCH + Duration::from_secs(1_000_000_000))
        );
        assert_eq!(
            serde_json::to_value(entry).unwrap(),
            json!({"file-earliest-fetch-time": "2001-09-09T01:46:40Z", "file-latest-fetch-time": "2001-09-09T01:47:40Z"})
        );
    }

    #[test]
    fn names_keep_their_folders() {
        assert_eq!(encode_name("maps/é 1?.png"), "maps/%C3%A9%201%3F.png");
    }
}
