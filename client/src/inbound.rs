//! Requests from the server.

use std::sync::Arc;
use std::time::Instant;

use mbcast_signalling::{Body, DataPayload, Info, Location, MbmsUsage, Message, RequestType, mime};
use mbcast_sip::{Incoming, Method, Response};

use crate::client::Shared;
use crate::request::read_body;
use crate::sds::Taken;
use crate::{Emergency, Error, Event, Origin, ReceivedSds, Via};

/// The answer of a client that cannot take something now (6.2.4.2).
pub(crate) const UNAVAILABLE: u16 = 480;

impl Shared {
    /// Serves requests until the client closes, and then closes its sockets and its state folder.
    pub(crate) async fn serve(self: Arc<Self>, mut events: mbcast_sip::Events) {
        let serving = async {
            while let Some(event) = events.recv().await {
                match event {
                    // Boxed, so that an idle client does not hold room for it.
                    mbcast_sip::Event::Request(incoming) => Box::pin(self.handle(incoming)).await,
                    mbcast_sip::Event::Closed(connection) => self.connection_closed(connection),
                    _ => {}
                }
            }
        };
        self.stop.run_until_cancelled(serving).await;
        self.close();
        self.endpoint.shutdown().await;
    }

    async fn handle(self: &Arc<Self>, incoming: Incoming) {
        let arrived = Instant::now();
        // Only a UDP client listens, and it believes nobody but its server. The last one
        // may not know yet that it was left, and must keep what it has to deliver.
        if self.state.lock().log_on.server != Some(incoming.source().ip()) {
            return incoming.respond(Response::new(UNAVAILABLE));
        }
        let status = match (
            incoming.method(),
            read_body(incoming.headers(), incoming.body()),
        ) {
            (Method::Invite, Ok(body)) => return self.invited(incoming, body),
            (Method::Message, Ok(body)) => self.handle_message(&incoming, body, arrived).await,
            (Method::Invite | Method::Message, Err(error)) => Err(error),
            (Method::Options, _) => Ok(200),
            _ => {
                return incoming.respond(
                    Response::new(405)
                        .with_header("Allow", "INVITE, ACK, CANCEL, BYE, MESSAGE, OPTIONS"),
                );
            }
        };
        match status {
            Ok(status) => incoming.respond(Response::new(status)),
            Err(error) => refuse(incoming, &error),
        }
    }

    /// Tells the kinds of MESSAGE apart by their parts (6.2.1.1), and gives the status to answer with.
    async fn handle_message(
        self: &Arc<Self>,
        incoming: &Incoming,
        body: Body,
        arrived: Instant,
    ) -> Result<u16, Error> {
        let info = body.get::<Info>()?.unwrap_or_default();
        if let Some(message) = body.get()? {
            return self.handle_signalling(message, &info, body, arrived).await;
        }
        if let Some(usage) = body.get::<MbmsUsage>()? {
            let announcer = incoming
                .headers()
                .address("P-Asserted-Identity")
                .map(|address| address.uri());
            self.announced(
                &usage,
                body.get()?,
                announcer.unwrap_or(&self.config.service),
            );
        } else if let Some(emergency) = Emergency::of(&info, &body) {
            if !(self.is_receiving() && self.emergency_changed(emergency).await) {
                return Ok(UNAVAILABLE);
            }
        } else if info.request_type == Some(RequestType::DiscoveryResponse) {
            let url = info
                .controller_psi
                .ok_or(Error::protocol("the content server is not named"))?;
            for waiting in self.state.lock().awaiting_discovery.drain(..) {
                let _ = waiting.send(url.clone());
            }
        } else {
            match body.get()? {
                Some(Location::Request { id, .. }) => self.report_location(Some(id)),
                Some(Location::Configuration { .. }) => self.report_location(None),
                _ => return Ok(415),
            }
        }
        Ok(200)
    }

    async fn handle_signalling(
        self: &Arc<Self>,
        message: Message,
        info: &Info,
        body: Body,
        arrived: Instant,
    ) -> Result<u16, Error> {
        match message {
            Message::Sds(signalling) => {
                let content = body
                    .get::<DataPayload>()?
                    .ok_or(Error::protocol("short data has no payload"))?;
                let (origin, payloads) = (Origin::of(info), content.payloads);
                let sds = ReceivedSds {
                    origin,
                    signalling,
                    payloads,
                    via: Via::Unicast,
                    arrived,
                };
                if self.take_sds(sds).await == Taken::No {
                    return Ok(UNAVAILABLE);
                }
            }
            Message::Fd(offer) => {
                self.state.lock().offered_url = offer.file_url().map(str::to_owned);
                return self.file_offered(body).await;
            }
            Message::SdsNotification(_) | Message::FdNotification(_) => {
                // A lone notification is relayed as it was written (12.2.3), so only the server's
                // word on who sent it counts.
                let mut body = body;
                if let Some(notifier) = &info.calling_user
                    && body.parts_of(mime::SIGNALLING).count() == 1
                    && let Some(part) = body.parts.iter_mut().find(|part| part.is(mime::SIGNALLING))
                {
                    part.data = mbcast_signalling::set_sender(&part.data, notifier)?;
                }
                self.reported(info.calling_user.as_deref(), &body).await?
            }
            Message::FdNetworkNotification(gone) => {
                for ((message, sender), download) in &self.state.lock().downloads {
                    if *message == gone.ids.message
                        && info
                            .calling_user
                            .as_ref()
                            .is_none_or(|named| named == sender)
                    {
                        download.cancel();
                    }
                }
                self.emit(Event::FileGone {
                    ids: gone.ids,
                    reason: gone.kind,
                })
                .await;
            }
            Message::DeferredResponse(files) => {
                for waiting in self.state.lock().awaiting_deferred.drain(..) {
                    let _ = waiting.send(files.clone());
                }
            }
            Message::Termination(termination) => {
                self.emit(Event::Termination(termination)).await;
            }
            _ => return Ok(488),
        }
        Ok(200)
    }
}

/// Answers a request that cannot be served, and says why.
pub(crate) fn refuse(incoming: Incoming, error: &Error) {
    tracing::warn!(%error, method = %incoming.method(), "refusing a request from the server");
    let response = match error {
        Error::Format(_) | Error::Protocol(_) => {
            let status = if *incoming.method() == Method::Invite {
                488
            } else {
                400
            };
            Response::new(status).with_warning("client.invalid", &error.to_string())
        }
        _ => Response::new(UNAVAILABLE),
    };
    incoming.respond(response);
}
