//! A packet capture on demand. It holds tokens and keys in clear, so it is streamed to the one
//! who asked for it and never stored here.

use std::convert::Infallible;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::{StatusCode, header};
use mbcast_net::{Capture, Directions};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::mpsc;

use super::access::ADMIN;
use super::{Holder, Refusal, Shared};

const MAX_SECONDS: f64 = 600.0;
const SIZES: std::ops::RangeInclusive<u64> = 1000..=1_000_000_000;
/// Writes that wait for the caller. Behind them the tap's own queue fills, and then drops.
const QUEUE: usize = 16;
/// How soon after reaching its size a capture ends.
const POLL: Duration = Duration::from_millis(50);

/// When a capture ends.
#[derive(Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Bounds {
    pub(crate) seconds: f64,
    pub(crate) max_bytes: u64,
}

impl Bounds {
    /// A fault comes with the one of `names`, for the time and the size, that it is about.
    pub(crate) fn check<'a>(&self, names: [&'a str; 2]) -> Result<(), (&'a str, &'static str)> {
        if self.seconds <= 0.0 || self.seconds > MAX_SECONDS {
            Err((names[0], "must be more than 0 and at most 600 seconds"))
        } else if !SIZES.contains(&self.max_bytes) {
            Err((names[1], "must be from 1 kB to 1 GB"))
        } else {
            Ok(())
        }
    }
}

impl Default for Bounds {
    fn default() -> Self {
        Self {
            seconds: 10.0,
            max_bytes: 100_000_000,
        }
    }
}

/// The way from the tap's thread to the answer's body.
struct Pipe(mpsc::Sender<Bytes>);

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0.blocking_send(Bytes::copy_from_slice(bytes)) {
            Ok(()) => Ok(bytes.len()),
            Err(_) => Err(io::Error::other("the caller hung up")),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) async fn record(
    State(shared): State<Arc<Shared>>,
    Holder(who): Holder<ADMIN>,
    body: Result<Json<Value>, JsonRejection>,
) -> Result<impl IntoResponse, Refusal> {
    let Json(body) = body.map_err(|fault| Refusal::new(fault.status(), fault.body_text()))?;
    let bounds: Bounds = serde_path_to_error::deserialize(body)?;
    (bounds.check(["seconds", "max-bytes"]))
        .map_err(|(field, problem)| Refusal::of_field(field, problem))?;
    let Bounds { seconds, max_bytes } = bounds;
    let (sender, mut chunks) = mpsc::channel(QUEUE);
    let capture = (shared.tap).start_within(Pipe(sender.clone()), Directions::Both, max_bytes);
    let capture = capture.map_err(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => Refusal::new(StatusCode::CONFLICT, error),
        _ => Refusal::new(StatusCode::SERVICE_UNAVAILABLE, error),
    })?;
    tracing::info!(target: "admin", ?who, action = "capture", seconds, max_bytes);
    tokio::spawn(end(capture, Duration::from_secs_f64(seconds), sender));
    let chunks = futures_util::stream::poll_fn(move |cx| {
        (chunks.poll_recv(cx)).map(|chunk| chunk.map(Ok::<_, Infallible>))
    });
    let headers = [
        (header::CONTENT_TYPE, "application/vnd.tcpdump.pcap"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    Ok((headers, Body::from_stream(chunks)))
}

/// Ends the capture at its time, at its size, or when the caller has gone. The answer ends with it.
async fn end(capture: Capture, time: Duration, answer: mpsc::Sender<Bytes>) {
    let watch = async {
        while !capture.is_full() && !answer.is_closed() {
            tokio::time::sleep(POLL).await;
        }
    };
    let _ = tokio::time::timeout(time, watch).await;
    match tokio::task::spawn_blocking(|| capture.finish()).await {
        Ok(Ok(summary)) if summary.dropped > 0 => tracing::warn!(
            dropped = summary.dropped,
            "the capture was read too slowly, and lacks packets"
        ),
        Ok(Ok(summary)) => tracing::info!(packets = summary.packets, "the capture has ended"),
        _ => tracing::info!("the capture was broken off"),
    }
}
