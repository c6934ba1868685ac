//! The content store's copy of a file that comes over the media plane.
//!
//! It answers a listener's request for lost ranges, and is offered over HTTP to whoever is left
//! without the file at the end: a member who was away, deferred it, or lost the connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mbcast_content_store::{Error as StoreError, FileInfo, NewFile, Upload};
use mbcast_engine::{Chunk, Collect, End, Oversize, RelayConfig};
use mbcast_signalling::{FdSignalling, FileMetadata, Info, Message, Part, Payload, Warning, mime};
use tokio::time::Instant;

use crate::fd::{self, Coverage, Ending, Transfer};
use crate::id::Id;
use crate::node::Node;
use crate::partner;
use crate::procedures::{Contents, deposit};
use crate::refusal::Refusal;
use crate::rules::{Admission, Communication, Content, Start};

/// How long members may be silent, once all has been sent, before they are left to HTTP. It outlasts TDU2.
const LINGER: Duration = Duration::from_secs(70);

/// The file side of a session.
pub(super) struct Spool {
    pub(super) offer: Arc<Communication>,
    pub(super) signalling: FdSignalling,
    /// The signalling as partners get it: whether a download is mandatory for being small or
    /// broadcast is each system's own decision.
    for_partner: Part,
    pub(super) metadata: FileMetadata,
    size_limit: u64,
    /// The offer's mcdata-info and parts, as the store's file is offered later.
    stored_form: (Info, Vec<Part>),
    deposits: Vec<Id>,
    /// If it is a broadcast, the file goes to an MBMS user service, and nobody is invited.
    pub(super) coverage: Coverage,
    /// That service's session, while the file is pushed to it as it arrives.
    transfer: Option<Transfer>,
    upload: Option<Upload>,
    received: u64,
    /// The MSRP Message-ID of the first chunk.
    pub(super) name: Option<String>,
    pub(super) file: Option<Arc<FileInfo>>,
    /// When a member was last heard of, once all has been sent.
    pub(super) last_heard: Option<Instant>,
}

fn store_refusal(error: StoreError) -> Refusal {
    match error {
        StoreError::TooLarge { .. } => Warning::W220.into(),
        StoreError::Quota => Refusal::forbidden("the file would exceed the sender's quota"),
        error => error.into(),
    }
}

impl Spool {
    /// Makes room for the file and stores the offer, so that members' answers have a place to go.
    pub(super) async fn open(
        node: &Arc<Node>,
        contents: &Contents,
        mut admission: Admission,
        (mut signalling, metadata): (FdSignalling, FileMetadata),
    ) -> Result<Self, Refusal> {
        let store = node
            .content
            .as_ref()
            .ok_or_else(|| Refusal::new(488, "the server has no content store"))?;
        let mut file = NewFile::new(&*admission.sender).limit(admission.size_limit);
        file = admission
            .group
            .iter()
            .fold(file, |file, group| file.group(&**group));
        file = metadata.name.iter().fold(file, NewFile::name);
        file = metadata.media_type.iter().fold(file, NewFile::content_type);
        file = metadata.size.into_iter().fold(file, NewFile::size);
        file = metadata.sha256.into_iter().fold(file, NewFile::sha256);
        let upload = match node.read(|state| state.directory.partner_of(&admission.sender)) {
            Some(partner) => partner::create_copy(node, partner, &signalling, file).await?,
            None => store.create(file).await,
        };
        let upload = upload.map_err(store_refusal)?;
        signalling.payloads = vec![Payload::file_url(&upload.url())?];
        let until = fd::available_until(node, &signalling);
        signalling.metadata.get_or_insert_with(|| metadata.clone());
        let mut abroad = signalling.clone();
        abroad.metadata.get_or_insert_default().available_until = Some(until.seconds());
        let for_partner = Part::new(mime::SIGNALLING, Message::Fd(abroad).try_encode()?);

        let large = metadata
            .size
            .zip(node.config.files.user_service_bytes)
            .is_some_and(|(size, least)| size >= least);
        let coverage = if large {
            Coverage::of(node, &admission, contents.info.delivery)
        } else {
            Coverage::default()
        };
        signalling.mandatory |= coverage.is_broadcast()
            || metadata
                .size
                .is_some_and(|size| fd::is_small(node, &admission, size));
        let mut parts = contents.relayed_parts();
        parts.retain(|part| !part.is(mime::SIGNALLING) && !part.is(mime::PAYLOAD));
        parts.insert(
            0,
            Part::new(
                mime::SIGNALLING,
                Message::Fd(signalling.clone()).try_encode()?,
            ),
        );

        let (size_limit, stored_form) = (
            admission.size_limit,
            (admission.info.clone(), parts.clone()),
        );
        let deposits = admission.take_deposits(contents.info.deposit_file == Some(true));
        let content = Content {
            ids: Some(signalling.ids),
            parts,
            wants_reports: signalling.report_completion,
            file: Some((upload.url(), until)),
        };
        let offer = node
            .change(|state, now| {
                Ok::<_, Refusal>(state.accept(now, admission, content, Start::Relayed))
            })
            .await?;
        node.files
            .record(&offer, metadata.size.unwrap_or_default(), &coverage, false);
        let size = metadata.size.unwrap_or_default();
        let transfer = Transfer::prepare_ahead(node, &upload, size, offer.urgency, &coverage).await;
        let (upload, received, name, file, last_heard) = (Some(upload), 0, None, None, None);
        Ok(Self {
            offer,
            signalling,
            for_partner,
            metadata,
            size_limit,
            stored_form,
            deposits,
            coverage,
            transfer,
            upload,
            received,
            name,
            file,
            last_heard,
        })
    }

