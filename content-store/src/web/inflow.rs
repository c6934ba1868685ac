//! Request bodies, whole or in parts, read in bounded memory.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::BodyDataStream;
use axum::extract::Request;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use mbcast_signalling::mime;
use multer::{Field, Multipart};
use serde::de::DeserializeOwned;

use super::Refusal;

/// How long the rest of a refused body is read and dropped. Closing at once would reset the
/// connection, and a client that is still sending would never see why.
const DRAIN_TIME: Duration = Duration::from_secs(5);
/// What may arrive without any of it being a part's content: a preamble, or a part's headers.
const MAX_UNPARSED: usize = 1 << 20;
const MAX_PARTS: usize = 256;
const MAX_JSON_BYTES: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("the request's body was cut off")]
    CutOff,
    #[error("the multipart body has no delimiter, or a part's headers have no end")]
    Shapeless,
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::CutOff => Self::new(StatusCode::BAD_REQUEST, "cut_off", fault),
            Fault::Shapeless => Self::malformed(fault),
        }
    }
}

/// A request's body.
pub(super) struct Inflow {
    /// Gone once it has ended.
    body: Option<BodyDataStream>,
    /// A client that awaits `100 Continue` sends nothing until the body is first read.
    is_flowing: bool,
}

impl Inflow {
    pub(super) fn split(request: Request) -> (Parts, Self) {
        let (head, body) = request.into_parts();
        let is_flowing = !head.headers.contains_key(header::EXPECT);
        (
            head,
            Self {
                body: Some(body.into_data_stream()),
                is_flowing,
            },
        )
    }
}

impl Stream for Inflow {
    type Item = Result<Bytes, Fault>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.is_flowing = true;
        let Some(body) = &mut self.body else {
            return Poll::Ready(None);
        };
        let next = ready!(body.poll_next_unpin(cx));
        if !matches!(next, Some(Ok(_))) {
            self.body = None;
        }
        Poll::Ready(next.map(|piece| piece.map_err(|_| Fault::CutOff)))
    }
}

impl Drop for Inflow {
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take().filter(|_| self.is_flowing) {
            tokio::spawn(tokio::time::timeout(DRAIN_TIME, async move {
                while let Some(Ok(_)) = body.next().await {}
            }));
        }
    }
}

/// All of a small body or part.
pub(super) async fn collect<E: Into<Refusal>>(
    mut pieces: impl Stream<Item = Result<Bytes, E>> + Unpin,
    limit: usize,
) -> Result<Vec<u8>, Refusal> {
    let mut all = Vec::new();
    while let Some(piece) = pieces.next().await {
        all.extend_from_slice(&piece.map_err(Into::into)?);
        if all.len() > limit {
            return Err(Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too_large",
                format!("the body or one of its parts is over the {limit} bytes allowed"),
            ));
        }
    }
    Ok(all)
}

/// Reads a small JSON document. An error names the field.
pub(super) async fn read_json<T: DeserializeOwned, E: Into<Refusal>>(
    body: impl Stream<Item = Result<Bytes, E>> + Unpin,
) -> Result<T, Refusal> {
    let bytes = collect(body, MAX_JSON_BYTES).await?;
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(&bytes))
        .map_err(Refusal::malformed)
}

pub(super) fn content_type(headers: &HeaderMap) -> &str {
    headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
}

/// The parts of a multipart body, one after another.
pub(super) struct PartReader {
    parts: Multipart<'static>,
    /// Bytes received since the parser last gave any. It has no limit of its own on these.
    unparsed: Arc<AtomicUsize>,
}

impl PartReader {
    pub(super) fn new(headers: &HeaderMap, body: Inflow) -> Result<Self, Refusal> {
        let boundary = mime::parameter(content_type(headers), "boundary")
            .ok_or_else(|| Refusal::malformed("Content-Type has no boundary"))?;
        let unparsed = Arc::new(AtomicUsize::new(0));
        let counted = unparsed.clone();
        let body = body.map(move |piece| match piece {
            Ok(piece) if counted.fetch_add(piece.len(), Ordering::Relaxed) > MAX_UNPARSED => {
                Err(Fault::Shapeless)
            }
            other => other,
        });
        Ok(Self {
            parts: Multipart::new(body, boundary),
            unparsed,
        })
    }

    pub(super) async fn next(&mut self) -> Result<Option<Part>, Refusal> {
        let Some(field) = self.parts.next_field().await? else {
            return Ok(None);
        };
        if field.index() == MAX_PARTS {
            return Err(Refusal::malformed(format!(
                "the body has more than {MAX_PARTS} parts"
            )));
        }
        Ok(Some(Part {
            field,
            unparsed: self.unparsed.clone(),
        }))
    }
}

/// One part: its headers, and its content as a stream.
pub(super) struct Part {
    pub(super) field: Field<'static>,
    unparsed: Arc<AtomicUsize>,
}

impl Stream for Part {
    type Item = Result<Bytes, multer::Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = ready!(self.field.poll_next_unpin(cx));
        self.unparsed.store(0, Ordering::Relaxed);
        Poll::Ready(next)
    }
}
