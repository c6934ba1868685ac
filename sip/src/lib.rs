//! A SIP user agent's lower layers (RFC 3261): UDP, TCP and TLS, transactions and dialogs.
//!
//! Bodies are bytes, every buffer is bounded, and a client transaction needs no task, so one
//! message can go to thousands of recipients cheaply. Requests follow a [`Flow`] rather than a
//! URI: the endpoint never looks up or dials a host that a peer named.
//!
//! ```
//! use mbcast_sip::{Endpoint, Event, Flow, Method, Request, Response};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (server, mut events) = Endpoint::builder().listen("127.0.0.1:0".parse()?).start().await?;
//! tokio::spawn(async move {
//!     while let Some(Event::Request(request)) = events.recv().await {
//!         request.respond(Response::new(202));
//!     }
//! });
//!
//! let (client, _events) = Endpoint::builder().start().await?;
//! let flow = Flow::tcp(server.tcp_addr().ok_or("not listening")?);
//! let request = Request::new(Method::Message, "sip:bob@example.org").with_body("text/plain", "hi");
//! assert_eq!(client.send(request, &flow).await?.status(), 202);
//! # Ok(()) }
//! ```

mod builder;
mod counters;
mod dialog;
mod dispatch;
mod endpoint;
mod error;
mod flow;
mod incoming;
mod limits;
mod message;
mod pending;
mod reserve;
mod stack;
mod transaction;
mod transport;

pub use builder::Builder;
pub use counters::Status;
pub use dialog::Dialog;
pub use endpoint::{Endpoint, Event, Events};
pub use error::Error;
pub use flow::{ConnectionId, Flow, Transport};
pub use incoming::Incoming;
pub use limits::Limits;
pub use message::{Address, Headers, Method, ParseError, Request, Response};
pub use pending::{Inviting, Pending};
