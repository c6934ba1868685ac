//! Affiliation (clause 8) and functional aliases (clause 22).

use std::sync::Arc;

use mbcast_signalling::{
    Body, Entry, EntryState, FOREVER, Presence, RequestType, Service, Subject, Tuple, mime,
};
use mbcast_sip::{Dialog, Method, Request, Response};
use uuid::Uuid;

use crate::client::Shared;
use crate::request::read_body;
use crate::retry::Backoff;
use crate::{Client, Error, Event};

impl Client {
    /// Makes `groups` this client's whole set of affiliations, and gives those that were granted.
    pub async fn affiliate(&self, groups: &[String]) -> Result<Vec<String>, Error> {
        self.shared
            .send(self.shared.publication(Subject::Affiliation, groups, false))
            .await?;
        self.shared.state.lock().groups = Some(groups.to_vec());
        self.granted(Subject::Affiliation).await
    }

    /// Makes `aliases` the user's whole set of functional aliases, and gives those that are active.
    /// With `take_over`, an alias is taken from its holder where the server allows that.
    pub async fn activate_aliases(
        &self,
        aliases: &[String],
        take_over: bool,
    ) -> Result<Vec<String>, Error> {
        self.shared
            .send(self.shared.publication(Subject::Alias, aliases, take_over))
            .await?;
        self.shared.state.lock().aliases = Some(aliases.to_vec());
        self.granted(Subject::Alias).await
    }

    /// The aliases that the client has asked for, and asks for again at each log-on.
    pub fn aliases(&self) -> Vec<String> {
        self.shared.state.lock().aliases.clone().unwrap_or_default()
    }

    /// Fetches this client's affiliations, or the user's aliases.
    pub async fn presence(&self, subject: Subject) -> Result<Vec<Entry>, Error> {
        let shared = &self.shared;
        let fetch = async {
            let dialog = shared.subscribe(subject, 0).await?;
            shared
                .notified(&dialog, subject)
                .await
                .ok_or(Error::protocol("the subscription ended with no state"))
        };
        shared.patiently(fetch).await
    }

    /// From now on gives an [`Event::Presence`] with the present state and at each change.
    pub fn watch_presence(&self, subject: Subject) {
        self.shared.spawn(self.shared.clone().watch(subject));
    }

    async fn granted(&self, subject: Subject) -> Result<Vec<String>, Error> {
        let entries = self.presence(subject).await?.into_iter();
        let granted = entries
            .filter(|entry| matches!(entry.state, Some(EntryState::Joined | EntryState::Joining)));
        Ok(granted.map(|entry| entry.uri).collect())
    }
}

impl Shared {
    /// 8.2.2, 22.2.1.2.
    pub(crate) fn publication(
        &self,
        subject: Subject,
        uris: &[String],
        take_over: bool,
    ) -> Request {
        let mut presence = Presence::new(subject, &self.config.user);
        let entries = uris.iter().map(|uri| Entry::new(uri, None)).collect();
        presence.tuples.push(Tuple::new(self.client_urn(), entries));
        (presence.publication_id, presence.take_over) =
            (Some(Uuid::new_v4().simple().to_string()), take_over);
        self.addressed(
            Method::Publish,
            Service::Base,
            &Body::new().with(&self.own_info()).with(&presence),
        )
        .with_header("Event", "presence")
        .with_header("Expires", if uris.is_empty() { 0 } else { FOREVER })
    }

    /// 8.2.3, 22.2.1.3.
    async fn subscribe(&self, subject: Subject, expires: u32) -> Result<Dialog, Error> {
        let mut info = self.own_info();
        info.request_type = (subject == Subject::Alias).then_some(RequestType::AliasStatus);
        loop {
            let flow = self.link().await?.flow;
            let shown = self.shows_token();
            let request = self
                .addressed(Method::Subscribe, Service::Base, &Body::new().with(&info))
                .with_header("Event", "presence")
                .with_header("Accept", mime::PIDF)
                .with_header("Expires", expires);
            match self.endpoint.subscribe(request, &flow).await {
                Err(mbcast_sip::Error::Rejected(response))
                    if self.must_show_token(&response, shown) => {}
                outcome => return Ok(outcome.map_err(Error::sip)?.0),
            }
        }
    }

    /// The state in the next NOTIFY that has one.
    async fn notified(&self, dialog: &Dialog, subject: Subject) -> Option<Vec<Entry>> {
        loop {
            let notify = dialog.recv().await?;
            let presence = read_body(notify.headers(), notify.body())
                .and_then(|body| Ok(body.get::<Presence>()?));
            notify.respond(Response::new(if presence.is_ok() { 200 } else { 400 }));
            let Ok(Some(presence)) = presence else {
                continue;
            };
            // Affiliations belong to a client, and aliases to the user.
            let ours = |tuple: &Tuple| subject == Subject::Alias || tuple.id == self.client_urn();
            let mut entries: Vec<_> = presence
                .tuples
                .into_iter()
                .filter(ours)
                .flat_map(|tuple| tuple.entries)
                .collect();
            entries.sort_by(|a, b| a.uri.cmp(&b.uri));
            entries.dedup();
            return Some(entries);
        }
    }

    async fn watch(self: Arc<Self>, subject: Subject) {
        let mut backoff = Backoff::new();
        loop {
            match self.subscribe(subject, FOREVER).await {
                Ok(dialog) => {
                    let mut link = self.link.subscribe();
                    while let Some(entries) = tokio::select! {
                        entries = self.notified(&dialog, subject) => entries,
                        _ = link.changed() => None,
                    } {
                        backoff = Backoff::new();
                        self.forget_lost(subject, &entries);
                        self.emit(Event::Presence { subject, entries }).await;
                    }
                }
                Err(error) => tracing::warn!(%error, ?subject, "cannot subscribe"),
            }
            backoff.wait().await;
        }
    }

    /// An alias that was taken over is not asked for again at the next log-on.
    fn forget_lost(&self, subject: Subject, entries: &[Entry]) {
        if let (Subject::Alias, Some(wanted)) = (subject, &mut self.state.lock().aliases) {
            wanted.retain(|alias| entries.iter().any(|entry| entry.uri == *alias));
        }
    }
}
