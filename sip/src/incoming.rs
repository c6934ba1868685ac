use std::fmt;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use tokio_util::sync::CancellationToken;

use crate::dialog::DialogState;
use crate::flow::{Beyond, OpenConnection, Path};
use crate::stack::Stack;
use crate::transaction::{Opened, ServerKey};
use crate::transport::{Link, Origin};
use crate::{Dialog, Error, Flow, Method, Request, Response, Transport};

/// RFC 3261 §10.2.1.1.
const DEFAULT_REGISTRATION_SECONDS: u32 = 3600;

/// A request that awaits its answer. Dropping it answers 500, or 200 to a BYE.
pub struct Incoming(Box<Inner>);

struct Inner {
    request: Request,
    stack: Arc<Stack>,
    origin: Arc<Origin>,
    /// Where responses go.
    link: Link,
    key: Option<ServerKey>,
    tag: u64,
    cancelled: Option<CancellationToken>,
    dialog: Weak<DialogState>,
    answered: bool,
    _hold: Option<mbcast_net::Hold>,
    beyond: Option<Arc<Beyond>>,
}

impl Incoming {
    /// Starts the server transaction for a valid request. Gives nothing if it is not a new one.
    pub(crate) fn open(
        stack: &Arc<Stack>,
        origin: &Arc<Origin>,
        link: Link,
        request: Request,
    ) -> Option<Self> {
        let tag = rand::random();
        let is_invite = request.method == Method::Invite;
        let key =
            (is_invite || link.transport() == Transport::Udp).then(|| ServerKey::of(&request));
        let cancelled = match key.as_ref().map(|key| {
            stack
                .servers
                .open(stack, key, &request, &link, origin.source, tag)
        }) {
            None => None,
            Some(Opened::New(cancelled)) => cancelled,
            Some(Opened::Repeat) => return None,
            Some(Opened::Merged) => {
                stack.counters.fault("merged_request");
                // The peer sends the request again if this is lost.
                let _ = link.send(&Response::new(482).encode(&request.headers, origin.source, tag));
                return None;
            }
        };
        stack.unanswered.fetch_add(1, Ordering::Relaxed);
        if let Link::Stream(connection) = &link {
            connection.hold();
        }
        let (stack, origin) = (stack.clone(), origin.clone());
        let incoming = Self(Box::new(Inner {
            _hold: origin.peer.as_ref().map(mbcast_net::Peer::hold),
            request,
            stack,
            origin,
            link,
            key,
            tag,
            cancelled,
            dialog: Weak::new(),
            answered: false,
            beyond: None,
        }));
        if is_invite {
            incoming.progress(Response::new(100));
        }
        Some(incoming)
    }

    /// The request.
    pub fn request(&self) -> &Request {
        &self.0.request
    }

    /// Takes a trusted back-to-back user agent's word that the request reached it from `source` by
    /// `transport`. [`source`](Self::source), [`transport`](Self::transport) and
    /// [`flow`](Self::flow) then tell of that sender.
    pub fn set_sender(&mut self, transport: Transport, source: SocketAddr) {
        self.0.beyond = Some(Arc::new(Beyond {
            transport,
            remote: source,
            headers: Default::default(),
        }));
    }

    /// The address that the request came from.
    pub fn source(&self) -> SocketAddr {
        (self.0.beyond.as_ref()).map_or(self.0.origin.source, |beyond| beyond.remote)
    }

    /// The transport that the request came by.
    pub fn transport(&self) -> Transport {
        (self.0.beyond.as_ref()).map_or(self.0.link.transport(), |beyond| beyond.transport)
    }

    /// The DNS names in the sender's verified TLS certificate. Empty if it gave none.
    pub fn peer_names(&self) -> &[String] {
        &self.0.origin.names
    }

    /// The way back to the sender: down its connection, or to its UDP address.
    ///
    /// Through a proxy the flow outlives the connection, by dialling the proxy at the port in its
    /// `Via`. A REGISTER's flow then also routes requests by its `Path` to its `Contact`.
    pub fn flow(&self) -> Flow {
        let Inner {
            request,
            origin,
            link,
            ..
        } = &*self.0;
        let headers = &request.headers;
        let mut flow = Flow::new(link.transport(), origin.source);
        flow.beyond.clone_from(&self.0.beyond);
        match link {
            Link::Datagram(_, to) => flow.remote = *to,
            Link::Stream(connection) => {
                let tied = headers.list("Via").nth(1).is_none();
                flow.open = Some(OpenConnection {
                    id: connection.id,
                    connection: Arc::downgrade(connection),
                    local: origin.local,
                    tied,
                });
                if !tied {
                    let default = if flow.transport == Transport::Tls {
                        5061
                    } else {
                        5060
                    };
                    flow.remote.set_port(
                        headers
                            .top_via()
                            .and_then(|via| via.port)
                            .unwrap_or(default),
                    );
                    flow.server_name = origin.names.first().map(|name| name.as_str().into());
                }
            }
        }
        if request.method == Method::Register
            && headers.get("Path").is_some()
            && let Some(contact) = headers.address("Contact")
        {
            let routes = headers.list("Path").map(String::from).collect();
            flow.path = Some(Arc::new(Path {
                contact: contact.uri().into(),
                routes,
            }));
        }
        flow
    }

    /// Sends a provisional response. A final status is ignored.
    pub fn progress(&self, response: Response) {
        if response.status < 200 {
            // Provisional responses are not reliable.
            let _ = self.send(&response);
        }
    }

