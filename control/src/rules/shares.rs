//! How the nodes of a cluster divide the work.
//!
//! Every group, and every pair of users, falls into one share. The node that owns a share holds its
//! communications and delivers them. An embedded server has one share, and owns it.

use std::hash::Hasher;

use super::ledger::{Progress, Stage};
use super::{Communication, State};
use crate::clock::Time;
use crate::id::Id;

/// As many as the bits of a [`Shares`].
pub(crate) const MAX_SHARES: usize = 64;

/// Counted from 0.
pub(crate) type Share = usize;

/// What decides a communication's share: its group, or else the lower of its two users' IDs.
pub(crate) fn share_key<'a>(
    group: Option<&'a Id>,
    sender: &'a Id,
    other: Option<&'a Id>,
) -> &'a Id {
    group.unwrap_or_else(|| other.map_or(sender, |other| other.min(sender)))
}

/// Nodes of different releases have to agree on this, so it never changes.
pub(crate) fn share_of(key: &str, shares: usize) -> Share {
    if shares == 1 {
        return 0;
    }
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(key.as_bytes());
    // FNV's lowest bits depend only on the lowest bits of the text.
    let hash = hasher.finish();
    ((hash ^ (hash >> 32)) % shares as u64) as Share
}

/// A set of shares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shares(u64);

impl Shares {
    pub(crate) fn has(self, share: Share) -> bool {
        share < MAX_SHARES && self.0 >> share & 1 == 1
    }

    pub(crate) fn with(self, share: Share, present: bool) -> Self {
        Self(self.0 & !(1 << share) | u64::from(present) << share)
    }
}

impl State {
    pub(crate) fn share_of(&self, key: &str) -> Share {
        share_of(key, self.shares)
    }

    pub(crate) fn share_of_communication(&self, communication: &Communication) -> Share {
        let Communication {
            group,
            sender,
            recipients,
            ..
        } = communication;
        self.share_of(share_key(group.as_ref(), sender, recipients.first()))
    }

    pub(crate) fn owns(&self, share: Share) -> bool {
        self.owned.has(share)
    }

    pub(crate) fn set_owned(&mut self, share: Share, owned: bool) {
        self.owned = self.owned.with(share, owned);
    }

    fn entries_of(&self, share: Share) -> impl Iterator<Item = &super::ledger::Entry> {
        (self.ledger.all())
            .filter(move |entry| self.share_of_communication(&entry.communication) == share)
    }

    /// Whether any of a share's deliveries waits for its answer.
    pub(crate) fn is_sending(&self, share: Share) -> bool {
        self.entries_of(share)
            .any(|entry| entry.count(Stage::Sent) > 0)
    }

    /// Lets go of the communications of a share that is no longer owned. Returns what has to be
    /// stored before another node takes them up.
    pub(crate) fn forget_share(&mut self, now: Time, share: Share) -> Vec<Progress> {
        let progress = self.ledger.poll_progress();
        let held: Vec<_> = self
            .entries_of(share)
            .map(|entry| entry.communication.clone())
            .collect();
        for communication in held {
            for (index, user) in communication.recipients.iter().enumerate() {
                self.set_stage(now, communication.serial, index, user, Stage::Done);
            }
            self.ledger.remove(communication.serial);
        }
        // Windows have opened, and no answer will come to say so.
        self.catch_up_all(now);
        progress
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values are FNV-1a's published ones: `a` is af63dc4c8601ec8c, and `foobar` 85944171f73967e8.
    #[test]
    fn the_share_of_a_key_is_fixed() {
        for shares in [2, 3, 7, 64] {
            let of = |hash: u64| ((hash ^ (hash >> 32)) % shares as u64) as usize;
            assert_eq!(share_of("a", shares), of(0xaf63_dc4c_8601_ec8c));
            assert_eq!(share_of("foobar", shares), of(0x8594_4171_f739_67e8));
        }
    }

    #[test]
    fn like_names_spread_evenly() {
        for shares in [2, 3, 16, 64] {
            let mut counts = vec![0; shares];
            for number in 0..shares * 400 {
                counts[share_of(&format!("sip:crew{number}@fire.example"), shares)] += 1;
            }
            assert!(
                counts.iter().all(|count| (300..500).contains(count)),
                "{counts:?}"
            );
        }
    }
}
