//! File offers, and the user's answers to them (10.2.4.2.2, 11.3).

use std::sync::Arc;

use mbcast_signalling::{Body, FdDisposition, FdSignalling, Info, Message, MsrpSdp, Part, Service};
use mbcast_sip::Request;
use tokio::sync::oneshot;

use super::broadcast::Broadcast;
use super::download::Download;
use super::staging::{Staging, safe_name};
use crate::client::Shared;
use crate::inbound::UNAVAILABLE;
use crate::{Client, Config, Error, Event, Origin};

/// A file that the user may download.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileOffer {
    /// Who sent it.
    pub origin: Origin,
    /// Its identifiers, URL and metadata, and what its sender asked for.
    pub signalling: FdSignalling,
    /// Whether the download starts by itself. If not, the offer awaits an answer.
    pub automatic: bool,
    /// The request's parts, which may say how the file is broadcast.
    pub(super) body: Body,
}

impl FileOffer {
    /// The name that the file will get, which is safe to use and to show.
    pub fn name(&self) -> String {
        let given = self
            .signalling
            .metadata
            .as_ref()
            .and_then(|metadata| metadata.name.as_deref());
        given
            .and_then(safe_name)
            .unwrap_or_else(|| self.signalling.ids.message.to_string())
    }

    /// Its size in bytes, if the sender gave it.
    pub fn size(&self) -> Option<u64> {
        self.signalling.metadata.as_ref()?.size
    }

    pub(super) fn download_key(&self) -> (uuid::Uuid, String) {
        (self.signalling.ids.message, self.origin.sender.clone())
    }

    pub(crate) fn key(&self) -> uuid::Uuid {
        crate::shown::key(&self.origin.sender, self.signalling.ids.message)
    }

    pub(crate) fn read(config: &Config, body: Body) -> Result<Self, Error> {
        let Some(Message::Fd(mut signalling)) = body.get()? else {
            return Err(Error::protocol("the file offer has no signalling part"));
        };
        if let Ok(Some(MsrpSdp {
            file: Some(file), ..
        })) = body.get()
        {
            signalling.metadata = Some(file);
        }
        let mut origin = Origin::of(&body.get::<Info>()?.unwrap_or_default());
        if origin.sender.is_empty() {
            origin.sender = signalling.sender.clone().unwrap_or_default();
        }
        Ok(Self {
            origin,
            automatic: signalling.mandatory || config.auto_accept,
            signalling,
            body,
        })
    }
}

impl Client {
    /// Accepts an offer and starts its download, which ends in
    /// [`Event::FileReceived`] or [`Event::FileFailed`].
    pub fn accept_file(&self, offer: &FileOffer) -> Result<(), Error> {
        if self
            .shared
            .answer_invitation(offer, FdDisposition::Accepted)
        {
            return Ok(());
        }
        self.shared.begin_download(offer.clone())?.start();
        Ok(())
    }

    /// Declines an offer.
    pub async fn reject_file(&self, offer: &FileOffer) -> Result<(), Error> {
        self.decline(offer, FdDisposition::Rejected).await
    }

    /// Leaves an offer in the server's list of [deferred files](Self::deferred_files).
    pub async fn defer_file(&self, offer: &FileOffer) -> Result<(), Error> {
        self.decline(offer, FdDisposition::Deferred).await
    }

    /// The offers that the user has deferred or missed, and can still accept (11.3).
    pub async fn deferred_files(&self) -> Result<Vec<FileOffer>, Error> {
        let shared = &self.shared;
        let (tell, answer) = oneshot::channel();
        {
            let waiting = &mut shared.state.lock().awaiting_deferred;
            waiting.retain(|other| !other.is_closed());
            waiting.push(tell);
        }
        let request = shared.message(
            Service::Fd,
            &Body::new()
                .with(&shared.info())
                .with(&Message::DeferredRequest),
        );
        let offers = shared.ask(request, answer).await?.into_iter().map(|file| {
            let mut info = Info::default();
            info.calling_group = file.group;
            let offer = FileOffer::read(
                &shared.config,
                Body::new().with(&info).with(&Message::Fd(file.offer)),
            )?;
            Ok(FileOffer {
                automatic: false,
                ..offer
            })
        });
        offers.collect()
    }

