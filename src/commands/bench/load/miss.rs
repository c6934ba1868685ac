//! How a request can fail.

use std::fmt;

use mbcast_client::Error;

/// Why a request was not acknowledged. It may have taken effect all the same.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Miss {
    Refused(String),
    Unanswered(&'static str),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        match (&error, error.warning_code()) {
            (Error::Refused { status, .. }, Some(code)) => {
                Self::Refused(format!("SIP {status} warning {code}"))
            }
            (Error::Refused { status, .. }, None) => Self::Refused(format!("SIP {status}")),
            (Error::Http { status, .. }, _) => Self::Refused(format!("HTTP {status}")),
            (Error::Msrp(status), _) => Self::Refused(format!("MSRP {status}")),
            (Error::Timeout, _) => Self::Unanswered("timeout"),
            (Error::Connection(_), _) => Self::Unanswered("connection"),
            (Error::SessionEnded, _) => Self::Unanswered("session ended"),
            _ => {
                tracing::warn!(%error, "a request failed");
                Self::Unanswered("other")
            }
        }
    }
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(text) => f.write_str(text),
            Self::Unanswered(text) => f.write_str(text),
        }
    }
}
