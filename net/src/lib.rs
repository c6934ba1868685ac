//! TCP, TLS and HTTP transport, with packet capture.
//!
//! Every service outside the data plane listens through a [`Listener`] and connects through a
//! [`Dialer`], so TLS, connection limits and capture behave alike on all interfaces.
//!
//! ```
//! use mbcast_net::{Dialer, HttpClient, HttpServer, Listener};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let routes = axum::Router::new().route("/", axum::routing::get(|| async { "hello" }));
//! let server = HttpServer::start(Listener::bind("127.0.0.1:0".parse()?)?, routes);
//! let request = http::Request::get(server.base_url()).body(axum::body::Body::empty())?;
//! let response = HttpClient::new(Dialer::new()).request(request).await?;
//! assert_eq!(axum::body::to_bytes(response.into_body(), 100).await?, "hello");
//! # Ok(()) }
//! ```

mod authority;
mod dialer;
mod http_client;
mod http_server;
mod listener;
mod pcap;
mod pinned;
mod range;
mod relay;
mod room;
mod route;
mod stall;
mod stream;
mod tap;
mod tls;

pub use authority::{Authority, Credential};
pub use axum::body::Body;
pub use dialer::Dialer;
pub use http_client::{HttpClient, HttpError};
pub use http_server::HttpServer;
pub use listener::{Incoming, Listener};
pub use range::{ByteRanges, RangeError, select_ranges};
pub use room::Hold;
pub use route::source_address;
pub use stream::{Peer, Stream};
pub use tap::{Capture, CaptureSummary, Directions, Tap};
pub use tls::{ClientAuth, Tls, TlsError, TlsFiles};
