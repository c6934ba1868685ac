//! An accepted message, file offer or notice.

use std::sync::Arc;

use mbcast_signalling::{Ids, Service};
use serde::{Deserialize, Serialize};

use super::{Template, Urgency};
use crate::clock::Time;
use crate::id::Id;

/// The server's own number for a communication. Senders choose message IDs, so those may collide.
pub(crate) type Serial = u64;

/// Serials count 1,024 to the millisecond, and so stay exact as JSON numbers.
const SERIALS_PER_MILLISECOND: u64 = 1024;

/// What a communication is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Sds,
    File,
    /// An emergency alert, or the end of an emergency.
    Alert,
    /// The server's word about a file.
    FileNotice,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sds => "sds",
            Self::File => "file",
            Self::Alert => "alert",
            Self::FileNotice => "file-notice",
        }
    }

    pub(crate) fn service(self) -> Service {
        match self {
            Self::Sds => Service::Sds,
            Self::File | Self::FileNotice => Service::Fd,
            Self::Alert => Service::Base,
        }
    }
}

/// What never changes after acceptance.
#[derive(Debug)]
pub(crate) struct Communication {
    pub(crate) serial: Serial,
    pub(crate) kind: Kind,
    /// Absent from notices and from protected signalling.
    pub(crate) ids: Option<Ids>,
    pub(crate) sender: Id,
    pub(crate) group: Option<Id>,
    pub(crate) accepted: Time,
    /// When delivery is given up.
    pub(crate) expires: Time,
    pub(crate) urgency: Urgency,
    /// Whether the sender asked for dispositions, or for completion reports.
    pub(crate) wants_reports: bool,
    pub(crate) aggregate: bool,
    /// The URL of an offered file.
    pub(crate) file: Option<String>,
    pub(crate) template: Arc<Template>,
    /// Three sorted runs: those present, those away, and those who only have it in the message store.
    pub(crate) recipients: Vec<Id>,
    /// The end of the first run. An aggregate waits for these alone.
    pub(crate) present: usize,
    /// The end of the second run. These are all delivered to.
    pub(crate) addressed: usize,
}

impl Communication {
    /// The lowest serial of a communication accepted at `time` or later.
    pub(crate) fn first_serial_at(time: Time) -> Serial {
        time.0 * SERIALS_PER_MILLISECOND
    }

    pub(crate) fn position(&self, user: &str) -> Option<usize> {
        let runs = [
            0..self.present,
            self.present..self.addressed,
            self.addressed..self.recipients.len(),
        ];
        runs.into_iter().find_map(|run| {
            let found = self.recipients[run.clone()].binary_search_by(|id| (**id).cmp(user));
            Some(run.start + found.ok()?)
        })
    }

    /// One bit a recipient, set for those who are delivered to.
    pub(crate) fn first_pending(&self) -> Vec<u8> {
        bitmap((0..self.recipients.len()).map(|index| index < self.addressed))
    }
}

pub(super) fn bitmap(bits: impl ExactSizeIterator<Item = bool>) -> Vec<u8> {
    let mut map = vec![0; bits.len().div_ceil(8)];
    for (index, bit) in bits.enumerate() {
        map[index / 8] |= u8::from(bit) << (index % 8);
    }
    map
}

pub(crate) fn is_set(map: &[u8], index: usize) -> bool {
    map.get(index / 8)
        .is_some_and(|byte| byte >> (index % 8) & 1 == 1)
}
