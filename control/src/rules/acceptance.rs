//! From an admitted request to the communication that is stored.

use std::sync::Arc;

use mbcast_signalling::{Ids, Part, mime};

use super::{Admission, Audience, Change, Communication, Start, State, Template};
use crate::clock::Time;

/// What an admitted request carries.
pub(crate) struct Content {
    pub(crate) ids: Option<Ids>,
    pub(crate) parts: Vec<Part>,
    pub(crate) wants_reports: bool,
    /// An offered file's URL, and the end of its availability.
    pub(crate) file: Option<(String, Time)>,
}

impl State {
    /// Turns an admitted request into changes, and returns the communication among them.
    pub(crate) fn accept(
        &mut self,
        now: Time,
        admission: Admission,
        content: Content,
        start: Start,
    ) -> (Vec<Change>, Arc<Communication>) {
        let Admission {
            sender,
            kind,
            group,
            audience,
            info,
            urgency,
            queued,
            mut changes,
            ..
        } = admission;
        let Audience {
            present: mut recipients,
            away,
            absent,
            ..
        } = audience;
        let (present, addressed) = (recipients.len(), recipients.len() + away.len());
        recipients.extend(away.into_iter().chain(absent));
        let (file, available_until) = content.file.unzip();
        // Reports are aggregated once, in the sender's own system.
        let at_home = !self.is_foreign(&sender);
        let communication = Arc::new(Communication {
            serial: self.next_serial(now),
            kind,
            ids: content.ids,
            sender,
            aggregate: group
                .as_ref()
                .and_then(|id| self.directory.groups.get(id))
                .is_some_and(|group| group.aggregate && at_home),
            group,
            accepted: now,
            expires: available_until.unwrap_or(now + self.config.timers.pending),
            urgency,
            wants_reports: content.wants_reports,
            file,
            template: Arc::new(Template::new(info, content.parts)),
            recipients,
            present,
            addressed,
        });
        // A sender who saw no answer sends again. Its reports must go on adding up in one place.
        let earlier = content.ids.and_then(|ids| {
            self.ledger
                .with_ids(ids)
                .find(|old| repeats(&communication, old))
        });
        if let Some(earlier) = earlier.filter(|_| !queued && matches!(start, Start::Now)) {
            changes.push(Change::Repeated(earlier.clone()));
            return (changes, earlier.clone());
        }
        let start = if queued { Start::Queued } else { start };
        changes.push(Change::Accepted {
            communication: communication.clone(),
            start,
        });
        (changes, communication)
    }
}

fn repeats(new: &Communication, old: &Communication) -> bool {
    let content = |communication: &Communication| {
        let body = communication.template.body();
        [mime::INFO, mime::SIGNALLING, mime::PAYLOAD]
            .map(|mime| body.part(mime).map(|part| part.data.clone()))
    };
    new.recipients == old.recipients && new.accepted < old.expires && content(new) == content(old)
}
