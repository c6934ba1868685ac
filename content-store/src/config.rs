//! The store's settings.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// The settings of the content store and the message store.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Config {
    /// Where HTTP is served.
    pub listen: SocketAddr,
    /// What URLs start with, if clients do not reach the store at `listen`.
    pub public_url: Option<Url>,
    /// The largest file, whatever the user's or the group's limit.
    pub max_file_bytes: u64,
    /// What one user's files may take together.
    pub user_quota_bytes: u64,
    /// What all files may take together. By default the disk is the limit.
    pub total_quota_bytes: Option<u64>,
    /// How long a file is kept if it is never offered to anyone.
    #[serde(with = "humantime_serde")]
    pub default_availability: Duration,
    /// Downloads in progress. More wait their turn, but for emergencies.
    pub max_downloads: usize,
    /// Uploads in progress. More wait their turn, but for emergencies.
    pub max_uploads: usize,
    /// One user's downloads in progress or waiting. The next gets 429, but for emergencies.
    pub user_downloads: usize,
    /// The same for uploads.
    pub user_uploads: usize,
    /// One user's requests in a second. Like the last two, it is not applied in lab mode.
    pub user_requests_per_second: u32,
    /// Memory for recently read parts of files.
    pub cache_bytes: usize,
    /// How long the message store keeps a message.
    #[serde(with = "humantime_serde")]
    pub message_retention: Duration,
    /// The size of a message store account past which its user cannot add objects.
    /// The server's deposits are never refused.
    pub account_quota_bytes: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 8080).into(),
            public_url: None,
            max_file_bytes: 4 << 30,
            user_quota_bytes: 16 << 30,
            total_quota_bytes: None,
            default_availability: DAY,
            max_downloads: 2048,
            max_uploads: 64,
            // Eight devices, each with all the downloads that our client runs at once.
            user_downloads: 512,
            user_uploads: 16,
            user_requests_per_second: 1000,
            cache_bytes: 32 << 20,
            message_retention: 365 * DAY,
            account_quota_bytes: 1 << 30,
        }
    }
}

impl Config {
    /// Names every setting that cannot work, each on a line as `key: why`.
    pub fn validate(&self) -> Result<(), String> {
        let is_base = |url: &Url| {
            matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none()
        };
        let mut faults = Vec::new();
        if self.listen.ip().is_unspecified() && self.public_url.is_none() {
            faults.push(
                "public-url: needed when listening on every address, as file URLs name one".into(),
            );
        }
        if !self.public_url.as_ref().is_none_or(is_base) {
            faults.push("public-url: must be an http or https URL without a query".into());
        }
        let counts = [
            ("max-downloads", self.max_downloads),
            ("max-uploads", self.max_uploads),
            ("user-downloads", self.user_downloads),
            ("user-uploads", self.user_uploads),
            (
                "user-requests-per-second",
                self.user_requests_per_second as usize,
            ),
        ];
        for (key, _) in counts.into_iter().filter(|(_, count)| *count == 0) {
            faults.push(format!("{key}: must be at least 1"));
        }
        match faults.is_empty() {
            true => Ok(()),
            false => Err(faults.join("\n")),
        }
    }
}
