//! Helpers, and a peer that shares no code with the crate.

use std::net::SocketAddr;
use std::time::Duration;

use mbcast_sip::{Builder, Endpoint, Event, Events, Flow, Incoming, Method, Request};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UdpSocket};

pub(crate) fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

pub(crate) async fn soon<T>(future: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .unwrap()
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

pub(crate) struct Node {
    pub(crate) endpoint: Endpoint,
    pub(crate) events: Events,
    pub(crate) addr: SocketAddr,
}

impl Node {
    pub(crate) async fn start() -> Self {
        Self::with(|builder| builder).await
    }

    pub(crate) async fn with(set_up: impl FnOnce(Builder) -> Builder) -> Self {
        let (endpoint, events) = set_up(Endpoint::builder().listen(any_port()))
            .start()
            .await
            .unwrap();
        Self {
            addr: endpoint.tcp_addr().unwrap(),
            endpoint,
            events,
        }
    }

    pub(crate) fn tcp(&self) -> Flow {
        Flow::tcp(self.addr)
    }

    pub(crate) async fn request(&mut self) -> Incoming {
        loop {
            if let Event::Request(request) = soon(self.events.recv()).await.unwrap() {
                return request;
            }
        }
    }

    pub(crate) fn faults(&self, reason: &str) -> u64 {
        self.endpoint
            .status()
            .faults
            .get(reason)
            .copied()
            .unwrap_or(0)
    }
}

pub(crate) fn message(body: impl Into<Vec<u8>>) -> Request {
    Request::new(Method::Message, "sip:bob@x")
        .with_from("sip:alice@x")
        .with_body("application/octet-stream", body.into())
}

/// A request as text. Each line of `extra` ends in CRLF, and comes before the sender's `Via`.
pub(crate) fn request(method: &str, cseq: u32, extra: &str) -> String {
    format!(
        "{method} sip:bob@x SIP/2.0\r\n{extra}Via: SIP/2.0/UDP 127.0.0.1:9;rport;branch=z9hG4bK{cseq}\r\n\
         From: <sip:alice@x>;tag=a\r\nTo: <sip:bob@x>\r\nCall-ID: call\r\nCSeq: {cseq} {method}\r\n\
         Contact: <sip:alice@127.0.0.1:9>\r\nContent-Length: 0\r\n\r\n"
    )
}

/// A request in the dialog that `response` made.
pub(crate) fn request_after(response: &str, method: &str, cseq: u32) -> String {
    request(method, cseq, "").replace(
        "To: <sip:bob@x>",
        &format!("To: {}", header(response, "To")),
    )
}

pub(crate) fn headers<'a>(message: &'a str, name: &str) -> Vec<&'a str> {
    message
        .lines()
        .filter_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
        .collect()
}

pub(crate) fn header<'a>(message: &'a str, name: &str) -> &'a str {
    headers(message, name)[0]
}

/// The response to `request`, with `tag` added to its `To`.
pub(crate) fn response(request: &str, status: u16, tag: &str, extra: &str) -> String {
    let [via, from, to, call, cseq] =
        ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| header(request, name));
    format!(
        "SIP/2.0 {status} X\r\nv: {via}\r\nf: {from}\r\nt: {to}{tag}\r\ni: {call}\r\nCSeq: {cseq}\r\n{extra}l: 0\r\n\r\n"
    )
}

pub(crate) struct TcpPeer(pub(crate) BufReader<TcpStream>);

impl TcpPeer {
    pub(crate) async fn connect(addr: SocketAddr) -> Self {
        Self(BufReader::new(TcpStream::connect(addr).await.unwrap()))
    }

    pub(crate) async fn accept(listener: &tokio::net::TcpListener) -> Self {
        Self(BufReader::new(soon(listener.accept()).await.unwrap().0))
    }

    pub(crate) async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    /// The head of the next message; empty once the connection is closed.
    pub(crate) async fn recv(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if soon(self.0.read_line(&mut head)).await.unwrap_or(0) == 0 {
                return head;
            }
        }
        let length = headers(&head, "Content-Length")
            .first()
            .map_or(0, |length| length.parse().unwrap());
        self.0.read_exact(&mut vec![0; length]).await.unwrap();
        head
    }

    /// Skips to the next message that starts with `start`.
    pub(crate) async fn expect(&mut self, start: &str) -> String {
        loop {
            let head = self.recv().await;
            assert!(!head.is_empty(), "closed before {start}");
            if head.starts_with(start) {
                return head;
            }
        }
    }
}

pub(crate) struct UdpPeer(UdpSocket);

impl UdpPeer {
    pub(crate) async fn connect(addr: SocketAddr) -> Self {
        let socket = UdpSocket::bind(any_port()).await.unwrap();
        socket.connect(addr).await.unwrap();
        Self(socket)
    }

    pub(crate) fn flow(&self) -> Flow {
        Flow::udp(self.0.local_addr().unwrap())
    }

    pub(crate) async fn send(&self, text: &str) {
        self.0.send(text.as_bytes()).await.unwrap();
    }

    /// Skips to the next message that starts with `start`.
    pub(crate) async fn expect(&self, start: &str) -> String {
        let mut buffer = vec![0; 65_536];
        loop {
            let length = soon(self.0.recv(&mut buffer)).await.unwrap();
            if buffer.starts_with(start.as_bytes()) {
                return String::from_utf8_lossy(&buffer[..length]).into();
            }
        }
    }
}
