//! Hands a file to the BM-SC over xMB (TS 29.116), once the members have been told of it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use mbcast_content_store::FileInfo;
use mbcast_signalling::{Info, Part};
use mbcast_xmb::{Client, FileEntry, Notification, Session, SessionId, message};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Ingest;
use super::broadcaster::Broadcaster;
use super::pipe::Pipe;
use super::progress::Stage;
use crate::id::Id;
use crate::node::Node;
use crate::rules::{Announcing, Serial, Share, State, Template};

pub(super) type Failure = Box<dyn std::error::Error + Send + Sync>;

/// One file's xMB session. It is deleted when this is dropped.
pub(crate) struct Transfer {
    node: Arc<Node>,
    pub(super) client: Client,
    session: SessionId,
    notifications: mpsc::Receiver<Notification>,
    pub(super) push_url: String,
    /// The push, if it began while the file was arriving.
    pub(super) pipe: Option<Pipe>,
    air_time: Duration,
    /// What the offer carries so that recipients find the broadcast.
    pub(super) parts: Vec<Part>,
    pub(super) listeners: Vec<Id>,
    pub(super) service_areas: BTreeSet<u16>,
    cancelled: CancellationToken,
    /// The offer and its share, once the broadcast runs.
    offer: Option<(Serial, Share)>,
}

/// A transfer as it is stored.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Progress {
    session: SessionId,
    push_url: String,
    air_time: Duration,
    /// Whether the BM-SC has the file.
    ingested: bool,
}

impl Transfer {
    /// Pushes the next bytes of an arriving file. `None` if the BM-SC takes no more, which ends the session.
    pub(crate) async fn forward(mut self, bytes: Bytes) -> Option<Self> {
        if let Err(error) = self.pipe.as_mut()?.write(bytes).await {
            tracing::warn!(%error, "the BM-SC took no more of a file, which is pushed again once whole");
            self.node.metrics.fault("xmb_transfer");
            return None;
        }
        Some(self)
    }

    /// Whether a push that began ahead can still be completed.
    pub(crate) fn is_forwarding(&self) -> bool {
        self.pipe.as_ref().is_some_and(Pipe::is_open)
    }

    pub(super) fn watch(
        node: &Arc<Node>,
        broadcaster: &Broadcaster,
        session: SessionId,
        air_time: Duration,
    ) -> Self {
        let (notifications, cancelled) = broadcaster.watch(session);
        Self {
            node: node.clone(),
            client: broadcaster.client.clone(),
            session,
            notifications,
            push_url: String::new(),
            pipe: None,
            air_time,
            parts: Vec::new(),
            listeners: Vec::new(),
            service_areas: BTreeSet::new(),
            cancelled,
            offer: None,
        }
    }

    /// The offer for those who can receive the broadcast (TS 23.282 table 7.5.2.1.21-1).
    pub(crate) fn announcement(&self, info: Info, parts: &[Part]) -> Arc<Announcing> {
        let template = Arc::new(Template::new(
            info,
            parts.iter().chain(&self.parts).cloned(),
        ));
        Arc::new(Announcing {
            template,
            users: self.listeners.clone(),
        })
    }

    /// Sends an offer that is held back: on the signalling bearer if that is wanted, and then by
    /// unicast to all who have not answered.
    async fn release(&self, serial: Serial, first: &Announcing) {
        let (node, template) = (&self.node, &first.template);
        let group = node.read(|state| state.ledger.get(serial)?.communication.group.clone());
        if let Some(group) = group.filter(|_| node.config.files.bearer_offers)
            && node.mbms.send_offer(
                &group,
                &self.service_areas,
                &template.content_type,
                &template.render(&group),
            )
        {
            self.await_answers(serial, node.config.timers.confirm).await;
        }
        node.update(|state, now| {
            state.confirm_answered(now, serial);
            state.release_held(now, serial, Some(first));
        });
    }

