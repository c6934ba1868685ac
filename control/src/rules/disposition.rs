//! What a recipient can report, and the tables that sum up all recipients.

use mbcast_signalling::{Aggregate, FdDisposition, SdsDisposition, Tally};
use serde::Serialize;

use super::Communication;

/// What a recipient reports. The numbers are bits of a set, and are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[repr(u8)]
pub(crate) enum Disposition {
    Delivered = 1,
    Read = 2,
    DeliveredAndRead = 3,
    Prevented = 4,
    Accepted = 8,
    Rejected = 16,
    Deferred = 32,
    Completed = 64,
}

impl Disposition {
    const ALL: [Self; 8] = {
        use Disposition::*;
        [
            Delivered,
            Read,
            DeliveredAndRead,
            Prevented,
            Accepted,
            Rejected,
            Deferred,
            Completed,
        ]
    };

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|&disposition| disposition as u8 == code)
    }

    /// `None` for UNDELIVERED, which is not a report but a request to send again.
    pub(crate) fn of_sds(kind: SdsDisposition) -> Option<Self> {
        match kind {
            SdsDisposition::Delivered => Some(Self::Delivered),
            SdsDisposition::Read => Some(Self::Read),
            SdsDisposition::DeliveredAndRead => Some(Self::DeliveredAndRead),
            SdsDisposition::Prevented => Some(Self::Prevented),
            _ => None,
        }
    }

    pub(crate) fn of_file(kind: FdDisposition) -> Self {
        match kind {
            FdDisposition::Accepted => Self::Accepted,
            FdDisposition::Completed => Self::Completed,
            FdDisposition::Deferred => Self::Deferred,
            _ => Self::Rejected,
        }
    }

    pub(crate) fn is_in(self, set: u8) -> bool {
        set & self as u8 == self as u8
    }

    fn count(self, user: &str, tally: &mut Tally) {
        match self {
            Self::Delivered => tally.record_sds(user, SdsDisposition::Delivered),
            Self::Read => tally.record_sds(user, SdsDisposition::Read),
            Self::DeliveredAndRead => tally.record_sds(user, SdsDisposition::DeliveredAndRead),
            Self::Prevented => tally.record_sds(user, SdsDisposition::Prevented),
            Self::Accepted => tally.record_fd(user, FdDisposition::Accepted),
            Self::Rejected => tally.record_fd(user, FdDisposition::Rejected),
            Self::Deferred => tally.record_fd(user, FdDisposition::Deferred),
            Self::Completed => tally.record_fd(user, FdDisposition::Completed),
        };
    }

    /// Tables 7.4.2.1.9A-1 and 7.5.2.1.7A-1 of TS 23.282, from each recipient's set of reports.
    pub(crate) fn aggregate(
        communication: &Communication,
        sets: impl Iterator<Item = u8>,
    ) -> Option<Aggregate> {
        let mut tally = Tally::default();
        for (user, set) in communication.recipients.iter().zip(sets) {
            let reported = Self::ALL
                .into_iter()
                .filter(|disposition| disposition.is_in(set));
            reported.for_each(|disposition| disposition.count(user, &mut tally));
        }
        let mut aggregate = tally.aggregate(communication.ids?);
        aggregate.recipients = Some(communication.present as u32);
        Some(aggregate)
    }
}

/// Whether a recipient has nothing more to report.
pub(super) fn is_final(set: u8) -> bool {
    use Disposition::*;
    [Read, Prevented, Rejected, Completed]
        .iter()
        .any(|last| last.is_in(set))
}
