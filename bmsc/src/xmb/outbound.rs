//! HTTP requests to addresses that content providers chose.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use mbcast_net::{Body, Dialer, HttpClient};
use url::Url;

use super::allow::AllowList;

const MAX_REDIRECTS: usize = 5;
const ANSWER_LIMIT: Duration = Duration::from_secs(30);

/// Why a fetch or a post did not succeed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum OutboundError {
    #[error("{0}")]
    NotAllowed(String),
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("{0}")]
    Failed(String),
}

impl OutboundError {
    pub(super) fn failed(why: impl ToString) -> Self {
        Self::Failed(why.to_string())
    }
}

/// A client that reaches only what the operator allowed.
#[derive(Clone)]
pub(super) struct Outbound {
    http: HttpClient,
    allowed: Arc<AllowList>,
}

impl Outbound {
    pub(super) fn new(dialer: Dialer, allowed: AllowList) -> Self {
        let allowed = Arc::new(allowed);
        let list = allowed.clone();
        // The dialer connects to the very addresses that passed, so a second lookup cannot differ.
        let dialer = dialer.allow(move |_, address| list.allows_address(address.ip()));
        Self {
            http: HttpClient::new(dialer),
            allowed,
        }
    }

    pub(super) fn allowed(&self) -> &AllowList {
        &self.allowed
    }

    /// Sends a request and follows redirects, checking each URL. Any final status is `Ok`.
    pub(super) async fn send(
        &self,
        method: Method,
        url: &str,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Body>, OutboundError> {
        let mut url =
            Url::parse(url).map_err(|error| OutboundError::NotAllowed(error.to_string()))?;
        headers.insert(
            header::USER_AGENT,
            HeaderValue::from_static(concat!("mbcast/", env!("CARGO_PKG_VERSION"))),
        );
        for _ in 0..=MAX_REDIRECTS {
            self.allowed
                .check_url(&url)
                .map_err(OutboundError::NotAllowed)?;
            let request = Request::builder()
                .method(&method)
                .uri(url.as_str())
                .body(Body::from(body.clone()));
            let mut request = request.map_err(OutboundError::failed)?;
            request.headers_mut().clone_from(&headers);
            let response = match tokio::time::timeout(ANSWER_LIMIT, self.http.request(request))
                .await
            {
                Ok(Ok(response)) => response,
                Ok(Err(error)) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                    return Err(OutboundError::NotAllowed(error.to_string()));
                }
                Ok(Err(error)) => return Err(OutboundError::failed(error)),
                Err(_) => return Err(OutboundError::failed("the server did not answer in time")),
            };
            // RFC 9110 15.4: only 307 and 308 ask for a POST to be repeated.
            let redirected = matches!(
                (response.status().as_u16(), &method),
                (307 | 308, _) | (301..=303, &Method::GET)
            );
            match response
                .headers()
                .get(header::LOCATION)
                .and_then(|location| location.to_str().ok())
            {
                Some(location) if redirected => {
                    url = url.join(location).map_err(OutboundError::failed)?
                }
                _ => return Ok(response),
            }
        }
        Err(OutboundError::failed(format_args!(
            "more than {MAX_REDIRECTS} redirects"
        )))
    }
}
