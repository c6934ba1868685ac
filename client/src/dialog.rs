//! What sessions and IP tunnels share: the INVITE, its answer, and the session timer (RFC 4028).

use std::time::Duration;

use mbcast_signalling::{Body, Part, Service, Warning};
use mbcast_sip::{Dialog, Flow, Headers, Incoming, Method, Response};

use crate::addressing::Addressing;
use crate::{Error, Origin, Target, Urgency};

/// RFC 4028 §4 recommends this interval.
const SESSION_EXPIRES: u64 = 1800;

impl Addressing<'_> {
    /// Sends an INVITE with `sdp` and any `other` part, and waits up to `wait` for each answer.
    pub(crate) async fn invite(
        &mut self,
        flow: &Flow,
        sdp: Part,
        other: Option<Part>,
        wait: Duration,
    ) -> Result<(Dialog, Response), Error> {
        let (shared, service) = (self.shared, self.kind.service());
        loop {
            let mut body = Body::new().with_part(sdp.clone());
            body.parts
                .extend(self.parts().into_iter().chain(other.clone()));
            let shown = shared.shows_token();
            let request = shared
                .addressed(Method::Invite, service, &body)
                .with_contact_params(service.contact_parameters())
                .with_header("Supported", "timer")
                .with_header("Session-Expires", SESSION_EXPIRES);
            match tokio::time::timeout(wait, shared.endpoint.invite(request, flow))
                .await
                .map_err(|_| Error::Timeout)?
            {
                Err(mbcast_sip::Error::Rejected(response)) if self.redirects(&response)? => {}
                Err(mbcast_sip::Error::Rejected(response))
                    if shared.must_show_token(&response, shown) => {}
                outcome => {
                    let (dialog, response) = outcome.map_err(Error::sip)?;
                    return self.redirects(&response).map(|_| (dialog, response));
                }
            }
        }
    }

    /// The other side of a communication that this client opened.
    pub(crate) fn other_side(&self) -> Origin {
        let user = match &self.envelope.target {
            Target::User(user) => Some(user.clone()),
            _ => self.resolved.clone(),
        };
        Origin {
            sender: user.unwrap_or_default(),
            group: self.envelope.group_id().cloned(),
            urgency: Urgency::of(&self.info),
            ..Origin::default()
        }
    }
}

/// Answers an INVITE with `sdp`. Gives nothing if it was cancelled meanwhile.
pub(crate) fn accept(
    incoming: Incoming,
    service: Service,
    sdp: Part,
) -> Option<(Dialog, Duration)> {
    let refresh = refresh_interval(incoming.headers());
    let response = Response::new(200)
        .with_contact_params(service.contact_parameters())
        .with_header("Require", "timer")
        .with_header(
            "Session-Expires",
            format_args!("{};refresher=uas", 2 * refresh.as_secs()),
        )
        .with_body(&sdp.content_type, sdp.data);
    Some((incoming.accept(response).ok()?, refresh))
}

pub(crate) fn decline(incoming: Incoming, warning: Warning) {
    incoming.respond(
        Response::new(warning.status()).with_header("Warning", warning.header("client.invalid")),
    );
}

/// Half of the session interval, which is at least 90 s (RFC 4028 §4, §7.2).
pub(crate) fn refresh_interval(headers: &Headers) -> Duration {
    let stated = headers
        .get("Session-Expires")
        .and_then(|value| value.split(';').next()?.trim().parse().ok());
    Duration::from_secs(stated.unwrap_or(SESSION_EXPIRES).clamp(90, SESSION_EXPIRES) / 2)
}

/// Keeps the session for another two of `interval`. A failure ends the dialog.
pub(crate) fn refresh(dialog: &Dialog, interval: Duration) {
    let request = dialog
        .request(Method::Update)
        .with_header("Supported", "timer");
    drop(dialog.send(request.with_header(
        "Session-Expires",
        format_args!("{};refresher=uac", 2 * interval.as_secs()),
    )));
}

/// The words in a BYE's `Reason`.
pub(crate) fn reason(bye: &Incoming) -> Option<String> {
    bye.headers()
        .get("Reason")
        .map(|reason| reason.split('"').nth(1).unwrap_or(reason).to_owned())
}
