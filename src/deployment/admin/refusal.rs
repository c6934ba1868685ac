//! The error answers of the common routes, in the form that the whole admin API has.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use serde::Serialize;

#[derive(Debug, Serialize)]
pub(super) struct Refusal {
    #[serde(skip)]
    status: StatusCode,
    error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, error: impl ToString) -> Self {
        Self {
            status,
            error: error.to_string(),
            field: None,
        }
    }

    pub(super) fn of_field(field: &str, problem: impl std::fmt::Display) -> Self {
        Self {
            field: Some(field.into()),
            ..Self::new(StatusCode::BAD_REQUEST, format!("{field}: {problem}"))
        }
    }

    pub(super) fn stopping() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping")
    }
}

impl<E: std::fmt::Display> From<serde_path_to_error::Error<E>> for Refusal {
    fn from(error: serde_path_to_error::Error<E>) -> Self {
        match error.path().to_string().as_str() {
            "." | "?" => Self::of_field("body", error.inner()),
            field => Self::of_field(field, error.inner()),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let unknown = self.status == StatusCode::UNAUTHORIZED;
        let challenge = unknown.then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(self)).into_response()
    }
}