    /// What an invitation carries. Unlike the standard's, its signalling part names the file's URL.
    pub(super) fn parts(&self) -> Vec<Part> {
        self.stored_form.1.clone()
    }

    pub(super) fn parts_for_partner(&self) -> Vec<Part> {
        let others = self.stored_form.1.iter().skip(1);
        [&self.for_partner]
            .into_iter()
            .chain(others)
            .cloned()
            .collect()
    }

    /// Only the session's first message is the file that was admitted.
    pub(super) fn configure(&self, relay: RelayConfig) -> RelayConfig {
        let first = AtomicBool::new(true);
        (relay.collect(Collect::Chunks).confirm(true))
            .max_message(
                self.metadata.size.unwrap_or(self.size_limit),
                Oversize::Stop,
            )
            .forward_if(move |_, _: &str, _: &[u8]| first.swap(false, Ordering::Relaxed))
    }

    /// Returns the MSRP status that stops the sender, if the chunk cannot be taken.
    pub(super) async fn take(&mut self, node: &Node, chunk: Chunk) -> Result<(), u16> {
        let upload = self.upload.as_mut().ok_or(403_u16)?;
        if *self.name.get_or_insert(chunk.message_id.clone()) != chunk.message_id
            || chunk.offset != self.received
            || chunk.end == End::Aborted
        {
            return Err(400);
        }
        let status = |error: StoreError| -> u16 {
            tracing::warn!(%error, "a file from the media plane was not stored");
            if matches!(
                error,
                StoreError::WrongHash | StoreError::WrongLength { .. }
            ) {
                400
            } else {
                413
            }
        };
        self.received += chunk.body.len() as u64;
        upload.write(chunk.body.clone()).await.map_err(status)?;
        if let Some(transfer) = self.transfer.take() {
            self.transfer = transfer.forward(chunk.body).await;
        }
        if let Some((upload, store)) = self
            .upload
            .take_if(|_| chunk.end == End::Complete)
            .zip(node.content.as_ref())
        {
            let file = upload.finish().await.map_err(status)?;
            store
                .grant(file.id, &self.offer.recipients)
                .await
                .map_err(status)?;
            store
                .keep_until(file.id, self.offer.expires.to_system())
                .await
                .map_err(status)?;
            partner::share_with_all(node, &self.offer.recipients, file.id)
                .await
                .map_err(status)?;
            deposit(node, &self.offer, &self.deposits, Some(file.id))
                .await
                .map_err(|_| 413_u16)?;
            self.file = Some(file);
        }
        Ok(())
    }

    /// Whether the members who are left should be offered the file by HTTP, or told that it failed.
    pub(super) fn is_settled(&self, members_left: bool) -> bool {
        self.file.is_none()
            || !members_left
            || self
                .last_heard
                .is_some_and(|heard| heard.elapsed() > LINGER)
    }

    /// At the session's end, offers the stored file to all who lack it.
    pub(super) async fn hand_over(self, node: &Arc<Node>) {
        let serial = self.offer.serial;
        let Some(file) = self.file else {
            drop(self.transfer);
            if fd::close(node, serial, Ending::Removed).await.is_err() {
                node.metrics.fault("storage");
            }
            return;
        };
        let transfer = match self.transfer.filter(Transfer::is_forwarding) {
            None => Transfer::prepare(node, &file, self.offer.urgency, &self.coverage).await,
            ahead => ahead,
        };
        node.files
            .record(&self.offer, file.size, &self.coverage, transfer.is_some());
        let (info, parts) = self.stored_form;
        match transfer {
            Some(transfer) => {
                let first = transfer.announcement(info, &parts);
                node.spawn(transfer.run(serial, file, Some(first)));
            }
            None => node.update(|state, now| state.release_held(now, serial, None)),
        }
    }
}
