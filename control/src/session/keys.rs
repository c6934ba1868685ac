//! Our own delivery of the key that a session is broadcast under: by INFO, and only over TLS.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use mbcast_engine::LegId;
use mbcast_signalling::{BearerKey, Format};
use mbcast_sip::Method;

use super::member::Member;
use super::run::{Input, Session};
use crate::mbms::Ciphered;

/// The least time between changes of key, so that many members coming or going cause few.
const CHANGE_INTERVAL: Duration = Duration::from_millis(250);

/// Who holds a session's key.
pub(super) struct Keys {
    source: Arc<Ciphered>,
    holders: HashSet<LegId>,
    /// Whether the key was changed within the last interval.
    pub(super) resting: bool,
}

impl Keys {
    pub(super) fn new(source: Arc<Ciphered>) -> Self {
        Self {
            source,
            holders: HashSet::new(),
            resting: false,
        }
    }
}

impl Session {
    /// Sees that exactly the present members hold the key. Once the session has carried anything,
    /// the key changes whenever one comes or goes, so nobody reads what was sent in their absence.
    ///
    /// The engine changes over at once. Clients keep what they cannot read until the key arrives.
    pub(super) fn review_keys(&mut self, may_have_carried: bool) {
        let Some(keys) = self.keys.as_mut().filter(|keys| !keys.resting) else {
            return;
        };
        let entitled = |member: &Member| member.dialog.is_some() && member.confidential;
        let present: HashSet<_> = self
            .members
            .iter()
            .filter(|(_, member)| entitled(member))
            .map(|(leg, _)| *leg)
            .collect();
        if present == keys.holders {
            return;
        }
        keys.resting = may_have_carried || !keys.holders.is_subset(&present);
        if keys.resting {
            keys.source.change_key();
            keys.holders.clear();
        }
        let key = keys.source.key();
        for member in present
            .difference(&keys.holders)
            .filter_map(|leg| self.members.get(leg))
        {
            member.send(Method::Info, |request| {
                (request.with_header("Info-Package", BearerKey::INFO_PACKAGE))
                    .with_header("Content-Disposition", "Info-Package")
                    .with_body(BearerKey::MIME, key.encode())
            });
        }
        keys.holders = present;
        if keys.resting {
            self.after(CHANGE_INTERVAL, Input::KeyRested);
        }
    }
}
