//! Futures for the outcome of a request.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;

use crate::stack::Stack;
use crate::transaction::ClientId;
use crate::{Dialog, Error, Flow, Request, Response};

/// The final response to a request. The request goes on if this is dropped.
#[derive(Debug)]
pub struct Pending(oneshot::Receiver<Result<Response, Error>>);

impl Pending {
    pub(crate) fn new() -> (impl FnOnce(Result<Response, Error>) + Send, Self) {
        let (sender, receiver) = oneshot::channel();
        (move |outcome| drop(sender.send(outcome)), Self(receiver))
    }
}

impl Future for Pending {
    type Output = Result<Response, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(ready!(Pin::new(&mut self.0).poll(cx)).unwrap_or(Err(Error::Closed)))
    }
}

/// A session being set up. Dropping it sends CANCEL, or BYE if the 2xx has already been sent.
#[must_use = "dropping it cancels the INVITE"]
pub struct Inviting {
    outcome: oneshot::Receiver<Result<(Dialog, Response), Error>>,
    stack: Arc<Stack>,
    transaction: Option<ClientId>,
}

impl Inviting {
    pub(crate) fn start(stack: &Arc<Stack>, mut request: Request, flow: &Flow) -> Self {
        let (sender, outcome) = oneshot::channel();
        let mut inviting = Self {
            outcome,
            stack: stack.clone(),
            transaction: None,
        };
        stack.complete(&mut request, flow);
        let dialog = match Dialog::calling(stack, &request, flow) {
            Ok(dialog) => dialog,
            Err(error) => {
                drop(sender.send(Err(error)));
                return inviting;
            }
        };
        // This runs before the next message is read, so a request that follows the 2xx finds the
        // dialog confirmed. If nobody waits any more, dropping the dialog hangs up.
        let done = move |outcome: Result<Response, Error>| {
            drop(sender.send(outcome.and_then(|response| {
                if !response.is_success() {
                    return Err(Error::Rejected(Box::new(response)));
                }
                dialog.confirm(&response);
                Ok((dialog, response))
            })));
        };
        match stack.clients.start(stack, request, flow, Box::new(done)) {
            Ok(id) => inviting.transaction = Some(id),
            Err(failed) => failed.report(),
        }
        inviting
    }
}

impl Future for Inviting {
    type Output = Result<(Dialog, Response), Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let outcome = ready!(Pin::new(&mut self.outcome).poll(cx));
        self.transaction = None;
        Poll::Ready(outcome.unwrap_or(Err(Error::Closed)))
    }
}

impl Drop for Inviting {
    fn drop(&mut self) {
        if let Some(id) = self.transaction {
            self.stack.clients.cancel(&self.stack, id);
        }
    }
}

impl fmt::Debug for Inviting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inviting").finish_non_exhaustive()
    }
}
