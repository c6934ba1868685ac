//! The server as a content provider: its MBMS user service, and the BM-SC's notifications.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mbcast_xmb::{
    AnnouncementMode, Client, Feature, Features, Notification, Service, ServiceId, SessionId,
};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Ingest;
use super::broadcast::Failure;
use crate::node::Node;
use crate::rules::{Serial, Share};

pub(super) struct Broadcaster {
    pub(super) client: Client,
    /// The one MBMS user service, made when first needed: its resource and its service ID.
    pub(super) service: tokio::sync::Mutex<Option<(ServiceId, String)>>,
    transfers: Mutex<HashMap<SessionId, Watched>>,
}

/// A transfer ends when this is dropped.
struct Watched {
    offer: Option<(Serial, Share)>,
    notifications: mpsc::Sender<Notification>,
    _running: DropGuard,
}

impl Broadcaster {
    /// Ends the transfers of the `chosen` offers.
    pub(super) fn cancel(&self, chosen: impl Fn(Serial, Share) -> bool) {
        (self.transfers.lock()).retain(|_, watched| {
            !watched
                .offer
                .is_some_and(|(serial, share)| chosen(serial, share))
        });
    }

    /// A session's notifications, and the token that is cancelled when its transfer is to end.
    pub(super) fn watch(
        &self,
        session: SessionId,
    ) -> (mpsc::Receiver<Notification>, CancellationToken) {
        let ((sender, notifications), cancelled) = (mpsc::channel(16), CancellationToken::new());
        let watched = Watched {
            offer: None,
            notifications: sender,
            _running: cancelled.clone().drop_guard(),
        };
        self.transfers.lock().insert(session, watched);
        (notifications, cancelled)
    }

    pub(super) fn is_watching(&self, session: SessionId) -> bool {
        self.transfers.lock().contains_key(&session)
    }

    pub(super) fn name_offer(&self, session: SessionId, offer: (Serial, Share)) {
        (self.transfers.lock().entry(session)).and_modify(|watched| watched.offer = Some(offer));
    }

    pub(super) fn forget(&self, session: SessionId) {
        self.transfers.lock().remove(&session);
    }

    /// A transfer that misses its last notification ends with its session's time.
    fn pass_on(&self, notification: Notification) {
        let transfer = (notification.session())
            .and_then(|id| Some(self.transfers.lock().get(&id)?.notifications.clone()));
        drop(transfer.map(|transfer| transfer.try_send(notification)));
    }

    /// Passes on what the BM-SC said of a session before it was watched here.
    pub(super) async fn replay(&self, session: SessionId) {
        let earlier = self.client.notifications().await.into_iter().flatten();
        earlier
            .filter(|notification| notification.session() == Some(session))
            .for_each(|notification| self.pass_on(notification));
    }

    pub(super) fn new(client: Client) -> Self {
        Self {
            client,
            service: Default::default(),
            transfers: Mutex::default(),
        }
    }

    pub(super) async fn service(
        &self,
        name: &str,
        ingest: Ingest,
    ) -> Result<(ServiceId, String), Failure> {
        let mut known = self.service.lock().await;
        if let Some(known) = &*known {
            return Ok(known.clone());
        }
        // Features are agreed once for a service, so each ingest mode has its own.
        let (feature, mode) = if ingest == Ingest::Pull {
            (Feature::FilePull, "pull")
        } else {
            (Feature::FilePush, "push")
        };
        let names = Some(vec![format!("{name} {mode}")]);
        let left_behind = self
            .client
            .services()
            .await?
            .into_iter()
            .find(|service| service.service_names == names);
        let id = match left_behind.and_then(|service| service.id) {
            Some(id) => ServiceId(id),
            None => {
                // Every session gives its QoS and priority in the mission critical extension.
                let required = Features::of(&[feature, Feature::McExtension]);
                let optional = Features::of(&[Feature::SaProfile]);
                self.client.create_service(required, optional).await?.0
            }
        };
        let mut patch = Service::default();
        patch.service_names = names;
        patch.service_announcement_mode = Some(AnnouncementMode::ContentProvider);
        let service_id = self
            .client
            .patch_service(id, &patch)
            .await?
            .service_id
            .ok_or("the service has no service-id")?;
        Ok(known.insert((id, service_id)).clone())
    }

    pub(super) async fn shutdown(&self) {
        if let Some((id, _)) = self.service.lock().await.take()
            && let Err(error) = self.client.delete_service(id).await
        {
            tracing::debug!(%error, "the MBMS user service stays at the BM-SC");
        }
    }
}

/// Passes each of the BM-SC's notifications to the transfer that it is about.
pub(super) async fn follow_notifications(node: Arc<Node>) {
    let Some(broadcaster) = &node.files.broadcaster else {
        return;
    };
    let mut feed = broadcaster.client.notification_feed();
    loop {
        match feed.next().await {
            Ok(notification) => broadcaster.pass_on(notification),
            Err(_) => sleep(Duration::from_secs(1)).await,
        }
    }
}
