//! HTTP requests to the content server, the message store and the admin API.

use std::time::Duration;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use http_body_util::{BodyExt, Limited};
use mbcast_net::{Body, Dialer, HttpClient};
use serde::de::DeserializeOwned;
use url::Url;

use crate::Error;
use crate::client::Shared;

/// How long a request without a long body waits for its answer to begin.
const ANSWER_WAIT: Duration = Duration::from_secs(60);
/// The largest answer that is read into memory; a DATA PAYLOAD can nearly reach it.
const MAX_ANSWER: usize = 17 << 20;

impl Shared {
    pub(crate) fn dialer(&self) -> Dialer {
        let dialer = Dialer::new().tap(self.config.tap.clone());
        match &self.config.tls {
            Some(tls) => dialer.tls(tls.clone()),
            None => dialer,
        }
    }

    pub(crate) fn http(&self) -> &HttpClient {
        self.http.get_or_init(|| HttpClient::new(self.dialer()))
    }

    /// The headers that admit the user at `url`, and that mark an emergency (RFC 9218).
    pub(crate) fn credentials(&self, url: &str, emergency: bool) -> Result<HeaderMap, Error> {
        if self.config.is_secure() && parse_url(url)?.scheme() != "https" {
            return Err(Error::invalid(format!(
                "{url} would carry the access token in clear"
            )));
        }
        let state = self.state.lock();
        let bearer = HeaderValue::try_from(format!("Bearer {}", state.token));
        let mut bearer =
            bearer.map_err(|_| Error::invalid("the access token holds a control character"))?;
        bearer.set_sensitive(true);
        let mut headers = HeaderMap::from_iter([(AUTHORIZATION, bearer)]);
        if emergency || state.in_emergency {
            headers.insert("priority", HeaderValue::from_static("u=0"));
        }
        Ok(headers)
    }

    /// Makes a request as the user, with an optional JSON body, and reads the whole answer.
    pub(crate) async fn call(
        &self,
        method: Method,
        url: &str,
        json: Option<serde_json::Value>,
    ) -> Result<Bytes, Error> {
        let mut headers = self.credentials(url, false)?;
        if json.is_some() {
            headers.insert("content-type", HeaderValue::from_static("application/json"));
        }
        let body = json.map_or_else(Body::empty, |json| json.to_string().into());
        self.patiently(async {
            read_all(fetch(self.http(), request(method, url, headers, body)?).await?).await
        })
        .await
    }
}

pub(crate) fn parse_url(url: &str) -> Result<Url, Error> {
    Url::parse(url).map_err(|error| Error::invalid(format!("`{url}` is not a URL: {error}")))
}

/// The host that a request for `url` goes to.
pub(crate) fn host_of(url: &str) -> Option<String> {
    Some(url.parse::<http::Uri>().ok()?.host()?.to_ascii_lowercase())
}

pub(crate) fn parse_json<T: DeserializeOwned>(data: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(data)
        .map_err(|error| Error::protocol(format!("the server's answer cannot be read: {error}")))
}

pub(crate) fn request(
    method: Method,
    url: &str,
    headers: HeaderMap,
    body: Body,
) -> Result<Request<Body>, Error> {
    let mut request = Request::builder()
        .method(method)
        .uri(url)
        .body(body)
        .map_err(|error| Error::invalid(format!("`{url}` is not a URL: {error}")))?;
    *request.headers_mut() = headers;
    Ok(request)
}

/// Sends a short request. Any status but 2xx is an error.
pub(crate) async fn fetch(
    http: &HttpClient,
    request: Request<Body>,
) -> Result<Response<Body>, Error> {
    tokio::time::timeout(ANSWER_WAIT, send(http, request))
        .await
        .map_err(|_| Error::Timeout)?
}

/// Sends a request, for as long as its body keeps moving. Any status but 2xx is an error.
pub(crate) async fn send(
    http: &HttpClient,
    request: Request<Body>,
) -> Result<Response<Body>, Error> {
    let response = http.request(request).await.map_err(Error::connection)?;
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let answer: Option<serde_json::Value> = read_all(response)
        .await
        .and_then(|data| parse_json(&data))
        .ok();
    let explanation = answer.as_ref().and_then(|answer| answer["error"].as_str());
    let message = explanation
        .or(status.canonical_reason())
        .unwrap_or_default()
        .to_owned();
    Err(Error::Http {
        status: status.as_u16(),
        message,
    })
}

pub(crate) async fn read_all(response: Response<Body>) -> Result<Bytes, Error> {
    let collected = Limited::new(response.into_body(), MAX_ANSWER)
        .collect()
        .await;
    Ok(collected.map_err(Error::connection)?.to_bytes())
}

pub(crate) fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}
