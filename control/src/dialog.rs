//! What the dialogs of sessions, of IP connectivity and with partners have in common: the
//! invitation, the session timer (RFC 4028) and `Resource-Priority`.

use std::time::Duration;

use mbcast_signalling::{Body, Format, Service, Warning};
use mbcast_sip::{Dialog, Error, Headers, Method, Request, Response};

use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Target, Template, Urgency};

/// How long an invitation may ring. TDU2 gives a user 60 s to decide.
pub(crate) const RINGING: Duration = Duration::from_secs(64);
/// RFC 4028 recommends this interval, and sets this least one.
const SESSION_SECONDS: u32 = 1800;
const MIN_SESSION_SECONDS: u32 = 90;

/// What the INVITEs of one communication say, whichever device they go to.
pub(crate) struct Invitation<'a> {
    pub(crate) service: Service,
    /// The user part of the session identity.
    pub(crate) session: &'a str,
    /// The SIP identity of the user who started it.
    pub(crate) inviter: &'a Id,
    pub(crate) urgency: Urgency,
}

impl Invitation<'_> {
    /// Sends the INVITE at once. It is cancelled when the result is dropped.
    pub(crate) fn send(
        &self,
        node: &Node,
        target: &Target,
        template: &Template,
    ) -> impl Future<Output = Result<(Dialog, Response), Error>> + use<> {
        let request = node.request(Method::Invite, target, self.service, template);
        let request = as_focus(request, self.service)
            .with_contact_user(self.session)
            .with_header("Referred-By", format_args!("<{}>", self.inviter));
        let request = prioritise(node, request, self.urgency, false);
        let answer = tokio::time::timeout(RINGING, node.endpoint.invite(request, &target.flow));
        async { answer.await.unwrap_or(Err(Error::Timeout)) }
    }
}

/// Whether a BYE says that its user chose to leave. A client, a proxy or another node that has lost
/// the session gives some other reason.
pub(crate) fn is_users_wish(bye: &Headers) -> bool {
    const CHOSEN: [(&str, u16); 4] = [
        ("SIP", 200),
        ("SIP", 603),
        ("Q.850", 16),
        ("RELEASE_CAUSE", 1),
    ];
    let mut reasons = bye.reasons().peekable();
    reasons.peek().is_none()
        || reasons.any(|(protocol, cause)| {
            (CHOSEN.iter())
                .any(|(name, number)| name.eq_ignore_ascii_case(protocol) && cause == Some(*number))
        })
}

fn focus_parameters(service: Service) -> String {
    format!("{};isfocus", service.contact_parameters())
}

/// Marks an INVITE as the controlling function's, and offers a session timer.
pub(crate) fn as_focus(request: Request, service: Service) -> Request {
    request
        .with_contact_params(&focus_parameters(service))
        .with_header("Supported", "timer")
        .with_header("Session-Expires", SESSION_SECONDS)
}

/// Marks the 200 to a caller as the controlling function's, with the session identity.
pub(crate) fn answer_as_focus(
    node: &Node,
    response: Response,
    service: Service,
    session: &str,
) -> Response {
    response
        .with_contact_user(session)
        .with_contact_params(&focus_parameters(service))
        .with_header("P-Asserted-Identity", &node.asserted)
}

/// The SDP offer in a request's body, if it has one.
pub(crate) fn offer_in<T: Format>(body: &Body) -> Result<Option<T>, Refusal> {
    body.get()
        .map_err(|error| Refusal::new(488, error.to_string()))
}

/// The SDP offer of an INVITE that starts a dialog.
pub(crate) fn first_offer_in<T: Format>(body: &Body) -> Result<T, Refusal> {
    offer_in(body)?.ok_or_else(|| Refusal::new(488, "the request has no SDP offer"))
}

/// Empty if it cannot be read.
pub(crate) fn body_in(response: &Response) -> Body {
    let content_type = response.headers().content_type().unwrap_or_default();
    Body::parse(content_type, response.body()).unwrap_or_default()
}

pub(crate) fn warning_in(response: &Response) -> Option<Warning> {
    Warning::new(Warning::code_in(response.headers().get("Warning")?)?)
}

fn asked_seconds(headers: &Headers) -> Option<u32> {
    let value = headers.get("Session-Expires")?;
    value.split(';').next()?.trim().parse().ok()
}

/// RFC 4028 9.
pub(crate) fn check_session_timer(headers: &Headers) -> Result<(), Refusal> {
    match asked_seconds(headers) {
        Some(seconds) if seconds < MIN_SESSION_SECONDS => {
            Err(Refusal::new(422, "").with_header("Min-SE", MIN_SESSION_SECONDS))
        }
        _ => Ok(()),
    }
}

/// How long the dialog lasts without a refresh, if a request or an answer asks for a timer.
pub(crate) fn session_interval(headers: &Headers) -> Option<Duration> {
    let seconds = asked_seconds(headers)?.max(MIN_SESSION_SECONDS);
    Some(Duration::from_secs(seconds.into()))
}

/// The 200 to an INVITE or UPDATE, whose sender is left to refresh the session.
pub(crate) fn acceptance(interval: Option<Duration>) -> Response {
    match interval {
        Some(interval) => Response::new(200)
            .with_header("Require", "timer")
            .with_header("Session-Expires", refreshed_by_sender(interval)),
        None => Response::new(200),
    }
}

fn refreshed_by_sender(interval: Duration) -> String {
    format!("{};refresher=uac", interval.as_secs())
}

/// Whether the answer to our INVITE makes us the one who refreshes the session.
pub(crate) fn leaves_refreshing(answer: &Headers) -> bool {
    let timer = answer.get("Session-Expires");
    timer.is_some_and(|value| value.contains("uac"))
}

/// RFC 4028 7.4. A refresh that fails ends the dialog.
pub(crate) async fn keep_refreshing(dialog: Dialog, interval: Duration) {
    loop {
        tokio::time::sleep(interval / 2).await;
        let update = (dialog.request(Method::Update))
            .with_header("Supported", "timer")
            .with_header("Session-Expires", refreshed_by_sender(interval));
        if dialog.send(update).await.is_err() {
            return;
        }
    }
}

/// A raised `Resource-Priority` needs the indicator or the state that goes with it.
pub(crate) fn check_resource_priority(
    node: &Node,
    request: &Request,
    granted: Urgency,
) -> Result<(), Refusal> {
    let claims = |urgency| {
        let value = node.config.resource_priority.of(urgency);
        let mut named = request.headers().list("Resource-Priority");
        named.any(|named| named.eq_ignore_ascii_case(value))
    };
    let mut raised = [Urgency::ImminentPeril, Urgency::Emergency].into_iter();
    if raised.any(|urgency| urgency > granted && claims(urgency)) {
        return Err(Refusal::forbidden(
            "that resource priority needs an emergency or imminent peril",
        ));
    }
    Ok(())
}

/// Adds `Resource-Priority`. The normal value is only sent to say that a raised one is over.
pub(crate) fn prioritise(
    node: &Node,
    request: Request,
    urgency: Urgency,
    changed: bool,
) -> Request {
    if urgency == Urgency::Normal && !changed {
        return request;
    }
    request.with_header(
        "Resource-Priority",
        node.config.resource_priority.of(urgency),
    )
}
