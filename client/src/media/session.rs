use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use mbcast_signalling::{Body, Ids, Info, Message, MsrpSdp, Part, Release, ReleaseKind};
use mbcast_sip::{Dialog, Method, Request};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::outlet::{Chunk, Outlet};
use crate::client::Shared;
use crate::request::{accepted, with_body};
use crate::{Error, Origin, Sds, Urgency};

const CHUNK_BYTES: u64 = 64 * 1024;
/// Chunks that may be unanswered at once.
const WINDOW: usize = 16;
/// How long the answer to a BYE is awaited.
const BYE_WAIT: Duration = Duration::from_secs(3);

/// A short data session (9.2.4). It lasts until either side closes it, not until it is dropped.
#[derive(Clone)]
pub struct Session(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) shared: Arc<Shared>,
    pub(super) dialog: Dialog,
    pub(super) outlet: Outlet,
    pub(super) id: String,
    /// The group, the other user, and the urgency as it now stands.
    pub(super) origin: Mutex<Origin>,
    pub(super) sdp: MsrpSdp,
    pub(super) conversation: Uuid,
    /// The bytes of the messages being sent that have not gone yet.
    pub(super) remaining: AtomicU64,
    pub(super) ended: CancellationToken,
}

impl Session {
    /// The session identity, which the server chose.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// The session's group and urgency. Its `sender` is who invited this client, or whom it invited.
    pub fn origin(&self) -> Origin {
        self.0.origin.lock().clone()
    }

    /// Sends short data to the other participants, and returns once the server has taken it.
    /// All that this client sends in a session is one conversation, unless `sds` names another.
    pub async fn send(&self, sds: &Sds) -> Result<Ids, Error> {
        let (ids, parts) = sds.parts(&self.0.shared.config.user, self.0.conversation)?;
        self.send_parts(ids, parts).await.map(|()| ids)
    }

    /// Raises the session to an emergency or an imminent peril, or ends that (6.2.8.1).
    pub async fn set_urgency(&self, urgency: Urgency) -> Result<(), Error> {
        let (shared, origin) = (&self.0.shared, self.origin());
        let mut info: Info = shared.info();
        info.request_uri = origin.group.clone();
        match (urgency, origin.urgency) {
            (Urgency::Normal, Urgency::ImminentPeril) => info.imminent_peril = Some(false),
            (Urgency::Normal, _) => info.emergency = Some(false),
            _ => urgency.mark(&mut info, false),
        }
        self.request(with_body(
            self.0.dialog.request(Method::Invite),
            &Body::new().with(&self.0.sdp).with(&info),
        ))
        .await?;
        self.0.origin.lock().urgency = urgency;
        match info.emergency {
            Some(true) => shared.enter_emergency(origin.group.as_ref()),
            Some(false) => shared.state.lock().in_emergency = false,
            None => {}
        }
        Ok(())
    }

    /// Asks for more time after the server has given notice of release.
    /// The answer comes as an [`Event::Release`](crate::Event::Release).
    pub async fn request_extension(&self) -> Result<(), Error> {
        self.inform(Part::of(&Message::Release(Release::new(
            ReleaseKind::ExtensionRequest,
        ))))
        .await
    }

    /// As an authorised user, has the server release the session for everyone (13.2.5).
    pub async fn release(&self) -> Result<(), Error> {
        self.inform(Part::of(&Message::Release(Release::new(
            ReleaseKind::AuthorisedUser,
        ))))
        .await
    }

    /// As an authorised user, has the session released after notice to its initiator (13.2.6).
    /// A request for more time comes as an [`Event::Release`](crate::Event::Release).
    pub async fn release_with_notice(&self) -> Result<(), Error> {
        self.inform(Part::of(&Message::Release(Release::new(
            ReleaseKind::Intent,
        ))))
        .await
    }

    /// Grants or refuses such a request for more time.
    pub async fn answer_extension(&self, accepted: bool) -> Result<(), Error> {
        let mut answer = Release::new(ReleaseKind::ExtensionResponse);
        answer.extension_accepted = Some(accepted);
        self.inform(Part::of(&Message::Release(answer))).await
    }

    /// Leaves the session. If this client opened it, that ends it for everyone.
    pub async fn close(&self) {
        self.bye(None).await;
    }

    /// Waits until the session is over.
    pub async fn ended(&self) {
        self.0.ended.cancelled().await;
    }

    pub(crate) async fn send_parts(&self, ids: Ids, parts: [Part; 2]) -> Result<(), Error> {
        let mut body = Body::new();
        body.parts = parts.into();
        self.0.shared.state.lock().sent.entry(ids.message);
        let (content_type, data) = body.encode();
        self.send_stream(ids, &content_type, data.len() as u64, &data[..])
            .await
    }

    /// Sends `total` bytes of `source` as one MSRP message.
    pub(crate) async fn send_stream(
        &self,
        ids: Ids,
        content_type: &str,
        total: u64,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<(), Error> {
        let Inner {
            shared,
            outlet,
            remaining,
            ..
        } = &*self.0;
        let message = &ids.message.simple().to_string();
        let (mut offset, mut buffer, mut answers) =
            (0, vec![0; total.min(CHUNK_BYTES) as usize], VecDeque::new());
        loop {
            remaining.store(total - offset, Ordering::Relaxed);
            let data = &mut buffer[..(total - offset).min(CHUNK_BYTES) as usize];
            source
                .read_exact(data)
                .await
                .map_err(|error| Error::invalid(format!("cannot read all of the file: {error}")))?;
            let chunk = Chunk {
                message,
                content_type: Some(content_type),
                offset,
                total,
                data,
            };
            answers.push_back(shared.patiently(outlet.send(chunk)).await?);
            offset += data.len() as u64;
            let allowed = if offset == total { 0 } else { WINDOW };
            while answers.len() > allowed
                && let Some(answer) = answers.pop_front()
            {
                shared.patiently(answer.accepted()).await?;
            }
            if offset == total {
                remaining.store(0, Ordering::Relaxed);
                return Ok(());
            }
        }
    }

    /// Ends the session of one standalone message or file, saying how that went (9.2.3.2.3).
    pub(crate) async fn conclude(&self, outcome: Result<(), Error>) -> Result<(), Error> {
        self.bye(Some(match outcome {
            Ok(()) => "SIP;cause=200;text=\"transmission succeeded\"",
            Err(_) => "SIP;cause=480;text=\"transmission failed\"",
        }))
        .await;
        outcome
    }

    async fn bye(&self, reason: Option<&str>) {
        let mut request = self.0.dialog.request(Method::Bye);
        if let Some(reason) = reason {
            request = request.with_header("Reason", reason);
        }
        // The session is over for this side whatever the answer.
        let _ = tokio::time::timeout(BYE_WAIT, self.0.dialog.send(request)).await;
    }

    async fn inform(&self, part: Part) -> Result<(), Error> {
        self.request(self.release_information(part)).await
    }

    pub(super) fn release_information(&self, part: Part) -> Request {
        let request = self.0.dialog.request(Method::Info);
        let request = request.with_header("Info-Package", "g.3gpp.mcdata-com-release");
        request
            .with_header("Content-Disposition", "Info-Package")
            .with_body(&part.content_type, part.data)
    }

    async fn request(&self, request: Request) -> Result<(), Error> {
        let pending = self.0.dialog.send(request);
        accepted(
            self.0
                .shared
                .patiently(async { pending.await.map_err(Error::sip) })
                .await?,
        )
        .map(drop)
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Session").field(&self.id()).finish()
    }
}
