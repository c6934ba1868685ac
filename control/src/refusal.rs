//! Why a request is turned down, in SIP's terms.

use std::borrow::Cow;

use mbcast_signalling::{Body, Info, Warning};
use mbcast_sip::Response;
use mbcast_storage::StorageError;

use crate::rules::Share;

pub(crate) const SHARE_HEADER: &str = "Mbcast-Share";

/// A final response other than 2xx. Making one changes no state.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) status: u16,
    pub(crate) warning: Option<Warning>,
    /// Said in the `Warning` header where the standard has no code.
    text: Cow<'static, str>,
    header: Option<(&'static str, String)>,
    info: Option<Box<Info>>,
}

impl Refusal {
    pub(crate) fn new(status: u16, text: impl Into<Cow<'static, str>>) -> Self {
        Self {
            status,
            warning: None,
            text: text.into(),
            header: None,
            info: None,
        }
    }

    pub(crate) fn forbidden(text: &'static str) -> Self {
        Self::new(403, text)
    }

    /// TS 24.282 9.2.2.3.1: a server out of resources answers 500.
    pub(crate) fn busy(text: &'static str) -> Self {
        Self::new(500, text).with_header("Retry-After", 1)
    }

    /// The request is for the node of a cluster that owns `share`. No client ever gets this.
    pub(crate) fn elsewhere(share: Share) -> Self {
        Self::new(302, "").with_header(SHARE_HEADER, share)
    }

    /// The share that [`elsewhere`](Self::elsewhere) was given.
    pub(crate) fn share(&self) -> Option<Share> {
        let (_, share) = self
            .header
            .as_ref()
            .filter(|(name, _)| *name == SHARE_HEADER)?;
        share.parse().ok()
    }

    pub(crate) fn with_header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.header = Some((name, value.to_string()));
        self
    }

    /// Adds an mcdata-info body, made by `fill`.
    pub(crate) fn with_info(mut self, fill: impl FnOnce(&mut Info)) -> Self {
        fill(self.info.insert(Box::default()));
        self
    }

    /// A metric label: the warning's code if there is one, else the status.
    pub(crate) fn reason(&self) -> String {
        match self.warning {
            Some(warning) => format!("warning_{}", warning.code()),
            None => format!("status_{}", self.status),
        }
    }

    pub(crate) fn response(&self, host: &str) -> Response {
        let mut response = Response::new(self.status);
        if let Some(warning) = self.warning {
            response = response.with_header("Warning", warning.header(host));
        } else if !self.text.is_empty() {
            response = response.with_warning(host, &self.text);
        }
        if let Some((name, value)) = &self.header {
            response = response.with_header(name, value);
        }
        if let Some(info) = &self.info {
            let (content_type, body) = Body::default().with(&**info).encode();
            response = response.with_body(&content_type, body);
        }
        response
    }
}

impl From<Warning> for Refusal {
    fn from(warning: Warning) -> Self {
        Self {
            warning: Some(warning),
            ..Self::new(warning.status(), "")
        }
    }
}

impl From<mbcast_signalling::Error> for Refusal {
    fn from(error: mbcast_signalling::Error) -> Self {
        Self::new(400, error.to_string())
    }
}

impl From<StorageError> for Refusal {
    fn from(error: StorageError) -> Self {
        // Storage tells of an outage once.
        if !error.is_transient() {
            tracing::warn!(%error, "a request could not be stored");
        }
        Self::busy("the request could not be stored")
    }
}

impl From<mbcast_content_store::Error> for Refusal {
    fn from(error: mbcast_content_store::Error) -> Self {
        use mbcast_content_store::Error;
        if matches!(error, Error::NotFound | Error::Removed) {
            return Warning::W212.into();
        }
        tracing::warn!(%error, "the content store failed a request");
        Self::busy("the content store is not available")
    }
}

/// Refuses with `warning` unless `condition` holds.
pub(crate) fn require(condition: bool, warning: Warning) -> Result<(), Refusal> {
    if condition {
        Ok(())
    } else {
        Err(warning.into())
    }
}
