//! Sessions and subscriptions (RFC 3261 §12, RFC 6665).

mod registry;
mod state;

pub(crate) use registry::Dialogs;
pub(crate) use state::DialogState;

use std::fmt;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, mpsc};

use crate::stack::Stack;
use crate::{Error, Flow, Headers, Incoming, Method, Pending, Request, Response};
use state::Parties;

/// The `Record-Route` values, in the order of the message.
pub(crate) fn route_set(headers: &Headers) -> Vec<String> {
    headers.list("Record-Route").map(String::from).collect()
}

/// A session or a subscription. Dropping the last clone of a live session sends a BYE whose
/// `Reason` is a failure.
///
/// Its requests take the flow that it began on, and carry its route set.
#[derive(Clone)]
pub struct Dialog(Arc<Handle>);

struct Handle {
    state: Arc<DialogState>,
    requests: Mutex<mpsc::Receiver<Incoming>>,
}

impl Dialog {
    /// The dialog that `request` asks for (RFC 3261 §12.1.2).
    pub(crate) fn calling(
        stack: &Arc<Stack>,
        request: &Request,
        flow: &Flow,
    ) -> Result<Self, Error> {
        let header = |name| request.headers.get(name).unwrap_or_default().to_owned();
        let parties = Parties {
            call_id: header("Call-ID"),
            local: header("From"),
            remote: header("To"),
            local_contact: header("Contact"),
            remote_target: request.uri.clone(),
            routes: Vec::new(),
            local_sequence: request.headers.cseq().map_or(1, |(number, _)| number),
            remote_sequence: None,
        };
        Self::open(stack, request, parties, flow.clone())
    }

    /// The dialog that `response` makes (RFC 3261 §12.1.1).
    pub(crate) fn answering(
        stack: &Arc<Stack>,
        request: &Request,
        response: &Response,
        tag: u64,
        flow: Flow,
    ) -> Result<Self, Error> {
        let headers = &request.headers;
        let header = |name| headers.get(name).unwrap_or_default().to_owned();
        let target = headers
            .address("Contact")
            .map(|contact| contact.uri())
            .or(headers.from_uri());
        let parties = Parties {
            call_id: header("Call-ID"),
            local: format!("{};tag={tag:x}", header("To")),
            remote: header("From"),
            local_contact: response
                .headers
                .get("Contact")
                .unwrap_or_default()
                .to_owned(),
            remote_target: target.unwrap_or_default().to_owned(),
            routes: route_set(headers),
            local_sequence: 0,
            remote_sequence: headers.cseq().map(|(number, _)| number),
        };
        Self::open(stack, request, parties, flow)
    }

    fn open(
        stack: &Arc<Stack>,
        request: &Request,
        parties: Parties,
        flow: Flow,
    ) -> Result<Self, Error> {
        let (state, requests) = DialogState::open(stack, request, parties, flow)?;
        Ok(Self(Arc::new(Handle {
            state,
            requests: Mutex::new(requests),
        })))
    }

    pub(crate) fn confirm(&self, response: &Response) {
        self.0.state.confirm(&response.headers);
    }

    /// Ends a dialog that the peer never learnt of.
    pub(crate) fn abandon(&self) {
        self.0.state.end();
    }

    pub(crate) fn downgrade(&self) -> Weak<DialogState> {
        Arc::downgrade(&self.0.state)
    }

    /// A blank request, for [`send`](Self::send).
    pub fn request(&self, method: Method) -> Request {
        Request::new(method, &self.remote_target())
    }

    /// Sends a request within the dialog, after those sent before it.
    ///
    /// A re-INVITE waits for the one in progress, and gets its ACK automatically. A BYE, or a
    /// NOTIFY with `Subscription-State: terminated`, ends the dialog.
    pub fn send(&self, request: Request) -> Pending {
        let (done, pending) = Pending::new();
        self.0.state.submit(request, Box::new(done));
        pending
    }

    /// Ends the session.
    pub fn bye(&self) -> Pending {
        self.send(self.request(Method::Bye))
    }

    /// The peer's next request, or `None` once the dialog has ended. Safe to cancel.
    pub async fn recv(&self) -> Option<Incoming> {
        self.0.requests.lock().await.recv().await
    }

    /// Whether the dialog is over. Requests that came before the end can still be received.
    pub fn is_ended(&self) -> bool {
        self.0.state.is_ended()
    }

    /// The URI in the peer's `Contact`.
    pub fn remote_target(&self) -> String {
        self.0.state.remote_target()
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.state.hang_up();
    }
}

impl fmt::Debug for Dialog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dialog")
            .field("remote_target", &self.remote_target())
            .finish_non_exhaustive()
    }
}
