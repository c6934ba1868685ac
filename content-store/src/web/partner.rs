//! What a partner's content server may ask: a file that it was offered, and the removal of a copy.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::routing::get;
use http::{Method, StatusCode};
use mbcast_net::Peer;

use super::download::serve_file;
use super::{Answer, Refusal, Service, no_content, query};
use crate::{Cause, Error, FileId};

pub(crate) const PARTNER_PATH: &str = "/interconnection/file";

impl Service {
    pub(crate) fn partner_routes(self: &Arc<Self>, partner: &str) -> Router {
        let (service, partner) = (self.clone(), partner.to_owned());
        let handler = move |request: Request| async move {
            let witness = super::audit::Witness::of(&service, &request);
            service.conclude(witness, serve(&service, &partner, request).await)
        };
        Router::new().route(PARTNER_PATH, get(handler.clone()).delete(handler))
    }
}

async fn serve(service: &Service, partner: &str, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let peer = head.extensions.get::<Peer>();
    if !peer.is_some_and(|peer| peer.names.iter().any(|name| name == partner)) {
        return Err(Refusal::forbidden("the certificate is not the partner's"));
    }
    let url = query(&head.uri, "url").ok_or_else(|| Refusal::malformed("`url` is missing"))?;
    if head.method == Method::DELETE {
        let copy = FileId::of_copy(partner, &url);
        service
            .files
            .remove(copy, Cause::Removed { by: None })
            .await?;
        return no_content();
    }
    match service.files.shared(partner, &url).await {
        // Not 404, which a wrong address would also give, and which must not cost the partner its copy.
        Err(Error::NotFound) => Err(Refusal::new(
            StatusCode::GONE,
            "not_found",
            "no such file is on offer to this partner",
        )),
        found => serve_file(service, &head, &found?, None, false).await,
    }
}
