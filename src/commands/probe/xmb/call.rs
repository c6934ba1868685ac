//! A request to the BM-SC, and its answer.

use bytes::Bytes;
use http::HeaderMap;
use mbcast_xmb::{ACCEPTED_FEATURES, Features};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::super::report::{Verdict, require};

/// A request. Its `url` is whole, or a path below the API.
pub(super) struct Call<'a> {
    pub(super) method: &'a str,
    pub(super) url: &'a str,
    pub(super) headers: Vec<(&'a str, String)>,
    pub(super) body: Bytes,
    pub(super) anonymous: bool,
}

impl<'a> Call<'a> {
    pub(super) fn new(method: &'a str, url: &'a str) -> Self {
        Self {
            method,
            url,
            headers: Vec::new(),
            body: Bytes::new(),
            anonymous: false,
        }
    }

    pub(super) fn header(mut self, name: &'a str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub(super) fn body(self, content_type: &str, body: impl Into<Bytes>) -> Self {
        Self {
            body: body.into(),
            ..self.header("Content-Type", content_type)
        }
    }

    /// Without the token and the certificate.
    pub(super) fn anonymous(self) -> Self {
        Self {
            anonymous: true,
            ..self
        }
    }
}

pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
}

impl Answer {
    pub(super) fn expect(self, statuses: &[u16]) -> Result<Self, Verdict> {
        let wanted = || {
            statuses
                .iter()
                .map(u16::to_string)
                .collect::<Vec<_>>()
                .join(" or ")
        };
        require(statuses.contains(&self.status), || {
            format!("expected {}, got {}", wanted(), self.status)
        })?;
        Ok(self)
    }

    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T, Verdict> {
        let json = &mut serde_json::Deserializer::from_slice(&self.body);
        serde_path_to_error::deserialize(json)
            .map_err(|error| Verdict::fail(format_args!("bad JSON: {error}")))
    }

    /// The identifier in the answer to a POST.
    pub(super) fn id(&self, key: &str) -> Result<i32, Verdict> {
        let id = self.json::<Value>()?[key]
            .as_i64()
            .and_then(|id| id.try_into().ok());
        id.ok_or_else(|| Verdict::fail(format_args!("{key} is missing or not an int32")))
    }

    pub(super) fn accepted(&self) -> Features {
        Features::from_headers(&self.headers, &ACCEPTED_FEATURES).0
    }
}
