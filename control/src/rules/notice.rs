//! The server's own messages, which are stored and delivered like those of users.

use std::sync::Arc;

use super::{Change, Communication, Kind, Serial, Start, State, Template, Urgency};
use crate::clock::Time;
use crate::id::Id;

impl State {
    /// A message of the server's own to sorted `recipients`, which is retried like any other.
    pub(crate) fn notice(
        &mut self,
        now: Time,
        kind: Kind,
        sender: &Id,
        recipients: Vec<Id>,
        template: Template,
    ) -> Communication {
        Communication {
            serial: self.next_serial(now),
            kind,
            ids: None,
            sender: sender.clone(),
            group: None,
            accepted: now,
            expires: now + self.config.timers.pending,
            urgency: Urgency::Normal,
            wants_reports: false,
            aggregate: false,
            file: None,
            template: Arc::new(template),
            present: recipients.len(),
            addressed: recipients.len(),
            recipients,
        }
    }

    /// Tells the affiliated members, but for the sender and those `told` otherwise, of a change of state.
    pub(crate) fn group_notice(
        &mut self,
        now: Time,
        sender: &Id,
        group: &Id,
        template: Template,
        told: impl Fn(&Id) -> bool,
    ) -> (Serial, Change) {
        let mut recipients = self
            .registry
            .affiliated(group)
            .filter(|user| *user != sender && !told(user))
            .cloned()
            .collect();
        self.add_alerted_partners(&mut recipients, group, &template);
        let mut notice = self.notice(now, Kind::Alert, sender, recipients, template);
        notice.group = Some(group.clone());
        notice.urgency = Urgency::Emergency;
        (notice.serial, notice.into())
    }
}

impl From<Communication> for Change {
    fn from(notice: Communication) -> Self {
        Self::Accepted {
            communication: Arc::new(notice),
            start: Start::Now,
        }
    }
}
