//! The files that FDT Instances have described, finished or not.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::ObjectId;
use crate::FileEntry;

/// Memory for descriptions: some 15,000 files.
pub(super) const MAX_WEIGHT: usize = 8 << 20;

pub(super) struct Listing {
    pub(super) entry: FileEntry,
    /// The NTP second after which packets are not read with this description.
    pub(super) expires: u64,
    /// Orders listings by when they were first described.
    pub(super) serial: u64,
    /// Chosen by the caller, in place of the location's path.
    pub(super) name: Option<PathBuf>,
    /// False once the file is completed, refused or ignored: the listing then only identifies repeats.
    pub(super) wanted: bool,
    pub(super) transmission_ended: bool,
}

#[derive(Default)]
pub(super) struct Catalogue {
    listings: BTreeMap<ObjectId, Listing>,
    weight: usize,
    serial: u64,
}

impl Catalogue {
    pub(super) fn get(&self, id: ObjectId) -> Option<&Listing> {
        self.listings.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: ObjectId) -> Option<&mut Listing> {
        self.listings.get_mut(&id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (ObjectId, &Listing)> {
        self.listings.iter().map(|(&id, listing)| (id, listing))
    }

    /// Lists a new file, in place of any with that id.
    pub(super) fn insert(&mut self, id: ObjectId, entry: FileEntry, expires: u64) {
        self.serial += 1;
        self.weight += entry.weight();
        let listing = Listing {
            entry,
            expires,
            serial: self.serial,
            name: None,
            wanted: true,
            transmission_ended: false,
        };
        if let Some(old) = self.listings.insert(id, listing) {
            self.weight -= old.entry.weight();
        }
    }

    /// Takes a later description of a listed file, and tells whether it makes more packets readable.
    pub(super) fn renew(&mut self, id: ObjectId, entry: FileEntry, expires: u64) -> bool {
        let Some(listing) = self.listings.get_mut(&id) else {
            return false;
        };
        let before = (listing.expires, listing.entry.known_oti());
        self.weight -= listing.entry.weight();
        listing.entry.complement(entry);
        self.weight += listing.entry.weight();
        listing.expires = listing.expires.max(expires);
        before != (listing.expires, listing.entry.known_oti())
    }

    /// When over its limit, forgets a quarter: finished files before awaited ones, the oldest first.
    pub(super) fn trim(&mut self, in_progress: impl Fn(ObjectId) -> bool) {
        if self.weight <= MAX_WEIGHT {
            return;
        }
        let idle = self.iter().filter(|&(id, _)| !in_progress(id));
        let mut order: Vec<_> = idle
            .map(|(id, listing)| (listing.wanted, listing.serial, id))
            .collect();
        order.sort_unstable();
        for (_, _, id) in order {
            if self.weight <= MAX_WEIGHT / 4 * 3 {
                break;
            }
            self.weight -= self
                .listings
                .remove(&id)
                .map_or(0, |old| old.entry.weight());
        }
    }
}
