//! Subscriptions to a user's affiliations and aliases (TS 24.282 8.3.2.4, 22.2.2.2.4).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::{Format, Presence, Subject};
use mbcast_sip::{Dialog, Incoming, Method, Response};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Contents;
use super::presence::{require_own, subject_of};
use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::Caller;

/// Two for each of more devices than a user is likely to be allowed.
const MAX_PER_USER: usize = 64;
/// RFC 3856 6.4.
const DEFAULT_SECONDS: u32 = 3600;

/// Wakes a user's subscriptions.
#[derive(Default)]
pub(crate) struct Watchers(Mutex<HashMap<Id, watch::Sender<()>>>);

impl Watchers {
    pub(crate) fn changed(&self, user: &Id) {
        let mut watchers = self.0.lock();
        if watchers
            .get(user)
            .is_some_and(|watcher| watcher.send(()).is_err())
        {
            watchers.remove(user);
        }
    }

    fn watch(&self, user: &Id) -> Result<watch::Receiver<()>, Refusal> {
        let mut watchers = self.0.lock();
        let watcher = watchers.entry(user.clone()).or_default();
        if watcher.receiver_count() >= MAX_PER_USER {
            return Err(Refusal::new(486, "too many subscriptions"));
        }
        Ok(watcher.subscribe())
    }
}

pub(super) fn subscribe(node: &Arc<Node>, request: Incoming, contents: &Contents) {
    let admitted = contents.caller(node).and_then(|caller| {
        require_own(&caller, contents.info.request_uri.as_deref())?;
        Ok((node.watchers.watch(&caller.user)?, caller))
    });
    let (changes, caller) = match admitted {
        Ok(admitted) => admitted,
        Err(refusal) => return node.answer(request, Err(refusal)),
    };
    let seconds = request.headers().expires().unwrap_or(DEFAULT_SECONDS);
    if let Ok(dialog) = request.accept(Response::new(200).with_header("Expires", seconds)) {
        node.spawn(notify(
            node.clone(),
            dialog,
            caller,
            subject_of(contents),
            seconds,
            changes,
        ));
    }
}

/// Sends the current document at once and after each change, until the subscription or the log-on ends.
async fn notify(
    node: Arc<Node>,
    dialog: Dialog,
    caller: Caller,
    subject: Subject,
    seconds: u32,
    mut changes: watch::Receiver<()>,
) {
    let mut ends = node.clock.now() + Duration::from_secs(seconds.into());
    let mut sent: Option<Presence> = None;
    loop {
        let (presence, logged_on) = node.read(|state| {
            (
                state.presence(&caller.user, subject),
                state.registry.get(caller.device).is_some(),
            )
        });
        let left = (ends - node.clock.now()).as_secs();
        let status = match left {
            _ if !logged_on => "terminated;reason=noresource".into(),
            0 => "terminated;reason=timeout".into(),
            _ => format!("active;expires={left}"),
        };
        let last = left == 0 || !logged_on;
        if last || sent.as_ref() != Some(&presence) {
            let request = (dialog
                .request(Method::Notify)
                .with_header("Event", "presence"))
            .with_header("Subscription-State", status)
            .with_body(Presence::MIME, presence.encode());
            // RFC 6665 4.2.2: a subscriber that does not take a NOTIFY has gone.
            if !dialog
                .send(request)
                .await
                .is_ok_and(|response| response.is_success())
                || last
            {
                return;
            }
            sent = Some(presence);
        }
        tokio::select! {
            _ = changes.changed() => {}
            () = tokio::time::sleep(ends - node.clock.now()) => {}
            request = dialog.recv() => match request {
                Some(request) if *request.method() == Method::Subscribe => {
                    let seconds = request.headers().expires().unwrap_or(DEFAULT_SECONDS);
                    request.respond(Response::new(200).with_header("Expires", seconds));
                    (ends, sent) = (node.clock.now() + Duration::from_secs(seconds.into()), None);
                }
                Some(request) => request.respond(Response::new(405).with_header("Allow", "SUBSCRIBE")),
                None => return,
            },
        }
    }
}
