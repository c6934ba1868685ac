//! Why a request was not carried out.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use mbcast_storage::StorageError;

/// An error answer. Its body is the `Error` object of TS 29.116 annex B.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    /// The label under which it is counted.
    pub(super) reason: &'static str,
    message: String,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, reason: &'static str, message: impl Display) -> Self {
        Self {
            status,
            reason,
            message: message.to_string(),
        }
    }

    pub(super) fn malformed(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "malformed", message)
    }

    /// A property whose value makes no sense.
    pub(super) fn invalid(property: &str, why: impl Display) -> Self {
        Self::malformed(format_args!("{property}: {why}"))
    }

    /// A sound request that cannot be carried out, for which the specification has 403.
    pub(super) fn forbidden(reason: &'static str, message: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason, message)
    }

    pub(super) fn limit(what: &str, limit: impl Display) -> Self {
        Self::forbidden(
            "limit",
            format_args!("the limit of {limit} {what} is reached"),
        )
    }

    pub(super) fn not_found(what: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "not_found",
            format_args!("no such {what}"),
        )
    }

    pub(super) fn too_large(what: &str, limit: impl Display) -> Self {
        Self::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "too_large",
            format_args!("{what} may have at most {limit} bytes"),
        )
    }
}

impl From<StorageError> for Refusal {
    fn from(error: StorageError) -> Self {
        tracing::warn!(%error, "refused an xMB request");
        match error {
            StorageError::Full => Self::new(StatusCode::INSUFFICIENT_STORAGE, "storage", error),
            _ => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "storage",
                "storage is unavailable",
            ),
        }
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => StorageError::Full.into(),
            _ => StorageError::Other(error.to_string()).into(),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = serde_json::json!({"code": self.status.as_u16(), "message": self.message});
        let mut response = (self.status, Json(body)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Bearer realm=\"xmb\""),
            );
        }
        if matches!(self.status.as_u16(), 429 | 503) {
            response
                .headers_mut()
                .insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response.extensions_mut().insert(self);
        response
    }
}
