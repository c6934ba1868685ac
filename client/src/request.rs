//! Making SIP requests, and seeing them through a loss of the server.

use std::sync::Arc;

use mbcast_signalling::{Body, Info, Part, Service, Warning, mime};
use mbcast_sip::{Headers, Method, Request, Response};
use tokio::sync::oneshot;

use crate::client::Shared;
use crate::log_on::Link;
use crate::retry::persist;
use crate::{Error, Event};

/// Beyond this many unanswered reports, new ones are not repeated.
const MAX_REPORTS: usize = 4096;

pub(crate) fn accepted(response: Response) -> Result<Response, Error> {
    if response.is_success() {
        Ok(response)
    } else {
        Err(Error::refusal(&response))
    }
}

pub(crate) fn with_body(request: Request, body: &Body) -> Request {
    let (content_type, data) = body.encode();
    request.with_body(&content_type, data)
}

pub(crate) fn read_body(headers: &Headers, data: &bytes::Bytes) -> Result<Body, Error> {
    Ok(Body::parse(
        headers.content_type().unwrap_or_default(),
        data,
    )?)
}

impl Shared {
    /// Parameters that name this client.
    pub(crate) fn info(&self) -> Info {
        let mut info = Info::default();
        info.client_id = Some(self.client_urn());
        info
    }

    /// Parameters of a request about the user.
    pub(crate) fn own_info(&self) -> Info {
        let mut info = self.info();
        info.request_uri = Some(self.config.user.clone());
        info
    }

    /// A request to the server's public service identity (6.2.4.1).
    pub(crate) fn addressed(&self, method: Method, service: Service, body: &Body) -> Request {
        let mut request = Request::new(method, &self.config.service)
            .with_from(self.config.sip_identity())
            .with_header("P-Preferred-Service", service.icsi());
        for value in service.accept_contact() {
            request = request.with_header("Accept-Contact", value);
        }
        self.with_token(with_body(request, body))
    }

    /// The server cannot tie a request to the log-on if it comes through a proxy that is not
    /// trusted, or has moved from UDP to a connection. It then needs the token. That goes in the
    /// mcdata-info, as Kamailio's usual checks drop a request with `Authorization: Bearer`.
    fn with_token(&self, request: Request) -> Request {
        let body = || {
            let state = self.state.lock();
            let token = state.shows_token.then(|| state.token.clone())?;
            drop(state);
            let mut body = read_body(request.headers(), request.body()).ok()?;
            let mut info: Info = body.get().ok()??;
            info.access_token = Some(token);
            *body.parts.iter_mut().find(|part| part.is(mime::INFO))? = Part::of(&info);
            Some(body)
        };
        match body() {
            Some(body) => with_body(request, &body),
            None => request,
        }
    }

    /// Whether a request that is made from now on carries the token.
    pub(crate) fn shows_token(&self) -> bool {
        self.state.lock().shows_token
    }

    /// Whether `response` calls for its request to be made again with the token, which all now get.
    /// `shown` is whether that request had it, as several without it may be under way at once.
    pub(crate) fn must_show_token(&self, response: &Response, shown: bool) -> bool {
        let unknown = is_unknown_user(response);
        self.state.lock().shows_token |= unknown;
        unknown && !shown
    }

    pub(crate) fn message(&self, service: Service, body: &Body) -> Request {
        self.addressed(Method::Message, service, body)
    }

    /// Runs `work` for as long as the client's patience, and the client, last.
    pub(crate) fn patiently<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> impl Future<Output = Result<T, Error>> {
        let limited = tokio::time::timeout(self.config.patience, Box::pin(work));
        async {
            let outcome = self
                .stop
                .run_until_cancelled(limited)
                .await
                .ok_or(Error::Closed)?;
            outcome.unwrap_or(Err(Error::Timeout))
        }
    }

    /// Waits until the client is logged on.
    pub(crate) async fn link(&self) -> Result<Link, Error> {
        let mut link = self.link.subscribe();
        link.wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|link| link.clone())
            .ok_or(Error::Closed)
    }

    /// The final response to `request`, which is sent again after a new log-on if need be.
    /// Every request of ours is safe to repeat: messages and reports carry their identifiers.
    pub(crate) async fn exchange(&self, request: &Request) -> Result<Response, Error> {
        self.patiently(async {
            let mut known = true;
            loop {
                let link = self.link().await?;
                let request = self.with_token(request.clone());
                match self.endpoint.send(request, &link.flow).await {
                    Ok(response) if known && is_unknown_user(&response) => {
                        // The warning may as well be about the recipient, so the connection and
                        // its sessions are kept.
                        known = false;
                        self.state.lock().shows_token = true;
                        if Box::pin(self.restore(&link.flow)).await.is_ok() {
                            self.repeat_location(&link.flow);
                            continue;
                        }
                    }
                    Ok(response) => return Ok(response),
                    Err(error) if is_lost(&error) => {}
                    Err(error) => return Err(Error::sip(error)),
                }
                self.lose(&link);
            }
        })
        .await
    }

    pub(crate) async fn send(&self, request: Request) -> Result<Response, Error> {
        accepted(self.exchange(&request).await?)
    }

    /// Sends a request that is answered by a request from the server, which `answer` is told of.
    pub(crate) async fn ask<T>(
        &self,
        request: Request,
        answer: oneshot::Receiver<T>,
    ) -> Result<T, Error> {
        self.send(request).await?;
        self.patiently(async { answer.await.map_err(|_| Error::Closed) })
            .await
    }

    /// Sends a request that nobody awaits, in call order, and queues `then` once it is accepted.
    pub(crate) fn report(self: &Arc<Self>, request: Request, then: Option<Event>) {
        let link = self.link.borrow().clone();
        let first = link.map(|link| self.endpoint.send(request.clone(), &link.flow));
        if self.reports.len() >= MAX_REPORTS {
            return;
        }
        let (shared, then) = (self.clone(), then.map(Box::new));
        self.spawn(self.reports.track_future(async move {
            let outcome = match first {
                Some(pending) => pending
                    .await
                    .map_err(Error::sip)
                    .and_then(accepted)
                    .map(drop),
                None => Err(Error::Timeout),
            };
            let worth_repeating = |error: &Error| {
                error.is_transient() || error.warning_code() == Some(Warning::W141.code())
            };
            let outcome = match outcome {
                Err(error) if worth_repeating(&error) => {
                    Box::pin(persist(|| shared.send(request.clone())))
                        .await
                        .map(drop)
                }
                outcome => outcome,
            };
            match (outcome, then) {
                (Err(error), _) => tracing::warn!(%error, "a report to the server failed"),
                (Ok(()), Some(event)) => drop(shared.events.send(event).await),
                (Ok(()), None) => {}
            }
        }));
    }
}

fn is_unknown_user(response: &Response) -> bool {
    response.warning().and_then(|text| Warning::code_in(&text)) == Some(Warning::W141.code())
}

fn is_lost(error: &mbcast_sip::Error) -> bool {
    use mbcast_sip::Error::{Closed, Connect, Timeout};
    matches!(error, Closed | Connect(..) | Timeout)
}
