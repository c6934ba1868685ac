//! The settings of file distribution.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::DAY;
use crate::{DeliveryMode, FieldError};

/// File distribution, and when it uses the MBMS download method.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct FilesConfig {
    /// Files up to this size are downloaded without asking, unless their group says otherwise.
    pub auto_receive_bytes: Option<u64>,
    /// TDC2: how long an offered file stays, unless its metadata says.
    #[serde(with = "humantime_serde")]
    pub availability: Duration,
    /// The longest that metadata may ask for.
    #[serde(with = "humantime_serde")]
    pub max_availability: Duration,
    /// Unicast or broadcast for every area that the operator has not set otherwise.
    pub delivery: DeliveryMode,
    /// How many of the recipients' devices have to be in an area's coverage for a file to be broadcast there.
    pub min_listeners: usize,
    /// The bit/s asked of the BM-SC for each file, with FEC and headers.
    pub broadcast_rate: u64,
    /// FEC repair symbols as a percentage of the file, in place of the planner's choice.
    pub repair_percent: Option<u16>,
    /// Whether the offer of a broadcast goes first on the general purpose subchannel, if that is in clear.
    pub bearer_offers: bool,
    /// How the BM-SC gets a file.
    pub ingest: Ingest,
    /// How often it is transmitted. More than once needs pull ingest.
    pub repetitions: u32,
    /// From this size a file from the media plane goes to an MBMS user service, which has FEC, and not over MB2.
    pub user_service_bytes: Option<u64>,
    /// The longest that a broadcast waits for recipients to answer the offer.
    #[serde(with = "humantime_serde")]
    pub answer_wait: Duration,
    /// The silence after which a recipient takes a broadcast to be over.
    #[serde(with = "humantime_serde")]
    pub idle: Duration,
    /// Recipients spread their repair requests over as long as it takes to stay under this many a second.
    pub repairs_per_second: u32,
}

/// How a file gets to the BM-SC (TS 29.116 6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Ingest {
    /// The server sends it.
    Push,
    /// The BM-SC fetches it from the content store.
    Pull,
}

impl Default for FilesConfig {
    fn default() -> Self {
        Self {
            auto_receive_bytes: None,
            availability: 7 * DAY,
            max_availability: 30 * DAY,
            min_listeners: 2,
            broadcast_rate: 20_000_000,
            repair_percent: None,
            delivery: DeliveryMode::Auto,
            bearer_offers: false,
            ingest: Ingest::Push,
            repetitions: 1,
            user_service_bytes: Some(8_000_000),
            answer_wait: Duration::from_secs(2),
            idle: Duration::from_secs(1),
            repairs_per_second: 500,
        }
    }
}

impl FilesConfig {
    pub(crate) fn faults(&self) -> Vec<FieldError> {
        let checks = [
            (
                "availability",
                self.availability <= self.max_availability,
                "is longer than `max-availability`",
            ),
            (
                "broadcast-rate",
                self.broadcast_rate >= 8000,
                "must be at least 8000 bit/s",
            ),
            (
                "repairs-per-second",
                self.repairs_per_second > 0,
                "must be at least 1",
            ),
            (
                "repetitions",
                (1..=100).contains(&self.repetitions),
                "must be from 1 to 100",
            ),
            (
                "repetitions",
                self.repetitions <= 1 || self.ingest == Ingest::Pull,
                "needs `ingest = \"pull\"`",
            ),
        ];
        FieldError::failed(checks)
            .into_iter()
            .chain(Self::repair_fault(self.repair_percent))
            .collect()
    }

    pub(crate) fn repair_fault(percent: Option<u16>) -> Option<FieldError> {
        (percent? > 300).then(|| FieldError::new("repair-percent", "must be from 0 to 300"))
    }
}
