//! Notifications pushed to a content provider (TS 29.116 clause 8).

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use mbcast_xmb::{MessageClass, Notification, Service, UnknownToken};
use tokio::sync::mpsc;

use super::metrics::Metrics;
use super::outbound::{Outbound, OutboundError};
use super::store::to_json;

/// Notifications that may wait for a slow receiver. Those dropped can still be polled.
const QUEUE_LIMIT: usize = 1024;
/// The specification has no retry rule; these ride out a restart of the receiver.
const RETRY_SECONDS: [u64; 3] = [1, 4, 15];

/// The classes that `push-notification-configuration` names.
pub(super) fn classes(configuration: Option<&str>) -> Result<Vec<MessageClass>, UnknownToken> {
    let names = || {
        configuration
            .unwrap_or("")
            .split(',')
            .map(str::trim)
            .filter(|name| !name.is_empty())
    };
    if names().next().is_none() || names().any(|name| name.eq_ignore_ascii_case("All")) {
        return Ok(MessageClass::ALL.to_vec());
    }
    names().map(str::parse).collect()
}

/// Posts one service's notifications in order. Once dropped, it goes on until a post fails.
pub(super) struct Webhook {
    classes: Vec<MessageClass>,
    queue: mpsc::Sender<Bytes>,
    metrics: Arc<Metrics>,
}

impl Webhook {
    /// Starts posting if the service asks for it.
    pub(super) fn start(
        service: &Service,
        outbound: &Outbound,
        metrics: &Arc<Metrics>,
    ) -> Option<Self> {
        let url = service
            .push_notification_url
            .clone()
            .filter(|url| !url.is_empty())?;
        let classes = classes(service.push_notification_configuration.as_deref()).ok()?;
        let (queue, queued) = mpsc::channel(QUEUE_LIMIT);
        tokio::spawn(run(url, queued, outbound.clone(), metrics.clone()));
        Some(Self {
            classes,
            queue,
            metrics: metrics.clone(),
        })
    }

    pub(super) fn offer(&self, notification: &Notification) {
        if self.classes.contains(&notification.message_class)
            && self.queue.try_send(to_json(notification).into()).is_err()
        {
            self.metrics.failures.count("notification_overflow");
        }
    }
}

async fn run(
    url: String,
    mut queued: mpsc::Receiver<Bytes>,
    outbound: Outbound,
    metrics: Arc<Metrics>,
) {
    while let Some(body) = queued.recv().await {
        let mut pauses = RETRY_SECONDS.iter();
        while let Err(error) = post(&outbound, &url, body.clone()).await {
            // 401 and 403 are the receiver's last word (table 8.2-1).
            let (reason, passing) = match &error {
                OutboundError::NotAllowed(_) => ("notification_not_allowed", false),
                OutboundError::Status(status) => ("notification_refused", status.is_server_error()),
                OutboundError::Failed(_) => ("notification_unanswered", true),
            };
            metrics.failures.count(reason);
            tracing::debug!(%error, "cannot push a notification");
            match pauses.next().filter(|_| passing) {
                _ if queued.is_closed() => return,
                Some(&seconds) => tokio::time::sleep(Duration::from_secs(seconds)).await,
                None => break,
            }
        }
    }
}

async fn post(outbound: &Outbound, url: &str, body: Bytes) -> Result<(), OutboundError> {
    let headers = HeaderMap::from_iter([(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/json"),
    )]);
    match outbound
        .send(Method::POST, url, headers, body)
        .await?
        .status()
    {
        status if status.is_success() => Ok(()),
        status => Err(OutboundError::Status(status)),
    }
}
