//! The requests of a lab user, for benchmarks that need more clients than whole ones would allow.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::ensure;
use mbcast_signalling::{
    Body, DataPayload, Ids, Info, Message, Payload, PayloadType, RequestType, SdsSignalling,
    Service,
};
use mbcast_sip::{Method, Request, Response};

/// The MCData ID of a lab user, counted from 0.
pub(super) fn user(index: usize) -> String {
    format!("sip:user{}@lab.example", index + 1)
}

/// Logs a user on, and affiliates them to the group of all.
pub(super) fn register(index: usize) -> Request {
    let user = user(index);
    Request::new(Method::Register, "sip:lab.example")
        .with_from(&user)
        .with_to(&user)
        .with_header("Expires", 3600)
        .with_contact_user(&format!("user{}", index + 1))
}

/// What addresses short data to the group of all.
pub(super) fn to_all() -> Body {
    let mut info = Info::new(RequestType::GroupSds);
    info.request_uri = Some("sip:all@lab.example".into());
    Body::new().with(&info)
}

/// TS 24.282 9.2.2.2.1.
pub(super) fn short_data(
    sender: usize,
    to: Body,
    ids: Ids,
    text: Vec<u8>,
) -> anyhow::Result<Request> {
    let signalling =
        SdsSignalling::new(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs(), ids);
    let payload = DataPayload::new(vec![Payload::new(PayloadType::Text, text)?])?;
    let (content_type, body) = to.with(&Message::from(signalling)).with(&payload).encode();
    let mut request = Request::new(Method::Message, "sip:mcdata@lab.example")
        .with_from(&user(sender))
        .with_body(&content_type, body)
        .with_header("P-Preferred-Service", Service::Sds.icsi());
    for value in Service::Sds.accept_contact() {
        request = request.with_header("Accept-Contact", value);
    }
    Ok(request)
}

pub(super) fn succeeded(response: Response) -> anyhow::Result<()> {
    ensure!(
        response.is_success(),
        "{} {}",
        response.status(),
        response.warning().as_deref().unwrap_or(response.reason())
    );
    Ok(())
}
