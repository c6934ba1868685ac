//! The task behind a session: it takes in the dialog, the connection and the bearer.

use std::sync::atomic::Ordering;
use std::time::Duration;

use mbcast_net::Stream;
use mbcast_signalling::{
    BearerKey, Body, DataPayload, Format, Info, Message, Part, Payload, SdsSignalling, mime,
};
use mbcast_sip::{Incoming, Method, Response};
use tokio::io::AsyncRead;
use tokio::time::{Instant, sleep_until};

use super::file::FileSink;
use super::inlet::{Inlet, Input, Piece};
use super::outlet::Frames;
use super::reassembly::{Reassembly, TooLarge};
use super::session::Session;
use crate::radio::{Packet, Tuned, Tuner};
use crate::request::read_body;
use crate::sds::Taken;
use crate::{Emergency, Error, Event, ReceivedSds, Urgency, Via, dialog};

/// The BYE and the last data travel apart, so each is awaited this long after the other has ended.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Driver {
    session: Session,
    /// Whether the user knows of the session, rather than of the one message or file in it.
    visible: bool,
    reassembly: Reassembly,
    /// Signalling that came in a SEND of its own, and awaits its payload (TS 24.582 6.4.1).
    signalling: Option<SdsSignalling>,
    file: Option<FileSink>,
    reason: Option<String>,
}

impl Driver {
    pub(super) fn new(session: Session, file: Option<FileSink>, visible: bool) -> Self {
        let reassembly = Reassembly::default();
        Self {
            session,
            visible,
            reassembly,
            signalling: None,
            file,
            reason: None,
        }
    }

    pub(super) async fn run(
        mut self,
        mut tuner: Tuner,
        stream: Stream,
        frames: Frames,
        refresh: Duration,
    ) {
        let (reader, writer) = tokio::io::split(stream);
        let writing = async {
            frames.write_to(writer).await;
            // What was received before the failure is still to be read.
            std::future::pending().await
        };
        tokio::select! {
            () = writing => {}
            () = self.serve(&mut tuner, Inlet::new(reader), refresh) => {}
        }
        Box::pin(self.finish(tuner)).await;
    }

    async fn serve(
        &mut self,
        tuner: &mut Tuner,
        mut inlet: Inlet<impl AsyncRead + Unpin>,
        refresh: Duration,
    ) {
        let session = self.session.clone();
        let dialog = &session.0.dialog;
        let (mut in_dialog, mut connected) = (true, true);
        let (mut last_input, mut next_refresh) = (Instant::now(), Instant::now() + refresh);
        while in_dialog || connected {
            let repair = self
                .file
                .as_ref()
                .and_then(FileSink::repair_due)
                .filter(|_| connected);
            let deadline = if in_dialog && connected {
                next_refresh
            } else {
                last_input + LINGER
            };
            // Handlers are boxed, so that an idle session does not hold room for them.
            tokio::select! {
                biased;
                incoming = dialog.recv(), if in_dialog => match incoming {
                    Some(incoming) => Box::pin(self.handle_request(incoming, tuner)).await,
                    None => in_dialog = false,
                },
                input = inlet.next(), if connected => match input {
                    Ok(input) => Box::pin(self.handle_input(input)).await,
                    Err(error) => {
                        connected = false;
                        session.0.outlet.abandon();
                        self.reason = self.reason.take().or(in_dialog.then(|| error.to_string()));
                    }
                },
                tuned = tuner.next(session.id()) => {
                    match tuned {
                        Tuned::Joined => self.file.iter_mut().for_each(FileSink::expect_broadcast),
                        Tuned::Packet(packet) => Box::pin(self.handle_packet(&packet)).await,
                    }
                    // Another session may take the subchannel over, and must not keep this one alive.
                    continue;
                }
                () = sleep_until(repair.unwrap_or(deadline)), if repair.is_some() => {
                    if let Some(file) = &mut self.file {
                        Box::pin(file.request_gaps(&session.0.outlet)).await;
                    }
                    continue;
                }
                () = sleep_until(deadline) => {
                    if !(in_dialog && connected) {
                        break;
                    }
                    next_refresh += refresh;
                    dialog::refresh(dialog, refresh);
                }
            }
            last_input = Instant::now();
        }
    }

    async fn finish(mut self, tuner: Tuner) {
        let inner = self.session.0.clone();
        inner.outlet.abandon();
        if !inner.dialog.is_ended() {
            // Without a reason, the server would take it that the user wants no more.
            let bye = (inner.dialog.request(Method::Bye))
                .with_header("Reason", "SIP;cause=480;text=\"media lost\"");
            drop(inner.dialog.send(bye));
        }
        for packet in tuner.drain() {
            self.handle_packet(&packet).await;
        }
        inner.ended.cancel();
        if let Some(file) = self.file {
            file.abandon().await;
        }
        if self.visible {
            inner
                .shared
                .emit(Event::SessionEnded {
                    session: inner.id.clone(),
                    reason: self.reason,
                })
                .await;
        }
    }

    async fn handle_packet(&mut self, packet: &Packet) {
        match Piece::from_bearer(packet) {
            Some(piece) => drop(self.handle_piece(&piece, false).await),
            None => tracing::debug!("dropping a malformed packet from a bearer"),
        }
    }