    /// Sends the final response. A 2xx to a REGISTER repeats its `Contact` and `Path`.
    /// For a 2xx that starts a dialog use [`accept`](Self::accept).
    pub fn respond(mut self, mut response: Response) {
        if response.status < 200 {
            return self.progress(response);
        }
        if response.is_success() {
            if self.starts_dialog() {
                // Nobody keeps the dialog, so it is ended properly once it is made.
                return drop(self.accept(response));
            }
            if self.method == Method::Register {
                self.describe_binding(&mut response);
            } else if self.method.refreshes_target()
                && response.headers.get("Contact").is_none()
                && let Some(dialog) = self.0.dialog.upgrade()
            {
                response
                    .headers
                    .push_str("Contact", &dialog.local_contact());
            }
        }
        // A response that cannot be sent is counted, and the peer's transaction fails by itself.
        let _ = self.finish(&response);
    }

    /// Sends a 2xx to an initial INVITE or SUBSCRIBE, and gives the dialog that it makes.
    pub fn accept(mut self, mut response: Response) -> Result<Dialog, Error> {
        if !response.is_success() || !self.starts_dialog() {
            self.respond(response);
            return Err(Error::NotADialog);
        }
        let flow = self.flow();
        if response.headers.get("Contact").is_none() {
            let parts = response.contact.take().unwrap_or_default();
            response
                .headers
                .push_str("Contact", &self.0.stack.contact(&flow, &parts));
        }
        // RFC 3261 §12.1.1.
        response.headers.copy(&self.headers, "Record-Route");
        let dialog = match Dialog::answering(&self.0.stack, &self, &response, self.0.tag, flow) {
            Ok(dialog) => dialog,
            Err(error) => {
                self.refuse_as_overloaded();
                return Err(error);
            }
        };
        self.0.dialog = dialog.downgrade();
        self.finish(&response).inspect_err(|_| dialog.abandon())?;
        Ok(dialog)
    }

    /// Resolves when the INVITE is cancelled; the 487 has then been sent. Never for other requests.
    pub async fn cancelled(&self) {
        match &self.0.cancelled {
            Some(token) => token.cancelled().await,
            None => std::future::pending().await,
        }
    }

    pub(crate) fn refuse_as_overloaded(self) {
        self.0.stack.counters.fault("overloaded");
        self.respond(Response::new(503).with_header("Retry-After", 1));
    }

    pub(crate) fn join(&mut self, dialog: &Arc<DialogState>) {
        self.0.dialog = Arc::downgrade(dialog);
    }

    fn starts_dialog(&self) -> bool {
        matches!(self.method, Method::Invite | Method::Subscribe)
            && self.headers.tag("To").is_none()
    }

    /// RFC 3261 §10.3 step 8, and RFC 3327 §5.3.
    fn describe_binding(&self, response: &mut Response) {
        let seconds = response
            .headers
            .expires()
            .or(self.expires())
            .unwrap_or(DEFAULT_REGISTRATION_SECONDS);
        if response.headers.get("Contact").is_none()
            && seconds > 0
            && let Some(contact) = self
                .headers
                .address("Contact")
                .filter(|contact| contact.uri() != "*")
        {
            response.headers.push(
                "Contact",
                format_args!("<{}>;expires={seconds}", contact.uri()),
            );
        }
        if response.headers.get("Path").is_none() {
            response.headers.copy(&self.headers, "Path");
        }
    }

    fn finish(&mut self, response: &Response) -> Result<(), Error> {
        self.0.answered = true;
        // Anybody gets a 2xx to OPTIONS, or for ending a registration that does not exist.
        if response.is_success()
            && self.method != Method::Options
            && response.headers.get("Expires") != Some("0")
            && let Some(peer) = &self.0.origin.peer
        {
            peer.keep();
        }
        // Before the response goes out, or the peer's next INVITE could find this one in progress.
        if self.method == Method::Invite
            && let Some(dialog) = self.0.dialog.upgrade()
        {
            dialog.finish_serving_invite();
        }
        let sent = self.send(response);
        if matches!(sent, Err(Error::Closed)) {
            self.0.stack.counters.fault("response_lost");
        }
        if self.method == Method::Invite
            && let Some(dialog) = self.0.dialog.upgrade()
        {
            dialog.send_backlog();
        }
        sent
    }

    fn send(&self, response: &Response) -> Result<(), Error> {
        let Inner {
            request,
            stack,
            origin,
            link,
            key,
            tag,
            dialog,
            ..
        } = &*self.0;
        let bytes = response.encode(&request.headers, origin.source, *tag);
        match key {
            Some(key) => {
                let dialog = if response.is_success() {
                    dialog.clone()
                } else {
                    Weak::new()
                };
                stack
                    .servers
                    .respond(stack, key, response.status, bytes, dialog)
            }
            None => link.send(&bytes),
        }
    }
}

impl Deref for Incoming {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.0.request
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if !self.0.answered {
            let status = if self.method == Method::Bye { 200 } else { 500 };
            // There is nobody to tell of a failure.
            let _ = self.finish(&Response::new(status));
        }
        self.0.stack.unanswered.fetch_sub(1, Ordering::Relaxed);
        if let Link::Stream(connection) = &self.0.link {
            connection.release();
        }
    }
}

impl fmt::Debug for Incoming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} from {}", self.0.request, self.source())
    }
}
