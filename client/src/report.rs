//! Disposition notifications (12.2), in both directions.

use std::sync::Arc;

use mbcast_signalling::{
    Aggregate, Application, Body, FdDisposition, Ids, Message, Notification, Part, ResourceList,
    SdsDisposition, Service,
};
use mbcast_sip::Request;

use crate::client::{Shared, unix_time};
use crate::{Client, Error, Event, Origin};

/// What one recipient reported.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disposition {
    /// About short data.
    Sds(SdsDisposition),
    /// About a file.
    Fd(FdDisposition),
}

/// One notification, or several that the server aggregated.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The message or file.
    pub ids: Ids,
    /// Who reported what, less what they had reported before.
    pub news: Vec<(String, Disposition)>,
    /// The counts and lists of all reports so far.
    pub aggregate: Aggregate,
}

impl Client {
    /// The counts and lists so far, for any of the last 1,024 messages and files that were reported on.
    pub fn aggregate(&self, ids: Ids) -> Option<Aggregate> {
        self.shared.aggregate(ids)
    }
}

impl Shared {
    fn aggregate(&self, ids: Ids) -> Option<Aggregate> {
        let state = self.state.lock();
        let (tally, recipients) = state.tallies.get(&ids)?;
        let mut aggregate = tally.aggregate(ids);
        aggregate.recipients = *recipients;
        Some(aggregate)
    }

    /// Counts the notifications in `body`. One that does not name its sender is from `notifier`.
    pub(crate) async fn reported(&self, notifier: Option<&str>, body: &Body) -> Result<(), Error> {
        let messages: Vec<Message> = body.all().collect::<Result<_, _>>()?;
        let summary = body.get::<Aggregate>()?;
        let mut news: Vec<(Ids, Vec<_>)> = Vec::new();
        for message in messages {
            let (ids, sender, disposition) = match message {
                Message::SdsNotification(n) => (n.ids, n.sender, Disposition::Sds(n.kind)),
                Message::FdNotification(n) => (n.ids, n.sender, Disposition::Fd(n.kind)),
                _ => continue,
            };
            let user = sender.or(notifier.map(str::to_owned)).unwrap_or_default();
            let mut state = self.state.lock();
            let ((tally, recipients), _) = state.tallies.entry(ids);
            *recipients = summary
                .as_ref()
                .filter(|summary| summary.ids == ids)
                .and_then(|s| s.recipients)
                .or(*recipients);
            let is_news = match disposition {
                Disposition::Sds(SdsDisposition::Prevented) => true,
                Disposition::Sds(kind) => tally.record_sds(&user, kind),
                Disposition::Fd(kind) => tally.record_fd(&user, kind),
            };
            match news.last_mut() {
                _ if !is_news => {}
                Some((last, list)) if *last == ids => list.push((user, disposition)),
                _ => news.push((ids, vec![(user, disposition)])),
            }
        }
        for (ids, news) in news {
            let aggregate = self.aggregate(ids).unwrap_or_default();
            self.emit(Event::Report(Report {
                ids,
                news,
                aggregate,
            }))
            .await;
        }
        Ok(())
    }

    /// A notification about something from `origin`. Unless `forward`, it is for the server alone.
    pub(crate) fn notification<K>(
        &self,
        kind: K,
        about: (&Origin, Ids, &Application),
        forward: bool,
        extra: Option<Part>,
    ) -> Request
    where
        Message: From<Notification<K>>,
    {
        let (origin, ids, application) = about;
        let mut notification = Notification::new(kind, unix_time(), ids);
        (notification.application, notification.sender) =
            (application.clone(), Some(self.config.user.clone()));
        let message = Message::from(notification);
        let mut info = self.info();
        info.calling_group = origin.group.clone();
        let mut body = Body::new().with(&info);
        body.parts
            .extend(forward.then(|| Part::of(&ResourceList::new([&origin.sender]))));
        body.parts
            .extend([Part::of(&message)].into_iter().chain(extra));
        self.message(
            if matches!(message, Message::SdsNotification(_)) {
                Service::Sds
            } else {
                Service::Fd
            },
            &body,
        )
    }

    pub(crate) fn notify_sds(
        self: &Arc<Self>,
        kind: SdsDisposition,
        about: (&Origin, Ids, &Application),
    ) {
        self.report(self.notification(kind, about, true, None), None);
    }
}
