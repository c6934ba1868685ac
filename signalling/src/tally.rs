use std::collections::BTreeMap;

use crate::{Aggregate, FdDisposition, Ids, OutcomeList, SdsDisposition};

const DELIVERED: u8 = 1;
const READ: u8 = 1 << 1;
const ACCEPTED: u8 = 1 << 2;
const DEFERRED: u8 = 1 << 3;
const REJECTED: u8 = 1 << 4;
const COMPLETED: u8 = 1 << 5;

/// Counts the notifications about one message or file. Order does not matter, and a repeat counts once.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tally {
    /// The facts that each user has reported.
    users: BTreeMap<String, u8>,
}

impl Tally {
    /// Takes in a disposition of short data, and says whether it adds anything.
    pub fn record_sds(&mut self, user: &str, disposition: SdsDisposition) -> bool {
        let facts = match disposition {
            SdsDisposition::Delivered => DELIVERED,
            SdsDisposition::Read => READ,
            SdsDisposition::DeliveredAndRead => DELIVERED | READ,
            SdsDisposition::Undelivered | SdsDisposition::Prevented => return false,
        };
        self.record(user, facts)
    }

    /// Takes in a disposition of a file, and says whether it adds anything.
    pub fn record_fd(&mut self, user: &str, disposition: FdDisposition) -> bool {
        let fact = match disposition {
            FdDisposition::Accepted => ACCEPTED,
            FdDisposition::Deferred => DEFERRED,
            FdDisposition::Rejected => REJECTED,
            FdDisposition::Completed => COMPLETED,
        };
        self.record(user, fact)
    }

    fn record(&mut self, user: &str, facts: u8) -> bool {
        let known = self.users.entry(user.to_owned()).or_default();
        let news = facts & !*known != 0;
        *known |= facts;
        news
    }

    /// The counts and lists so far. A file's list names those who rejected it or failed to
    /// receive it, or, if there are none, those who have it.
    pub fn aggregate(&self, ids: Ids) -> Aggregate {
        let with = |mask: u8, facts: u8| -> Vec<String> {
            self.users
                .iter()
                .filter(|(_, known)| **known & mask == facts)
                .map(|(user, _)| user.clone())
                .collect()
        };
        let count = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
        let (read_list, delivered_list) = (
            with(DELIVERED | READ, READ),
            with(DELIVERED | READ, DELIVERED),
        );
        let (successful, unsuccessful) = (
            with(COMPLETED, COMPLETED),
            with(COMPLETED | REJECTED, REJECTED),
        );
        Aggregate {
            ids,
            recipients: None,
            total: count(
                self.users
                    .values()
                    .filter(|known| **known & !(ACCEPTED | DEFERRED) != 0)
                    .count(),
            ),
            read_only: count(read_list.len()),
            delivered_only: count(delivered_list.len()),
            read_list,
            delivered_list,
            successful: count(successful.len()),
            outcome_list: match (successful.is_empty(), unsuccessful.is_empty()) {
                (_, false) => Some(OutcomeList::Unsuccessful(unsuccessful)),
                (false, true) => Some(OutcomeList::Successful(successful)),
                (true, true) => None,
            },
        }
    }
}
