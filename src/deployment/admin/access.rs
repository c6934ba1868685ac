//! Who is calling, and whether their role is enough.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, StatusCode, header};
use mbcast_access::{Scope, TokenError};
use serde_json::{Value, json};

use super::{Refusal, Shared};

pub(super) const VIEWER: usize = 0;
pub(super) const ADMIN: usize = 2;
const ROLES: [(&str, Scope); 3] = [
    ("viewer", Scope::Viewer),
    ("operator", Scope::Operator),
    ("admin", Scope::Admin),
];

/// The name of a caller who has at least this role.
pub(super) struct Holder<const ROLE: usize>(pub(super) String);

impl<const ROLE: usize> FromRequestParts<Arc<Shared>> for Holder<ROLE> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Refusal> {
        match shared.verifier.verify_bearer(&parts.headers, ROLES[ROLE].1) {
            Ok(holder) => Ok(Self(holder.subject)),
            Err(_) if shared.verifier.is_lab() => Ok(Self("lab".into())),
            Err(error @ TokenError::LacksScope(_)) => {
                Err(Refusal::new(StatusCode::FORBIDDEN, error))
            }
            Err(error) => Err(Refusal::new(StatusCode::UNAUTHORIZED, error)),
        }
    }
}

/// Tells callers their name and highest role.
pub(super) async fn show(
    State(shared): State<Arc<Shared>>,
    Holder(name): Holder<VIEWER>,
    headers: HeaderMap,
) -> Json<Value> {
    let (verifier, lab) = (&shared.verifier, shared.verifier.is_lab());
    let granted = |(_, scope): &(_, Scope)| lab || verifier.verify_bearer(&headers, *scope).is_ok();
    let (role, _) = ROLES.into_iter().rfind(granted).unwrap_or(ROLES[VIEWER]);
    Json(json!({"name": name, "role": role, "lab": lab}))
}

/// In lab mode, keeps out a web page whose own host name has been pointed at loopback.
pub(super) async fn local_names_only(request: Request, next: Next) -> Response {
    let is_local = |value: &http::HeaderValue| {
        Authority::try_from(value.as_bytes()).is_ok_and(|authority| {
            let host = authority.host().trim_matches(['[', ']']);
            host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
        })
    };
    if request.headers().get(header::HOST).is_none_or(is_local) {
        return next.run(request).await;
    }
    let error = "lab mode answers only to `localhost` or an IP address";
    Refusal::new(StatusCode::FORBIDDEN, error).into_response()
}