    async fn handle_input(&mut self, input: Input) {
        let inner = self.session.0.clone();
        match input {
            Input::Response(transaction, status) => inner.outlet.answered(transaction, status),
            Input::UnknownMethod(request) => inner.outlet.respond(request, 501).await,
            Input::Piece(piece, request) => {
                let status = self
                    .handle_piece(
                        &piece,
                        request.is_some_and(|request| request.success_report),
                    )
                    .await;
                if let Some(request) = request {
                    inner.outlet.respond(request, status).await;
                }
            }
        }
    }

    /// Gives the MSRP status that the piece's chunk has earned.
    async fn handle_piece(&mut self, piece: &Piece, report_success: bool) -> u16 {
        let inner = self.session.0.clone();
        if piece.content_type.is_empty() {
            return 200;
        } else if let Some(file) = &mut self.file {
            return file.accept(piece, &inner.outlet).await;
        } else if mime::is(&piece.content_type, mime::FILE) {
            return 415;
        }
        let data = match self.reassembly.accept(piece) {
            Ok(Some(data)) => data,
            Ok(None) => return 200,
            Err(TooLarge) => return 413,
        };
        match self.handle_message(piece, &data).await {
            Ok(Taken::No) => return 403,
            // Our own addition: the server cannot otherwise know that a broadcast arrived.
            Ok(Taken::Silently) if piece.via == Via::Broadcast => {}
            Ok(_) if report_success => {}
            Ok(_) => return 200,
            Err(error) => {
                tracing::warn!(%error, "dropping malformed short data");
                return 400;
            }
        }
        let length = data.len() as u64;
        inner
            .outlet
            .report(&piece.message, 0..length, length, 200)
            .await;
        200
    }

    async fn handle_message(&mut self, last: &Piece, data: &bytes::Bytes) -> Result<Taken, Error> {
        let (shared, mut origin) = (self.session.0.shared.clone(), self.session.origin());
        let body = Body::parse(&last.content_type, data)?;
        match body.get()? {
            Some(Message::Sds(signalling)) => self.signalling = Some(signalling),
            // On a bearer these would be some other member's.
            Some(Message::SdsNotification(_)) if last.via == Via::Unicast => {
                shared.reported(Some(&origin.sender), &body).await?
            }
            _ => {}
        }
        let content = body.get::<DataPayload>()?;
        let Some((content, signalling)) =
            content.and_then(|content| Some((content, self.signalling.take()?)))
        else {
            return Ok(Taken::Silently);
        };
        if let Some(sender) = signalling
            .sender
            .clone()
            .filter(|sender| self.visible && *sender != origin.sender)
        {
            (origin.sender, origin.alias, origin.alert) = (sender, None, false);
        }
        if last.via == Via::Broadcast
            && shared
                .state
                .lock()
                .sent
                .get(&signalling.ids.message)
                .is_some()
        {
            return Ok(Taken::WithNotification);
        }
        let (payloads, via, arrived) = (content.payloads, last.via, last.arrived);
        Ok(shared
            .take_sds(ReceivedSds {
                origin,
                signalling,
                payloads,
                via,
                arrived,
            })
            .await)
    }

    async fn handle_request(&mut self, incoming: Incoming, tuner: &mut Tuner) {
        let session = self.session.clone();
        let ok = Response::new(200);
        let response = match incoming.method() {
            Method::Bye => {
                self.reason = dialog::reason(&incoming);
                return incoming.respond(ok);
            }
            Method::Invite => ok.with_body(mime::SDP, session.0.sdp.encode()),
            Method::Update | Method::Info | Method::Options => ok,
            _ => return incoming.respond(Response::new(501)),
        };
        let parts = read_body(incoming.headers(), incoming.body())
            .and_then(|body| Ok((body.get::<Info>()?, body.get()?, body)));
        let Ok((info, message, body)) = parts else {
            return incoming.respond(Response::new(400));
        };
        if let Ok(Some(key)) = body.get::<BearerKey>() {
            tuner.add_key(&key);
        }
        incoming.respond(response);
        if let Some(change) = info.and_then(|info| Emergency::of(&info, &body)) {
            {
                let urgency = &mut session.0.origin.lock().urgency;
                *urgency = urgency_after(&change, *urgency);
            }
            session.0.shared.emergency_changed(change).await;
        }
        if let Some(Message::Release(release)) = message {
            // 13.2.4.2: the amount that remains goes back as text.
            let remaining = Payload::text(&session.0.remaining.load(Ordering::Relaxed).to_string());
            if let (true, Ok(amount)) = (
                release.query_remaining,
                remaining.and_then(|text| DataPayload::new(vec![text])),
            ) {
                drop(
                    session
                        .0
                        .dialog
                        .send(session.release_information(Part::of(&amount))),
                );
            }
            session
                .0
                .shared
                .emit(Event::Release {
                    session: session.clone(),
                    release,
                })
                .await;
        }
    }
}

fn urgency_after(change: &Emergency, before: Urgency) -> Urgency {
    match (change.emergency, change.imminent_peril, before) {
        (Some(true), ..) | (None, _, Urgency::Emergency) => Urgency::Emergency,
        (_, Some(true), _) | (_, None, Urgency::ImminentPeril) => Urgency::ImminentPeril,
        _ => Urgency::Normal,
    }
}
