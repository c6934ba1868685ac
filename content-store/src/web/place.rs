//! Paths and URLs in the message store, which lead only into the caller's own account.

use std::borrow::Cow;

use http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Refusal, Service};
use crate::Error;
use crate::messages::Payload;

/// `/nms/{apiVersion}/{storeName}/`, which the account follows.
pub(super) const ROOT: &str = "/nms/v1/mcdata/";
const SEGMENT_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'~');

/// A path in the message store, decoded, that is known to lead into the caller's own account.
pub(super) struct Place<'a> {
    pub(super) account: String,
    /// The segments after the account.
    pub(super) rest: Vec<Cow<'a, str>>,
}

impl<'a> Place<'a> {
    pub(super) fn of(service: &Service, head: &'a Parts) -> Result<Self, Refusal> {
        Self::parse(service.user(&head.headers)?, head.uri.path())
    }

    fn parse(user: String, path: &'a str) -> Result<Self, Refusal> {
        let mut segments = path
            .strip_prefix(ROOT)
            .unwrap_or_default()
            .split('/')
            .map(|segment| percent_decode_str(segment).decode_utf8_lossy());
        if segments.next().is_none_or(|account| account != user) {
            return Err(Refusal::forbidden(
                "that is not in your message store account",
            ));
        }
        Ok(Self {
            account: user,
            rest: segments.collect(),
        })
    }

    pub(super) fn object(&self) -> Result<u64, Refusal> {
        self.rest
            .get(1)
            .and_then(|id| id.parse().ok())
            .ok_or_else(no_object)
    }

    pub(super) async fn payload(&self, service: &Service) -> Result<Payload, Refusal> {
        let index = match self.rest.get(2..).unwrap_or_default() {
            [last] if last == "payload" => None,
            [parts, index] if parts == "payloadParts" => {
                Some(index.parse().map_err(|_| no_object())?)
            }
            _ => return Err(no_object()),
        };
        service
            .messages
            .payload(&self.account, self.object()?, index)
            .await
            .map_err(of_object)
    }
}

pub(super) fn no_object() -> Refusal {
    Refusal::not_found("no such object or part")
}

pub(super) fn of_object(error: Error) -> Refusal {
    if error == Error::NotFound {
        no_object()
    } else {
        error.into()
    }
}

pub(super) fn object_url(service: &Service, account: &str, id: u64) -> String {
    format!(
        "{}{ROOT}{}/objects/{id}",
        service.base_url,
        utf8_percent_encode(account, SEGMENT_ESCAPES)
    )
}

/// The payload that `url` names in `user`'s account, for an upload by reference.
pub(super) async fn payload_at(
    service: &Service,
    user: &str,
    url: &str,
) -> Result<Payload, Refusal> {
    // TS 24.282 10.2.2.1 note 3 writes the URL without its scheme.
    let schemeless = &service.base_url[service.base_url.find("//").unwrap_or(0)..];
    let path = url
        .strip_prefix(&service.base_url)
        .or_else(|| url.strip_prefix(schemeless));
    Place::parse(user.into(), path.unwrap_or_default())?
        .payload(service)
        .await
}
