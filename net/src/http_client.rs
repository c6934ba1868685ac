//! A pooled HTTP/1.1 client over a [`Dialer`].

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use http::{Request, Response, Uri};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use crate::stall::{STALL_LIMIT, Watched, watched_body};
use crate::{Dialer, Stream};

/// Below the idle limit of common servers, so that a pooled connection is seldom found closed.
const POOL_IDLE: Duration = Duration::from_secs(15);
const POOL_PER_HOST: usize = 16;

/// Why a request got no answer.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct HttpError {
    message: String,
    kind: io::ErrorKind,
}

impl HttpError {
    /// The underlying cause; `PermissionDenied` when the dialer does not allow the host.
    pub fn kind(&self) -> io::ErrorKind {
        self.kind
    }
}

/// Sends `http` and `https` requests. Clones share one pool of connections.
///
/// Redirects are not followed. A stalled upload or response body fails after 60 s; the wait for
/// the response's headers is the caller's to limit.
#[derive(Clone, Debug)]
pub struct HttpClient {
    pool: Client<Connector, Body>,
    stall_limit: Duration,
}

impl HttpClient {
    /// A client that connects with `dialer`.
    pub fn new(dialer: Dialer) -> Self {
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .pool_max_idle_per_host(POOL_PER_HOST);
        Self {
            pool: builder.build(Connector(dialer)),
            stall_limit: STALL_LIMIT,
        }
    }

    /// Sets how long a response's body may stay silent. [`Duration::MAX`] is for ever.
    #[must_use]
    pub fn stall_limit(mut self, limit: Duration) -> Self {
        self.stall_limit = limit;
        self
    }

    /// Sends a request whose URI is absolute. Both bodies are streamed.
    pub async fn request(&self, request: Request<Body>) -> Result<Response<Body>, HttpError> {
        let error = match self.pool.request(request).await {
            Ok(response) => return Ok(response.map(|body| watched_body(body, self.stall_limit))),
            Err(error) => error,
        };
        let outer: &(dyn Error + 'static) = &error;
        let causes = || std::iter::successors(outer.source().or(Some(outer)), |&e| e.source());
        Err(HttpError {
            message: causes()
                .map(|e| e.to_string())
                .collect::<Vec<_>>()
                .join(": "),
            kind: (causes().find_map(|e| e.downcast_ref::<io::Error>()))
                .map_or(io::ErrorKind::Other, io::Error::kind),
        })
    }
}

#[derive(Clone, Debug)]
struct Connector(Dialer);

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<Watched<Stream>>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let dialer = self.0.clone();
        Box::pin(async move {
            let (host, secure, default_port) = match (uri.host(), uri.scheme_str()) {
                (Some(host), Some("http")) => (host, false, 80),
                (Some(host), Some("https")) => (host, true, 443),
                _ => return Err(io::Error::other("not an http or https URL")),
            };
            let port = uri.port_u16().unwrap_or(default_port);
            let stream = dialer.connect(host, port, secure).await?;
            Ok(TokioIo::new(Watched::new(stream)))
        })
    }
}
