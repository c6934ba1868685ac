use std::io;
use std::path::{Path, PathBuf};

use mbcast_signalling::Warning;
use mbcast_sip::Response;

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused a SIP request.
    #[error("the server refused: {status} {}", warning.as_deref().map_or(reason.clone(), |text| format!("{reason} ({text})")))]
    #[non_exhaustive]
    Refused {
        /// The SIP status.
        status: u16,
        /// Its phrase.
        reason: String,
        /// The text of the warning, which starts with its code.
        warning: Option<String>,
    },
    /// The server refused an MSRP chunk.
    #[error("the server refused the data with MSRP status {0}")]
    Msrp(u16),
    /// An HTTP request was refused.
    #[error("the server answered HTTP {status}: {message}")]
    #[non_exhaustive]
    Http {
        /// The HTTP status.
        status: u16,
        /// The server's explanation.
        message: String,
    },
    /// The server could not be reached, or the connection broke.
    #[error("{0}")]
    Connection(String),
    /// No answer came in time.
    #[error("no answer from the server in time")]
    Timeout,
    /// The session has ended.
    #[error("the session has ended")]
    SessionEnded,
    /// The client has logged off.
    #[error("the client has logged off")]
    Closed,
    /// The request or the settings cannot be used as given.
    #[error("{0}")]
    Invalid(String),
    /// The other side sent something that cannot be used.
    #[error("{0}")]
    Protocol(String),
    /// A message could not be read or built.
    #[error(transparent)]
    Format(#[from] mbcast_signalling::Error),
    /// A local file could not be read or written.
    #[error("{}: {source}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file.
        path: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// A file's size or digest is not the one its sender gave.
    #[error("the file is not the one that was described: its size or digest differs")]
    Corrupt,
}

impl Error {
    /// The code of the warning in a refusal (4.9.2).
    pub fn warning_code(&self) -> Option<u16> {
        match self {
            Self::Refused { warning, .. } => Warning::code_in(warning.as_deref()?),
            _ => None,
        }
    }

    /// Whether the same request may succeed later.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Connection(_)
                | Self::Timeout
                | Self::Refused {
                    status: 408 | 500 | 503 | 504,
                    ..
                }
                | Self::Http {
                    status: 408 | 429 | 500..=504,
                    ..
                }
        )
    }

    pub(crate) fn refusal(response: &Response) -> Self {
        Self::Refused {
            status: response.status(),
            reason: response.reason().to_owned(),
            warning: response.warning(),
        }
    }

    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self::Io {
            path: path.to_owned(),
            source,
        }
    }

    pub(crate) fn connection(cause: impl ToString) -> Self {
        Self::Connection(cause.to_string())
    }

    pub(crate) fn protocol(cause: impl ToString) -> Self {
        Self::Protocol(cause.to_string())
    }

    pub(crate) fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub(crate) fn sip(error: mbcast_sip::Error) -> Self {
        match error {
            mbcast_sip::Error::Rejected(response) => Self::refusal(&response),
            mbcast_sip::Error::Timeout => Self::Timeout,
            mbcast_sip::Error::DialogEnded => Self::SessionEnded,
            mbcast_sip::Error::TooLarge => Self::invalid(error),
            _ => Self::connection(error),
        }
    }
}
