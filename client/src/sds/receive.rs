use std::sync::Arc;
use std::time::{Duration, Instant};

use mbcast_signalling::{
    Application, DispositionRequest, Ids, Payload, PayloadType, SdsDisposition, SdsSignalling,
};

use crate::client::Shared;
use crate::shown;
use crate::{Client, Event, Origin, Sds, Via};

/// TDU1: how long DELIVERED waits for a READ to join it (9.2.1.3).
const READ_WAIT: Duration = Duration::from_millis(120);

/// Short data that has arrived.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceivedSds {
    /// Who sent it.
    pub origin: Origin,
    /// Its identifiers, its time, and what its sender asked for.
    pub signalling: SdsSignalling,
    /// Its content.
    pub payloads: Vec<Payload>,
    /// How its last byte came.
    pub via: Via,
    /// When its last byte came.
    pub arrived: Instant,
}

impl ReceivedSds {
    /// Its first text.
    pub fn text(&self) -> Option<&str> {
        let is_text = |payload: &&Payload| {
            matches!(payload.kind(), PayloadType::Text | PayloadType::CodedText)
        };
        self.payloads
            .iter()
            .filter(is_text)
            .find_map(Payload::as_text)
    }

    /// A message that answers this one, in the same conversation.
    pub fn reply(&self, payloads: Vec<Payload>) -> Sds {
        let Ids {
            conversation,
            message,
        } = self.signalling.ids;
        Sds {
            conversation: Some(conversation),
            in_reply_to: Some(message),
            ..Sds::new(payloads)
        }
    }

    fn about(&self) -> (&Origin, Ids, &Application) {
        (
            &self.origin,
            self.signalling.ids,
            &self.signalling.application,
        )
    }
}

impl Client {
    /// Notes that the user has read a message, and tells its sender if they asked.
    pub fn mark_read(&self, sds: &ReceivedSds) {
        let kind = match sds.signalling.disposition {
            Some(DispositionRequest::DeliveryAndRead)
                if self.shared.take_unread(sds.signalling.ids) =>
            {
                SdsDisposition::DeliveredAndRead
            }
            Some(DispositionRequest::DeliveryAndRead | DispositionRequest::Read) => {
                SdsDisposition::Read
            }
            _ => return,
        };
        self.shared.notify_sds(kind, sds.about());
    }

    /// Says that a message could not be used after all, so that the server sends it again later.
    pub fn mark_undelivered(&self, sds: &ReceivedSds) {
        self.shared.take_unread(sds.signalling.ids);
        self.shared
            .state
            .lock()
            .shown
            .remove(shown::key(&sds.origin.sender, sds.signalling.ids.message));
        self.shared
            .notify_sds(SdsDisposition::Undelivered, sds.about());
    }
}

/// Whether a client took a message, and whether the server will hear of that.
#[derive(PartialEq, Eq)]
pub(crate) enum Taken {
    No,
    Silently,
    WithNotification,
}

impl Shared {
    /// Gives a message to the user or to its application, unless it was given before. A repeat is
    /// still reported on, since the server repeats what it has not heard about.
    pub(crate) async fn take_sds(self: &Arc<Self>, sds: ReceivedSds) -> Taken {
        let SdsSignalling {
            ids,
            disposition,
            application,
            ..
        } = &sds.signalling;
        let (ids, disposition, application) = (*ids, *disposition, application.clone());
        let for_user = !application.is_set();
        if !self.is_receiving() {
            return Taken::No;
        } else if !for_user
            && !self
                .config
                .applications
                .iter()
                .any(|known| known.matches(&application))
        {
            tracing::info!(?application, "dropping data for an unknown application");
            return Taken::Silently;
        }
        let Ok(place) = self.events.reserve().await else {
            return Taken::No;
        };
        let read = self.config.auto_read && for_user;
        let origin = sds.origin.clone();
        let (new, may_wait) = {
            let mut state = self.state.lock();
            let new = state.shown.insert(shown::key(&origin.sender, ids.message));
            let may_wait = new && !read && disposition == Some(DispositionRequest::DeliveryAndRead);
            state.unread.extend(may_wait.then_some(ids.message));
            (new, may_wait)
        };
        if new {
            place.send(Box::new(if for_user {
                Event::Sds(sds)
            } else {
                Event::ApplicationData(sds)
            }));
        }
        let kind = match (disposition, read) {
            (None, _) | (Some(DispositionRequest::Read), false) => return Taken::Silently,
            (Some(DispositionRequest::Read), true) => SdsDisposition::Read,
            (Some(DispositionRequest::DeliveryAndRead), true) => SdsDisposition::DeliveredAndRead,
            (Some(_), _) => SdsDisposition::Delivered,
        };
        if may_wait {
            let shared = self.clone();
            self.spawn(self.reports.track_future(async move {
                tokio::time::sleep(READ_WAIT).await;
                if shared.take_unread(ids) {
                    shared.notify_sds(kind, (&origin, ids, &application));
                }
            }));
        } else {
            self.notify_sds(kind, (&origin, ids, &application));
        }
        Taken::WithNotification
    }

    /// Whether DELIVERED was still held back. The caller now owes it.
    fn take_unread(&self, ids: Ids) -> bool {
        let unread = &mut self.state.lock().unread;
        unread
            .iter()
            .position(|message| *message == ids.message)
            .map(|at| unread.swap_remove(at))
            .is_some()
    }
}
