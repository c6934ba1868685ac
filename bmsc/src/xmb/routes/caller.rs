//! Who is calling (TS 29.116 7.2), and which of their resources the path names.

use std::collections::HashMap;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use axum::extract::{FromRequestParts, Path};
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use mbcast_access::Scope;
use mbcast_net::Peer;
use mbcast_xmb::{ServiceId, SessionId};

use crate::xmb::Shared;
use crate::xmb::catalog::Catalog;
use crate::xmb::refusal::Refusal;
use crate::xmb::service::ServiceEntry;
use crate::xmb::session::SessionEntry;

/// The content provider of a caller that gives no name in lab mode.
const LAB_PROVIDER: &str = "lab";

/// The variable segments of a request's path.
pub(super) struct Segments(HashMap<String, String>);

impl Segments {
    pub(super) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// A segment that cannot be parsed names nothing that exists.
    pub(super) fn get<T: FromStr>(&self, name: &str) -> Result<T, Refusal> {
        self.0
            .get(name)
            .and_then(|text| text.parse().ok())
            .ok_or_else(|| Refusal::not_found(name))
    }
}

impl FromRequestParts<Arc<Catalog>> for Segments {
    type Rejection = Refusal;

    async fn from_request_parts(
        parts: &mut Parts,
        catalog: &Arc<Catalog>,
    ) -> Result<Self, Refusal> {
        let path = Path::from_request_parts(parts, catalog).await;
        path.map(|Path(segments)| Self(segments))
            .map_err(|_| Refusal::malformed("the path is not UTF-8"))
    }
}

/// An authenticated content provider and its request.
pub(super) struct Caller {
    pub(super) catalog: Arc<Catalog>,
    pub(super) provider: String,
    pub(super) address: IpAddr,
    pub(super) path: Segments,
}

impl Caller {
    pub(super) fn shared(&self) -> &Shared {
        &self.catalog.shared
    }

    pub(super) fn service(&self) -> Result<Arc<ServiceEntry>, Refusal> {
        self.catalog
            .service(&self.provider, ServiceId(self.path.get("service")?))
    }

    pub(super) fn session(&self) -> Result<Arc<SessionEntry>, Refusal> {
        let id = SessionId {
            service: ServiceId(self.path.get("service")?),
            session: self.path.get("session")?,
        };
        self.catalog.session(&self.provider, id)
    }
}

impl FromRequestParts<Arc<Catalog>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(
        parts: &mut Parts,
        catalog: &Arc<Catalog>,
    ) -> Result<Self, Refusal> {
        let shared = &catalog.shared;
        let peer = (parts.extensions.get::<Peer>())
            .ok_or_else(|| unauthorised("the connection is unknown"))?;
        let (address, provider) = (peer.host(), provider(shared, peer, &parts.headers)?);
        if !shared.lab && !shared.requests.admits(&provider, Instant::now()) {
            let why = "too many requests from this content provider";
            return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "rate", why));
        }
        let path = Segments::from_request_parts(parts, catalog).await?;
        Ok(Self {
            catalog: catalog.clone(),
            provider,
            address,
            path,
        })
    }
}

/// The content provider that a request's certificate and token name.
pub(super) fn provider(
    shared: &Shared,
    peer: &Peer,
    headers: &HeaderMap,
) -> Result<String, Refusal> {
    if shared.mutual && peer.names.is_empty() {
        return Err(unauthorised("a client certificate is required"));
    }
    let token = shared.verifier.verify_bearer(headers, Scope::Xmb);
    let provider = match (token, peer.names.first()) {
        // Or a stolen token and anybody's certificate would do.
        (Ok(holder), _) if shared.mutual => (peer.names.iter())
            .find(|name| name.eq_ignore_ascii_case(&holder.subject))
            .ok_or_else(|| unauthorised("the token is not for the certificate's holder"))?
            .clone(),
        (Ok(holder), _) => holder.subject,
        // Domain-based authorisation: the name in the certificate is the content provider.
        (Err(_), Some(name)) if !headers.contains_key(header::AUTHORIZATION) => name.clone(),
        (Err(_), _) if shared.lab => LAB_PROVIDER.to_owned(),
        (Err(error), _) => return Err(unauthorised(error)),
    };
    let listed = &shared.config.providers;
    if !shared.lab && !listed.is_empty() && !listed.contains(&provider) {
        return Err(unauthorised(
            "the operator has not listed this content provider",
        ));
    }
    Ok(provider)
}

/// The specification has 401 for a failed authorisation too.
fn unauthorised(why: impl std::fmt::Display) -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, "credentials", why)
}
