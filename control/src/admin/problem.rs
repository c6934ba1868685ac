//! The admin API's error answers.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use mbcast_access::TokenError;
use mbcast_storage::StorageError;
use serde::Serialize;

use crate::FieldError;

/// Why a call changed nothing.
#[derive(Debug, Serialize)]
pub(super) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// The bad rows of an import.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) rows: Vec<BadRow>,
}

#[derive(Debug, PartialEq, Serialize)]
pub(super) struct BadRow {
    pub(super) line: usize,
    pub(super) error: String,
}

impl Problem {
    pub(super) fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self {
            status,
            error: error.into(),
            field: None,
            rows: Vec::new(),
        }
    }

    pub(super) fn bad(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub(super) fn missing(what: &str, id: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no {what} {id}"))
    }

    pub(super) fn conflict(error: String) -> Self {
        Self::new(StatusCode::CONFLICT, error)
    }

    /// The identity given for a new entry is not free.
    pub(super) fn taken(error: String) -> Self {
        Self {
            field: Some("id".into()),
            ..Self::conflict(error)
        }
    }

    pub(super) fn unavailable(error: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }

    pub(super) fn at_line(self, line: usize) -> BadRow {
        BadRow {
            line,
            error: self.error,
        }
    }
}

impl From<FieldError> for Problem {
    fn from(fault: FieldError) -> Self {
        Self {
            field: Some(fault.field.clone()),
            ..Self::bad(fault.to_string())
        }
    }
}

impl From<TokenError> for Problem {
    fn from(error: TokenError) -> Self {
        let known = matches!(error, TokenError::LacksScope(_));
        Self::new(
            if known {
                StatusCode::FORBIDDEN
            } else {
                StatusCode::UNAUTHORIZED
            },
            error.to_string(),
        )
    }
}

impl From<StorageError> for Problem {
    fn from(error: StorageError) -> Self {
        let full = error == StorageError::Full;
        Self::new(
            if full {
                StatusCode::INSUFFICIENT_STORAGE
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            },
            error.to_string(),
        )
    }
}

impl From<mbcast_content_store::Error> for Problem {
    fn from(error: mbcast_content_store::Error) -> Self {
        use mbcast_content_store::Error::{DiskFull, Quota, TooLarge};
        match error {
            TooLarge { .. } => Self {
                status: StatusCode::PAYLOAD_TOO_LARGE,
                ..FieldError::new("body", error.to_string()).into()
            },
            Quota | DiskFull => Self::new(StatusCode::INSUFFICIENT_STORAGE, error.to_string()),
            _ => Self::unavailable(error.to_string()),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(self)).into_response()
    }
}