    async fn await_answers(&self, serial: Serial, patience: Duration) {
        let answered = |state: &State| {
            state
                .ledger
                .get(serial)
                .is_none_or(|entry| entry.have_answered(&self.listeners))
        };
        self.node
            .until(patience, |state| answered(state).then_some(()))
            .await;
    }

    /// Runs the broadcast, after sending the offer if that is `held` back.
    ///
    /// TS 23.282 7.5.2.10.2, note 2: the BM-SC has the whole file only once the members have answered.
    pub(crate) async fn run(
        mut self,
        serial: Serial,
        file: Arc<FileInfo>,
        held: Option<Arc<Announcing>>,
    ) {
        let node = self.node.clone();
        let share = |state: &State| {
            Some(state.share_of_communication(&state.ledger.get(serial)?.communication))
        };
        // The share has moved meanwhile, and its new owner offers the file for download by HTTP.
        let Some(share) = node.read(share) else {
            return;
        };
        self.belong_to(serial, share);
        self.note(false);
        if let Some(first) = held {
            self.release(serial, &first).await;
        }
        let cancelled = self.cancelled.clone();
        let answers = self.await_answers(serial, node.config.files.answer_wait);
        if cancelled.run_until_cancelled(answers).await.is_some() {
            self.finish(Some(&file)).await;
        }
    }

    fn belong_to(&mut self, serial: Serial, share: Share) {
        self.offer = Some((serial, share));
        if let Some(broadcaster) = &self.node.files.broadcaster {
            broadcaster.name_offer(self.session, (serial, share));
        }
    }

    fn show(&self, stage: Stage) {
        if let Some((serial, _)) = self.offer {
            (self.node.files).amend(serial, |file| file.progress.stage = Some(stage));
        }
    }

    /// If this is not stored, recipients fetch by HTTP what a crash keeps off the air.
    fn note(&self, ingested: bool) {
        let progress = Progress {
            session: self.session,
            push_url: self.push_url.clone(),
            air_time: self.air_time,
            ingested,
        };
        if let Some((serial, _)) = self.offer {
            drop(self.node.store.put_transfer(serial, Some(&progress)));
        }
    }

