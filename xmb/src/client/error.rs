//! Why a request to a BM-SC failed.

use http::StatusCode;

/// Why a request to a BM-SC failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The BM-SC answered with an error status.
    #[error("the BM-SC answered {status}: {message}")]
    #[non_exhaustive]
    Refused {
        /// The HTTP status.
        status: StatusCode,
        /// The BM-SC's explanation.
        message: String,
    },
    /// There was no whole answer.
    #[error("no answer from the BM-SC: {0}")]
    Unreachable(String),
    /// The answer is not what TS 29.116 describes.
    #[error("bad answer from the BM-SC: {0}")]
    BadAnswer(String),
    /// The request could not be made.
    #[error("bad xMB request: {0}")]
    BadRequest(String),
}

impl Error {
    /// The status, if the BM-SC refused the request.
    pub fn status(&self) -> Option<StatusCode> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            _ => None,
        }
    }

    /// Takes the `message` of an annex B error body, or else the start of the body as it is.
    pub(super) fn refused(status: StatusCode, body: &[u8]) -> Self {
        let json = serde_json::from_slice::<serde_json::Value>(body).unwrap_or_default();
        let text = json["message"]
            .as_str()
            .map_or_else(|| String::from_utf8_lossy(body), Into::into);
        let message = text
            .trim()
            .chars()
            .filter(|c| !c.is_control())
            .take(500)
            .collect();
        Self::Refused { status, message }
    }
}
