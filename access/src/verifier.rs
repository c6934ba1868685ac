//! Checks a token's signature, expiry, audience and scope.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, header};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;

use crate::key::OWN_NAME;
use crate::{Audit, Provider, Scope, SigningKey};

/// Several times the size of a provider's token with a long list of roles.
const MAX_TOKEN_BYTES: usize = 16 << 10;
/// Allowed difference between a provider's clock and ours.
const PROVIDER_LEEWAY_SECONDS: u64 = 30;

/// The holder of a valid token.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// The MCData ID for [`Scope::User`]; otherwise the token's subject.
    pub subject: String,
    /// When the token lapses. Never, in lab mode.
    pub expires: Option<SystemTime>,
}

/// Why a token was refused. No message repeats the token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// None was given.
    #[error("an access token is required")]
    Missing,
    /// It is not a JSON Web Token with the claims needed.
    #[error("the access token is malformed")]
    Malformed,
    /// No trusted key signed it.
    #[error("the access token is not signed by a trusted key")]
    Untrusted,
    /// It has lapsed, or is not valid yet.
    #[error("the access token has expired or is not valid yet")]
    Expired,
    /// It was issued for another service.
    #[error("the access token is meant for another audience")]
    WrongAudience,
    /// It is valid, but not for this.
    #[error("the access token lacks the scope {0}")]
    LacksScope(Scope),
}

/// Decides who holds a token, and carries the audit log to the services that ask. Cheap to clone.
#[derive(Clone)]
pub struct Verifier {
    /// None in lab mode.
    trust: Option<Arc<Trust>>,
    audit: Audit,
}

#[derive(Clone)]
struct Trust {
    own: DecodingKey,
    providers: Vec<Provider>,
}

#[derive(Deserialize)]
struct Claims {
    exp: f64,
    sub: Option<String>,
    mcdata_id: Option<String>,
    #[serde(default)]
    scope: String,
}

impl Verifier {
    /// Accepts the tokens that `key` issues.
    pub fn new(key: &SigningKey) -> Self {
        let trust = Trust {
            own: key.decoding_key(),
            providers: Vec::new(),
        };
        Self {
            trust: Some(Arc::new(trust)),
            ..Self::lab()
        }
    }

    /// Lab mode: a token is its holder's name, and has every scope.
    pub fn lab() -> Self {
        Self {
            trust: None,
            audit: Audit::default(),
        }
    }

    /// Also accepts the tokens of `provider`.
    #[must_use]
    pub fn with_provider(mut self, provider: Provider) -> Self {
        if let Some(trust) = &mut self.trust {
            Arc::make_mut(trust).providers.push(provider);
        }
        self
    }

    /// Has the services that use this verifier record their callers' deeds in `audit`.
    #[must_use]
    pub fn with_audit(mut self, audit: Audit) -> Self {
        self.audit = audit;
        self
    }

    /// The audit log, which by default writes nothing.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    /// Whether this is lab mode, where a service may also admit callers with no token.
    pub fn is_lab(&self) -> bool {
        self.trust.is_none()
    }

    /// Checks the `Authorization: Bearer` header of an HTTP request (RFC 6750 2.1).
    pub fn verify_bearer(&self, headers: &HeaderMap, scope: Scope) -> Result<Identity, TokenError> {
        let value = headers
            .get(header::AUTHORIZATION)
            .ok_or(TokenError::Missing)?;
        match value.to_str().ok().and_then(|value| value.split_once(' ')) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                self.verify(token, scope)
            }
            _ => Err(TokenError::Missing),
        }
    }

    /// Checks that `token` is valid now and grants `scope`.
    pub fn verify(&self, token: &str, scope: Scope) -> Result<Identity, TokenError> {
        let token = token.trim();
        if token.is_empty() {
            return Err(TokenError::Missing);
        }
        if token.len() > MAX_TOKEN_BYTES {
            return Err(TokenError::Malformed);
        }
        let Some(trust) = &self.trust else {
            return Ok(Identity {
                subject: token.into(),
                expires: None,
            });
        };
        let claims = trust.claims(token)?;
        if !scope.is_granted_by(&claims.scope) {
            return Err(TokenError::LacksScope(scope));
        }
        let subject = match scope {
            Scope::User => claims.mcdata_id,
            _ => claims.sub,
        };
        let lifetime = Duration::try_from_secs_f64(claims.exp).ok();
        Ok(Identity {
            subject: subject
                .filter(|s| !s.is_empty())
                .ok_or(TokenError::Malformed)?,
            expires: lifetime.and_then(|since_epoch| UNIX_EPOCH.checked_add(since_epoch)),
        })
    }
}

impl Trust {
    fn claims(&self, token: &str) -> Result<Claims, TokenError> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| TokenError::Malformed)?;
        let decode = |key: &DecodingKey, issuer: &str, audience: &str, leeway| {
            // The key decides the family of algorithms; the token only picks within it.
            let mut rules = Validation::new_for_family(key.family());
            rules.set_required_spec_claims(&["exp", "iss", "aud"]);
            rules.set_issuer(&[issuer]);
            rules.set_audience(&[audience]);
            rules.validate_nbf = true;
            rules.leeway = leeway;
            (jsonwebtoken::decode::<Claims>(token, key, &rules))
                .map(|token| token.claims)
                .map_err(|error| refusal(error.kind()))
        };
        if header.alg == Algorithm::HS256 {
            return decode(&self.own, OWN_NAME, OWN_NAME, 0);
        }
        (self.providers.iter())
            .filter_map(|provider| {
                let key = provider.key(header.kid.as_deref())?;
                let Provider {
                    issuer, audience, ..
                } = provider;
                Some(decode(&key, issuer, audience, PROVIDER_LEEWAY_SECONDS))
            })
            .find(|outcome| !matches!(outcome, Err(TokenError::Untrusted)))
            .unwrap_or(Err(TokenError::Untrusted))
    }
}

fn refusal(kind: &ErrorKind) -> TokenError {
    match kind {
        ErrorKind::ExpiredSignature | ErrorKind::ImmatureSignature => TokenError::Expired,
        ErrorKind::InvalidAudience => TokenError::WrongAudience,
        ErrorKind::InvalidToken
        | ErrorKind::MissingRequiredClaim(_)
        | ErrorKind::InvalidClaimFormat(_)
        | ErrorKind::Base64(_)
        | ErrorKind::Json(_)
        | ErrorKind::Utf8(_) => TokenError::Malformed,
        _ => TokenError::Untrusted,
    }
}

impl std::fmt::Debug for Verifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Verifier")
            .field("lab", &self.is_lab())
            .finish()
    }
}
