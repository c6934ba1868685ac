//! What an application holds of a connection.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::{Capabilities, CloseReason, Message, RequestError};

pub(super) type Reply = oneshot::Sender<Result<Message, RequestError>>;

#[derive(Debug)]
pub(super) struct Handles {
    pub(super) remote: Capabilities,
    pub(super) transport: mbcast_net::Peer,
    pub(super) requests: mpsc::Sender<(Message, Reply)>,
    pub(super) queue_timeout: Duration,
    pub(super) stop: CancellationToken,
    pub(super) ended: watch::Receiver<Option<CloseReason>>,
}

/// A connection whose capabilities exchange succeeded. Dropping it leaves it open.
#[derive(Clone, Debug)]
pub struct Connection(pub(super) Arc<Handles>);

impl Connection {
    /// What the other end said of itself.
    pub fn remote(&self) -> &Capabilities {
        &self.0.remote
    }

    /// The addresses of both ends, and the names in the other's certificate.
    pub fn transport(&self) -> &mbcast_net::Peer {
        &self.0.transport
    }

    /// Sends `request` and waits, no longer than the node's timers allow, for its answer. The
    /// answer may be a refusal: see [`Message::outcome`].
    pub async fn request(&self, request: Message) -> Result<Message, RequestError> {
        let (reply, answer) = oneshot::channel();
        let queued = self
            .0
            .requests
            .send_timeout((request, reply), self.0.queue_timeout);
        queued.await.map_err(|error| match error {
            mpsc::error::SendTimeoutError::Timeout(_) => RequestError::Busy,
            mpsc::error::SendTimeoutError::Closed(_) => RequestError::NotConnected,
        })?;
        answer.await.unwrap_or(Err(RequestError::NotConnected))
    }

    /// Ends the connection in order, and tells how that went.
    pub async fn disconnect(&self) -> CloseReason {
        self.0.stop.cancel();
        self.closed().await
    }

    /// Waits until the connection has ended.
    pub async fn closed(&self) -> CloseReason {
        let mut ended = self.0.ended.clone();
        let reason = ended
            .wait_for(Option::is_some)
            .await
            .map(|reason| reason.clone());
        reason.ok().flatten().unwrap_or(CloseReason::Disconnected)
    }
}

/// Whether the two are the same connection.
impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// A request from a peer. If it is dropped, the peer gets no answer.
#[derive(Debug)]
pub struct Incoming {
    pub(super) request: Message,
    pub(super) connection: Connection,
    /// Held from the start, so that answering never waits and never fails for lack of room.
    pub(super) room: mpsc::OwnedPermit<Message>,
}

impl Incoming {
    /// The request.
    pub fn request(&self) -> &Message {
        &self.request
    }

    /// The connection it came on, which may be that of a relay.
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// Sends the answer, if the connection is still open.
    pub fn answer(self, answer: Message) {
        self.room.send(answer);
    }
}
