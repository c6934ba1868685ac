//! Ends an HTTP exchange whose other side has stopped sending or reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper_util::client::legacy::connect::{Connected, Connection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

use crate::Stream;

/// How long a transfer may make no progress at all.
pub(crate) const STALL_LIMIT: Duration = Duration::from_secs(60);

/// Watches the writes of a [`Stream`], or the reads of a body.
pub(crate) struct Watched<T> {
    inner: T,
    limit: Duration,
    deadline: Option<Pin<Box<Sleep>>>,
    flushing: bool,
}

impl<T> Watched<T> {
    pub(crate) fn new(inner: T) -> Self {
        Self {
            inner,
            limit: STALL_LIMIT,
            deadline: None,
            flushing: false,
        }
    }

    fn watch<R>(&mut self, cx: &mut Context<'_>, poll: Poll<R>) -> Poll<io::Result<R>> {
        if let Poll::Ready(result) = poll {
            self.deadline = None;
            return Poll::Ready(Ok(result));
        }
        let limit = self.limit;
        let start = || Box::pin(tokio::time::sleep(limit));
        ready!(self.deadline.get_or_insert_with(start).as_mut().poll(cx));
        let stalled = format!("the transfer stalled for {} s", limit.as_secs_f64());
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, stalled)))
    }
}

pub(crate) fn watched_body(body: Incoming, limit: Duration) -> Body {
    Body::new(Watched {
        limit,
        ..Watched::new(body)
    })
}

impl hyper::body::Body for Watched<Incoming> {
    type Data = Bytes;
    type Error = axum::BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let poll = Pin::new(&mut self.inner).poll_frame(cx);
        self.watch(cx, poll).map(|frame| match frame {
            Ok(frame) => frame.map(|frame| frame.map_err(Into::into)),
            Err(stalled) => Some(Err(stalled.into())),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

impl AsyncRead for Watched<Stream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(cx, buf)
    }
}

impl AsyncWrite for Watched<Stream> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.inner).poll_write_vectored(cx, bufs);
        self.watch(cx, poll)?
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // A finished flush is progress only if it had to wait: hyper also flushes a stalled stream.
        let poll = Pin::new(&mut self.inner).poll_flush(cx);
        let waited = std::mem::replace(&mut self.flushing, poll.is_pending());
        if poll.is_ready() && !waited {
            return poll;
        }
        self.watch(cx, poll)?
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.inner).poll_shutdown(cx);
        self.watch(cx, poll)?
    }
}

impl Connection for Watched<Stream> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}
