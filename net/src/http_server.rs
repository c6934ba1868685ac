//! Serves an axum router on a [`Listener`].

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{StatusCode, header};
use hyper::body::{Frame, SizeHint};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::{CancellationToken, DropGuard};
use tower_service::Service;

use crate::stall::{STALL_LIMIT, Watched, watched_body};
use crate::{Hold, Incoming, Listener};

/// How long a connection may take to bring its next request's headers.
const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// Bounds a request's headers and each connection's buffers.
const BUFFER_LIMIT: usize = 128 << 10;
/// How long a shutdown waits for requests in progress.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// A running HTTP/1.1 server. Dropping it stops it.
///
/// Each request has a [`Peer`](crate::Peer) in its extensions. At the listener's connection
/// limit an idle connection is closed; if all are busy the answer is 503.
/// A body or an answer that stalls for 60 s ends its connection.
#[derive(Debug)]
pub struct HttpServer {
    local: SocketAddr,
    secure: bool,
    stop: DropGuard,
    task: JoinHandle<()>,
}

impl HttpServer {
    /// Starts serving in the current tokio runtime.
    pub fn start(listener: Listener, routes: Router) -> Self {
        let stop = CancellationToken::new();
        Self {
            local: listener.local_addr(),
            secure: listener.is_secure(),
            task: tokio::spawn(accept(listener, routes.with_state(()), stop.clone())),
            stop: stop.drop_guard(),
        }
    }

    /// The address in use.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// The scheme and address, with no slash at the end.
    pub fn base_url(&self) -> String {
        let scheme = if self.secure { "https" } else { "http" };
        format!("{scheme}://{}", self.local)
    }

    /// Stops listening, and gives requests in progress 5 s to finish.
    pub async fn shutdown(self) {
        drop(self.stop);
        if let Err(error) = self.task.await {
            tracing::error!(%error, "the HTTP server stopped abnormally");
        }
    }
}

async fn accept(listener: Listener, routes: Router, stop: CancellationToken) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            incoming = listener.accept() => {
                connections.spawn(serve(incoming, routes.clone(), stop.child_token()));
            }
            Some(_) = connections.join_next() => {}
            () = stop.cancelled() => break,
        }
    }
    drop(listener);
    let drained = async { while connections.join_next().await.is_some() {} };
    if tokio::time::timeout(DRAIN_LIMIT, drained).await.is_err() {
        connections.shutdown().await;
    }
}

async fn serve(incoming: Incoming, mut routes: Router, stop: CancellationToken) {
    let (addr, full) = (incoming.peer_addr(), incoming.is_over_limit());
    if full {
        let retry = [(header::RETRY_AFTER, "1")];
        let refusal = (
            StatusCode::SERVICE_UNAVAILABLE,
            retry,
            "too many connections\n",
        );
        routes = Router::new().fallback(refusal);
    }
    let stream = match incoming.establish().await {
        Ok(stream) => stream,
        Err(error) => return tracing::debug!(%addr, %error, "HTTP connection not established"),
    };
    let peer = stream.peer().clone();
    let service = service_fn(move |mut request: http::Request<_>| {
        request.extensions_mut().insert(peer.clone());
        let hold = peer.hold();
        let request = request.map(|body| watched_body(body, STALL_LIMIT));
        let answer = routes.clone().call(request);
        answer.map_ok(|response| response.map(|body| Held { body, _hold: hold }))
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_LIMIT)
        .max_buf_size(BUFFER_LIMIT)
        .keep_alive(!full)
        .serve_connection(TokioIo::new(Watched::new(stream)), service);
    let mut connection = std::pin::pin!(connection);
    let ended = match stop.run_until_cancelled(connection.as_mut()).await {
        Some(ended) => ended,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%addr, %error, "HTTP connection ended");
    }
}

/// An answer's body. Its connection is busy until all of it has been taken.
struct Held {
    body: Body,
    _hold: Hold,
}

impl hyper::body::Body for Held {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
