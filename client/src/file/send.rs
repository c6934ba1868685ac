use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use mbcast_signalling::{
    Application, FdSignalling, FileMetadata, Ids, Message, Part, Payload, Termination,
    TerminationKind, mime,
};
use tokio::io::AsyncRead;
use tokio_util::io::InspectReader;
use uuid::Uuid;

use super::staging::digest;
use crate::addressing::{Addressing, Kind};
use crate::client::{blocking, unix_time};
use crate::{Client, Envelope, Error, Sent, Uploaded};

/// A file to be sent.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OutgoingFile {
    /// Where it is.
    pub path: PathBuf,
    /// The name that recipients see. By default its own.
    pub name: Option<String>,
    /// Its media type.
    pub media_type: Option<String>,
    /// Words about it.
    pub description: Option<String>,
    /// Whether recipients download it without being asked.
    pub mandatory: bool,
    /// Whether to hear of each completed download. On by default.
    pub report: bool,
    /// How long it can be downloaded. By default the server decides.
    pub available_for: Option<Duration>,
    /// Whether to keep it in the sender's message store too.
    pub deposit: bool,
    /// Whether to send it over MSRP, so that it is forwarded while it is still arriving.
    pub media_plane: bool,
    /// The conversation that it continues. By default it starts one.
    pub conversation: Option<Uuid>,
    /// The Message ID that it answers.
    pub in_reply_to: Option<Uuid>,
    /// The application that it is for.
    pub application: Application,
    /// The application metadata container.
    pub metadata: Option<String>,
}

impl OutgoingFile {
    /// The file at `path`, to be offered over HTTP.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            name: None,
            media_type: None,
            description: None,
            mandatory: false,
            report: true,
            available_for: None,
            deposit: false,
            media_plane: false,
            conversation: None,
            in_reply_to: None,
            application: Application::default(),
            metadata: None,
        }
    }

    /// Reads the file through, for its size and digest.
    pub(super) async fn describe(&self) -> Result<FileMetadata, Error> {
        let file = self.clone();
        blocking(move || {
            let status = std::fs::metadata(&file.path).map_err(Error::at(&file.path))?;
            if !status.is_file() {
                return Err(Error::invalid(format!(
                    "{} is not a regular file",
                    file.path.display()
                )));
            }
            let (size, sha256) = digest(&file.path).map_err(Error::at(&file.path))?;
            let mut metadata = FileMetadata::default();
            metadata.name = file
                .name
                .or_else(|| Some(file.path.file_name()?.to_string_lossy().into_owned()));
            metadata.media_type = file.media_type.or_else(|| Some(mime::OCTET_STREAM.into()));
            (metadata.size, metadata.sha256, metadata.description) =
                (Some(size), Some(sha256), file.description);
            let modified = status
                .modified()
                .ok()
                .and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
            metadata.date = modified.map(|time| time.as_secs());
            Ok(metadata)
        })
        .await
    }

    fn signalling(&self, sender: &str, mut metadata: FileMetadata) -> FdSignalling {
        let ids = Ids {
            conversation: self.conversation.unwrap_or_else(Uuid::new_v4),
            message: Uuid::new_v4(),
        };
        let mut offer = FdSignalling::new(unix_time(), ids);
        // The clock's fraction of a second is dropped, so one second is added.
        metadata.available_until = self
            .available_for
            .map(|time| (offer.time + 1).saturating_add(time.as_secs()));
        (offer.mandatory, offer.report_completion, offer.in_reply_to) =
            (self.mandatory, self.report, self.in_reply_to);
        (offer.application, offer.application_metadata) =
            (self.application.clone(), self.metadata.clone());
        (offer.metadata, offer.sender) = (Some(metadata), Some(sender.to_owned()));
        offer
    }
}

impl Client {
    /// Uploads a file and offers it (10.2.4), or sends it on the media plane (10.2.5).
    /// The server decides whether a group gets it by broadcast.
    pub async fn send_file(&self, to: &Envelope, file: &OutgoingFile) -> Result<Sent, Error> {
        let addressing = self.file_addressing(to, file)?;
        if file.media_plane {
            let metadata = file.describe().await?;
            let size = metadata.size.unwrap_or_default();
            let content = self.open_counted(file).await?;
            let offer = file.signalling(self.user(), metadata);
            let ids = offer.ids;
            let (session, sent) = self.shared.invite(addressing, Some(offer)).await?;
            session
                .conclude(session.send_stream(ids, mime::FILE, size, content).await)
                .await?;
            return Ok(Sent { ids, ..sent });
        }
        let uploaded = self.upload(to, file).await?;
        let outcome = self.offer_file(to, &uploaded, file).await;
        // Nobody could fetch a refused file, and it would count against the sender's quota.
        if let Err(Error::Refused { .. }) = outcome
            && let Err(error) = self.remove_file(&uploaded.url).await
        {
            tracing::debug!(%error, "cannot remove a refused file");
        }
        outcome
    }

    /// The bytes of all files that have been read for sending so far, to show progress by.
    pub fn file_bytes_sent(&self) -> u64 {
        self.shared.file_bytes_sent.load(Ordering::Relaxed)
    }

    pub(super) async fn open_counted(
        &self,
        file: &OutgoingFile,
    ) -> Result<impl AsyncRead + Unpin + Send + use<>, Error> {
        let content = tokio::fs::File::open(&file.path).await;
        let count = self.shared.file_bytes_sent.clone();
        let note = move |read: &[u8]| _ = count.fetch_add(read.len() as u64, Ordering::Relaxed);
        Ok(InspectReader::new(
            content.map_err(Error::at(&file.path))?,
            note,
        ))
    }

    /// Offers a file that is on the content server, on the terms of `file`, which is not read.
    pub async fn offer_file(
        &self,
        to: &Envelope,
        uploaded: &Uploaded,
        file: &OutgoingFile,
    ) -> Result<Sent, Error> {
        let mut offer = file.signalling(self.user(), uploaded.metadata.clone());
        offer.payloads.push(Payload::file_url(&uploaded.url)?);
        let ids = offer.ids;
        let part = Part::new(mime::SIGNALLING, Message::Fd(offer).try_encode()?);
        let sent = self.file_addressing(to, file)?.send(ids, &[part]).await?;
        Ok(Sent {
            url: Some(uploaded.url.clone()),
            ..sent
        })
    }

    /// Takes a step in ending a distribution over HTTP (13.2): [`TerminationKind::Request`]
    /// withdraws the user's own file. The answer comes as an [`Event::Termination`](crate::Event::Termination).
    pub async fn terminate_file(
        &self,
        to: &Envelope,
        ids: Ids,
        url: &str,
        step: TerminationKind,
    ) -> Result<(), Error> {
        let mut termination = Termination::new(step, ids);
        termination.file_url = Some(url.to_owned());
        let part = Part::new(mime::SIGNALLING, Message::from(termination).try_encode()?);
        Addressing::new(&self.shared, to, Kind::File)?
            .send(ids, &[part])
            .await
            .map(drop)
    }

    fn file_addressing<'a>(
        &'a self,
        to: &'a Envelope,
        file: &OutgoingFile,
    ) -> Result<Addressing<'a>, Error> {
        let mut addressing = Addressing::new(&self.shared, to, Kind::File)?;
        addressing.info.deposit_file = file.deposit.then_some(true);
        Ok(addressing)
    }
}
