//! Error answers.

use axum::response::Response;
use http::{HeaderName, HeaderValue, StatusCode, header};
use mbcast_access::TokenError;

use crate::Error;
use crate::counters::Counters;

/// An error answer, with the label under which it is counted.
#[derive(Debug)]
pub(super) struct Refusal {
    status: StatusCode,
    reason: &'static str,
    message: String,
    header: Option<(HeaderName, String)>,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, reason: &'static str, message: impl ToString) -> Self {
        Self {
            status,
            reason,
            message: message.to_string(),
            header: None,
        }
    }

    pub(super) fn with_header(mut self, name: HeaderName, value: impl Into<String>) -> Self {
        self.header = Some((name, value.into()));
        self
    }

    pub(super) fn malformed(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "malformed", message)
    }

    pub(super) fn forbidden(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", message)
    }

    pub(super) fn not_found(message: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub(super) fn busy(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "busy", message)
            .with_header(header::RETRY_AFTER, "1")
    }

    pub(super) fn too_many(message: &str) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "user_limit", message)
            .with_header(header::RETRY_AFTER, "1")
    }

    pub(super) fn into_response(self, counters: &Counters) -> Response {
        counters.fault(self.reason);
        let mut response = super::json(self.status, serde_json::json!({ "error": self.message }));
        response.headers_mut().extend(
            self.header
                .and_then(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?))),
        );
        response
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let (status, reason) = match &error {
            Error::NotFound | Error::Removed => (StatusCode::NOT_FOUND, "not_found"),
            Error::TooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Error::Quota => (StatusCode::INSUFFICIENT_STORAGE, "quota"),
            Error::DiskFull => (StatusCode::INSUFFICIENT_STORAGE, "disk_full"),
            Error::WrongLength { .. } => (StatusCode::BAD_REQUEST, "wrong_length"),
            Error::WrongHash => (StatusCode::BAD_REQUEST, "wrong_hash"),
            // The cause names the partner's addresses, and is in the log.
            Error::Partner(_) => {
                let message = "the partner system did not supply the file";
                return Self::new(StatusCode::BAD_GATEWAY, "retrieval_failed", message);
            }
            Error::Unavailable => return Self::busy(error),
            Error::Config(_) | Error::Other(_) => {
                // The cause may name paths, which are not for clients.
                tracing::error!(%error, "the content store failed");
                return Self::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    "internal",
                    "the store failed; see the server's log",
                );
            }
        };
        Self::new(status, reason, error)
    }
}

/// RFC 6750 §3.1.
impl From<TokenError> for Refusal {
    fn from(error: TokenError) -> Self {
        let (status, challenge) = match error {
            TokenError::Missing => (StatusCode::UNAUTHORIZED, "Bearer"),
            TokenError::LacksScope(_) => (
                StatusCode::FORBIDDEN,
                r#"Bearer error="insufficient_scope""#,
            ),
            _ => (StatusCode::UNAUTHORIZED, r#"Bearer error="invalid_token""#),
        };
        Self::new(status, "token", error).with_header(header::WWW_AUTHENTICATE, challenge)
    }
}

impl From<multer::Error> for Refusal {
    fn from(error: multer::Error) -> Self {
        match error {
            multer::Error::StreamReadFailed(cause) => {
                match cause.downcast::<super::inflow::Fault>() {
                    Ok(fault) => (*fault).into(),
                    Err(other) => Self::malformed(other),
                }
            }
            multer::Error::IncompleteStream
            | multer::Error::IncompleteFieldData { .. }
            | multer::Error::IncompleteHeaders => Self::new(
                StatusCode::BAD_REQUEST,
                "cut_off",
                "the multipart body ends before its closing delimiter",
            ),
            other => Self::malformed(other),
        }
    }
}
