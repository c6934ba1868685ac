//! Refused credentials and removed files, for the audit log.

use std::net::IpAddr;

use axum::extract::Request;
use http::{HeaderValue, Method, StatusCode, Uri, header};
use mbcast_access::{AuditEntry, Scope};
use mbcast_net::Peer;

use super::Service;

/// A request in progress. It is recorded when this is dropped, so also if its caller hangs up.
pub(super) struct Witness<'a> {
    service: &'a Service,
    method: Method,
    uri: Uri,
    peer: Option<(IpAddr, Option<String>)>,
    authorization: Option<HeaderValue>,
    status: Option<StatusCode>,
}

impl<'a> Witness<'a> {
    pub(super) fn of(service: &'a Service, request: &Request) -> Self {
        let peer = request.extensions().get::<Peer>();
        Self {
            service,
            method: request.method().clone(),
            uri: request.uri().clone(),
            peer: peer.map(|peer| (peer.addr.ip().to_canonical(), peer.names.first().cloned())),
            authorization: request.headers().get(header::AUTHORIZATION).cloned(),
            status: None,
        }
    }

    pub(super) fn saw(mut self, status: StatusCode) {
        self.status = Some(status);
    }
}

impl Drop for Witness<'_> {
    fn drop(&mut self) {
        let status = self.status.map(|status| status.as_u16());
        let removal = self.method == Method::DELETE && !self.uri.path().starts_with("/nms/");
        if !removal && !matches!(status, Some(401 | 403)) {
            return;
        }
        let verifier = &self.service.verifier;
        let token = self.authorization.take();
        let headers = (token
            .into_iter()
            .map(|token| (header::AUTHORIZATION, token)))
        .collect();
        let holder = verifier.verify_bearer(&headers, Scope::User).ok();
        let (from, certified) = self.peer.take().unzip();
        // The query is left out, as it may hold a file's key.
        let mut entry = AuditEntry::new("files", format!("{} {}", self.method, self.uri.path()));
        entry.who = holder.map(|holder| holder.subject).or(certified.flatten());
        (entry.from, entry.status, entry.refused) = (from, status, status >= Some(400));
        verifier.audit().record(entry);
    }
}