    /// Lets the BM-SC have `file`, unless it has that already, and waits until it is sent.
    async fn finish(mut self, file: Option<&FileInfo>) {
        let cancelled = self.cancelled.clone();
        let sending = timeout(self.air_time, self.send(file));
        let Some(outcome) = cancelled.run_until_cancelled(sending).await else {
            return;
        };
        if let Err(error) = outcome.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            let (serial, _) = self.offer.unwrap_or_default();
            let conversation = crate::trail::conversation(&self.node, serial);
            tracing::warn!(conversation, %error, "a broadcast failed, so recipients fetch the file by HTTP");
            self.show(Stage::Failed);
            self.node.metrics.fault("xmb_transfer");
        }
    }

    /// Sees through the broadcasts of a share that a crash or a failover interrupted.
    pub(super) async fn resume_all(node: &Arc<Node>, share: Share) -> Result<(), Failure> {
        let (Some(broadcaster), Some(store)) = (&node.files.broadcaster, &node.content) else {
            return Ok(());
        };
        for (serial, progress) in node.store.transfers::<Progress>().await? {
            let offer = node
                .store
                .load(serial)
                .await?
                .map(|stored| stored.communication);
            let of = |state: &State| {
                offer
                    .as_ref()
                    .map_or(0, |offer| state.share_of_communication(offer))
            };
            if node.read(of) != share || broadcaster.is_watching(progress.session) {
                continue;
            }
            let url = offer
                .and_then(|offer| offer.file.clone())
                .unwrap_or_default();
            let open = node.store.offers_of(&url).await?.contains(&serial);
            let file = store.find(&url).await?.filter(|_| open);
            let exists = match broadcaster.client.session(progress.session).await {
                Err(error)
                    if error
                        .status()
                        .is_some_and(|status| status.is_client_error()) =>
                {
                    false
                }
                found => found.map(|_| true)?,
            };
            let mut transfer = Self::watch(node, broadcaster, progress.session, progress.air_time);
            transfer.push_url = progress.push_url;
            transfer.belong_to(serial, share);
            if let Some(file) = file.filter(|_| exists) {
                tracing::info!(serial, session = %progress.session, "resuming a broadcast");
                let owner = node.clone();
                node.spawn(async move {
                    if let Some(broadcaster) = &owner.files.broadcaster {
                        broadcaster.replay(progress.session).await;
                    }
                    transfer
                        .finish((!progress.ingested).then_some(&*file))
                        .await;
                });
            }
        }
        Ok(())
    }

    /// TS 23.282 5.12: the manifest gives each file's completion time and its repetitions.
    fn manifest_entry(&self, file: &FileInfo, source: String) -> FileEntry {
        let mut entry = FileEntry::default();
        (entry.file_url, entry.file_display_url, entry.file_size) =
            (Some(source), Some(file.url.clone()), Some(file.size));
        entry.target_reception_completion_time =
            Some((self.node.clock.now() + self.air_time).to_system());
        entry.file_repetition = Some(self.node.config.files.repetitions);
        entry.unicast_availability = Some(true);
        entry
    }

    /// Lets the BM-SC have the whole file.
    async fn ingest(&mut self, file: &FileInfo) -> Result<(), Failure> {
        if let Some(pipe) = self.pipe.take() {
            match pipe.finish().await {
                Ok(()) => return Ok(()),
                Err(error) => tracing::warn!(%error, "a push broke off, and is made again"),
            }
        }
        let store = self
            .node
            .content
            .as_ref()
            .ok_or("there is no content store")?;
        if self.node.config.files.ingest == Ingest::Pull {
            let mut patch = Session::default();
            patch.files_session.get_or_insert_default().file_list = Some(vec![
                self.manifest_entry(file, store.pull_url(file.id).await?),
            ]);
            self.client.patch_session(self.session, &patch).await?;
        } else {
            let bytes = store.read(file.id, ..).await?.map_err(io::Error::other);
            self.client
                .push(
                    &self.push_url,
                    split_url(&file.url).1,
                    &file.content_type,
                    file.size,
                    bytes,
                )
                .await?;
        }
        Ok(())
    }

    async fn send(&mut self, file: Option<&FileInfo>) -> Result<(), Failure> {
        if let Some(file) = file {
            self.ingest(file).await?;
            self.note(true);
        }
        let (serial, _) = self.offer.unwrap_or_default();
        let rate = self.node.config.files.broadcast_rate;
        self.show(Stage::OnAir(self.node.clock.now(), rate));
        while let Some(notification) = self.notifications.recv().await {
            match notification.message_name.as_str() {
                message::FILE_SENT => {
                    self.show(Stage::Sent);
                    break;
                }
                message::FILE_READY => {
                    let size = notification
                        .get("transmission-size")
                        .and_then(|size| size.parse().ok());
                    self.node
                        .files
                        .amend(serial, |file| file.progress.status.transmission_size = size);
                }
                name @ (message::FILE_FETCH_ERROR | message::SESSION_BADLY_CONFIGURED) => {
                    return Err(name.into());
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let (node, client, session) = (&self.node, self.client.clone(), self.session);
        (node.files.broadcaster.iter()).for_each(|broadcaster| broadcaster.forget(session));
        if let Some((serial, share)) = self.offer {
            if node.cluster.is_some() && (!node.serves(share) || node.stop.is_cancelled()) {
                // The share's next owner goes on with it.
                return;
            }
            drop(node.store.put_transfer(serial, None::<&Progress>));
        }
        // If this fails, the session ends at its stop time.
        self.node
            .spawn(async move { drop(client.delete_session(session).await) });
    }
}

/// A file's URL as a base that ends in `/`, and a name. The broadcast gives it the same URL.
pub(super) fn split_url(url: &str) -> (&str, &str) {
    url.split_at(url.rfind('/').map_or(0, |slash| slash + 1))
}