    async fn decline(&self, offer: &FileOffer, kind: FdDisposition) -> Result<(), Error> {
        if !self.shared.answer_invitation(offer, kind) {
            self.shared
                .send(self.shared.file_notification(offer, kind, None))
                .await?;
        }
        Ok(())
    }
}

/// A download that is ready to go: its folder is made, and its broadcast is being received.
struct Ready(Download, Option<Broadcast>);

impl Ready {
    /// Only now is the offer accepted, since the broadcast starts when all have accepted.
    fn start(self) {
        let Self(download, broadcast) = self;
        let shared = download.shared.clone();
        shared.report(
            shared.file_notification(&download.offer, FdDisposition::Accepted, None),
            None,
        );
        shared.spawn(download.run(broadcast));
    }
}

impl Shared {
    /// Takes an offer that came in a MESSAGE, and gives the status to answer with.
    pub(crate) async fn file_offered(self: &Arc<Self>, body: Body) -> Result<u16, Error> {
        let offer = FileOffer::read(&self.config, body)?;
        if !self.is_receiving() || self.config.download_dir.is_none() {
            return Ok(UNAVAILABLE);
        }
        let (done, under_way, new) = {
            let mut state = self.state.lock();
            (
                state.shown.contains(offer.key()),
                state.downloads.contains_key(&offer.download_key()),
                state.offered.entry(offer.key()).1,
            )
        };
        if done {
            self.report(
                self.file_notification(&offer, FdDisposition::Completed, None),
                None,
            );
        } else if !under_way && offer.automatic {
            let ready = self.begin_download(offer.clone())?;
            self.emit(Event::FileOffered(offer)).await;
            ready.start();
        } else if !under_way && new {
            self.emit(Event::FileOffered(offer)).await;
        }
        Ok(200)
    }

    /// Goes on with the downloads that an earlier process left in its state.
    pub(crate) fn resume_downloads(self: &Arc<Self>) {
        let Some(folder) = self
            .config
            .state_dir
            .as_ref()
            .and(self.config.download_dir.as_ref())
        else {
            return;
        };
        for (found, body) in Staging::unfinished(folder, self.client_id) {
            let ready = FileOffer::read(&self.config, body).and_then(|offer| {
                Staging::adopt(&found, folder, self.client_id, offer.key())?;
                self.begin_download(offer)
            });
            match ready {
                Ok(Ready(download, broadcast)) => {
                    self.spawn(download.run(broadcast.map(Broadcast::resumed)))
                }
                Err(error) => tracing::warn!(%error, "cannot resume a download"),
            }
        }
    }

    fn begin_download(self: &Arc<Self>, offer: FileOffer) -> Result<Ready, Error> {
        if offer.signalling.file_url().is_none() {
            return Err(Error::protocol(
                "the offer names no file that can still be fetched",
            ));
        }
        let broadcast = Broadcast::join(self, &offer.body);
        Ok(Ready(
            Download::begin(self, offer, self.config.state_dir.is_some())?,
            broadcast,
        ))
    }

    /// Answers an INVITE that awaits the user, if there is one for `offer`.
    fn answer_invitation(&self, offer: &FileOffer, answer: FdDisposition) -> bool {
        let waiting = self.state.lock().invitations.remove(&offer.key());
        waiting.is_some_and(|waiting| waiting.send(answer).is_ok())
    }

    /// 12.2.1.1: a completion that the sender did not ask for goes no further than the server.
    pub(super) fn file_notification(
        &self,
        offer: &FileOffer,
        kind: FdDisposition,
        extra: Option<Part>,
    ) -> Request {
        let FdSignalling {
            ids,
            application,
            report_completion,
            ..
        } = &offer.signalling;
        let forward = kind != FdDisposition::Completed || *report_completion;
        self.notification(kind, (&offer.origin, *ids, application), forward, extra)
    }
}
